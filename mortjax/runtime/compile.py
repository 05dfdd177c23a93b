"""``jax.jit`` that is safe to call from several threads, and the working precision."""

import functools
import gc
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import jax
import numpy as np

from mortjax.runtime.cancellation import deferring_interrupts, raise_if_cancelled
from mortjax.runtime.disk_cache import load_or_compile
from mortjax.runtime.memory import require_memory
from mortjax.runtime.programs import Program, program_for, release_all
from mortjax.runtime.pure import thread

PRECISIONS = ("float64", "float32")

# NumPyro keeps one handler stack for the whole process, so only one thread may trace at a time.
_tracing = threading.RLock()
_thread = threading.local()
_traced_in: set[bool] = set()  # whether the last trace was in float64
_recorders: list[list[tuple[Any, tuple, dict]]] = []


def precision(name: str = "float64") -> AbstractContextManager[Any]:
    """Compute in the named precision inside the block, leaving JAX's global setting alone."""
    return jax.enable_x64(name == "float64")


def in_double() -> bool:
    """Whether this thread computes in float64."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def separate_precisions() -> None:
    """Before a trace, have JAX forget the NumPy constants that it has converted to the other precision.

    JAX 0.10 remembers a conversion by the array's identity alone, and a program that met one would not compile.
    """
    double = in_double()
    if (not double) in _traced_in:
        jax.clear_caches()
        gc.collect()  # a conversion lasts for as long as anything refers to it
        _traced_in.clear()
    _traced_in.add(double)


def forget_programs() -> None:
    """Have every function traced again at its next call. What has not changed then comes from the disk cache."""
    with _tracing:
        release_all()
        jax.clear_caches()


@functools.cache
def _compiler_options(light: bool) -> dict[str, Any]:
    """Settings under which XLA compiles for a CPU a third faster, into code that runs as fast."""
    if jax.default_backend() != "cpu":
        return {}
    return {"xla_backend_optimization_level": 0 if light else 1, **_accepted_flags()}


@functools.cache
def _accepted_flags() -> dict[str, Any]:
    """Those of our flags that this XLA still has."""
    flags: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        # A library call for each small sum would make the smoother four times slower.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        # Handing small operations to other threads costs more than they do.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
    nothing, accepted = jax.jit(lambda: None).lower(), {}
    for name, value in flags.items():
        with suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            accepted[name] = value
    return accepted


def compiled_lightly(function: Callable[..., Any]) -> Callable[..., Any]:
    """``compiled`` for a function that does little work: it compiles up to three times faster, and runs slower."""
    return compiled(function, light=True)


def compiled(function: Callable[..., Any], light: bool = False, guarded: bool = False) -> Callable[..., Any]:
    """Compile ``function`` once for each shape of its arguments.

    Positional arguments are arrays or pytrees of them. Keyword-only arguments are static and must be
    hashable. Called from another compiled function, it is inlined. Cancelled work stops at its next call.
    If it is ``guarded``, a program that would not fit in memory raises ``MemoryError`` before it runs.
    """
    static = [p.name for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY]

    @functools.wraps(function)
    def traced(*arrays: Any, **options: Any) -> Any:
        with _tracing:
            raise_if_cancelled()
            separate_precisions()  # for a call that JAX dispatches itself
            thread.tracing = True
            try:
                # Accelerators otherwise round float32 further, and our raw keys are those of one generator.
                with jax.default_matmul_precision("highest"), jax.default_prng_impl("threefry2x32"):
                    return function(*arrays, **options)
            finally:
                thread.tracing = False

    def build() -> Callable[..., Any]:
        # JAX keeps a function's programs for as long as the function lives, so each shape gets a function of its own.
        own = functools.wraps(function)(lambda *arrays, **options: traced(*arrays, **options))
        return jax.jit(own, static_argnames=static, compiler_options=_compiler_options(light))

    @functools.wraps(function)
    def call(*arrays: Any, **options: Any) -> Any:
        if thread.tracing:
            return function(*arrays, **options)
        raise_if_cancelled()
        leaves, structure = jax.tree.flatten(arrays)
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        key = (traced, structure, *shapes, *sorted(options.items()), in_double())
        program = program_for((key, _device()), build)
        rehearsing = getattr(_thread, "rehearsing", False)
        if is_new := program.executable is None:
            with deferring_interrupts():
                _lower(program, arrays, options)
                (_compile_aside if rehearsing else _compile)(program, light, guarded)
        if rehearsing:
            raise _Rehearsed(is_new)
        for calls in _recorders:
            calls.append((traced, arrays, options))
        result = _run(program, arrays, options)
        # This wait notices Ctrl-C. NumPy's, when it copies the result, does not.
        jax.block_until_ready(jax.tree.leaves(result)[:1])
        return result

    return call


class _Rehearsed(Exception):
    """Stops work at its first compiled call, and says whether that program was new."""


def compile_ahead(*works: Callable[[], Any]) -> None:
    """Trace in turn the first program that each of ``works`` calls, while other threads compile those before it.

    Nothing is run. If one program is compiled already, the later ones are taken to be.
    """
    if thread.tracing or jax.local_device_count() > 1:
        return
    _thread.rehearsing = True
    try:
        for work in works:
            try:
                work()
            except _Rehearsed as stop:
                if not stop.args[0]:
                    break
    finally:
        _thread.rehearsing = False


def _device() -> Any:
    """The device that this thread was told to use, if any."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _lower(program: Program, arrays: tuple, options: dict[str, Any]) -> None:
    try:
        with _tracing, _without_collection():
            if program.lowered is None and program.executable is None:
                separate_precisions()
                program.lowered = program.run.lower(*arrays, **options)
    except ValueError as error:
        if not all(sign in str(error) for sign in ("verifier errors", "f32>", "f64>")):
            raise
        raise ValueError(
            "JAX holds one of the model's NumPy constants in the other precision, for a traced function that is "
            "still in use. Write np.array(constant) where the model uses it, which makes a copy."
        ) from error


@contextmanager
def _without_collection() -> Iterator[None]:
    """A trace makes so many objects that the garbage collector would search the whole process several times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compile(program: Program, light: bool, guarded: bool) -> None:
    with program.compiling:  # or two threads would both compile it
        raise_if_cancelled()
        if (lowered := program.lowered) is None:
            return
        found = load_or_compile(lowered, _compiler_options(light)) if _device() is None else lowered.compile()
        if guarded and (use := found.memory_analysis()) is not None:
            size = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
            cure = "Lower particles= or chains=, or fit fewer ages or years."
            require_memory(size / 8, "One call to the device", cure, on_device=True)
        program.executable = found
        program.lowered = None


def _compile_aside(*arguments: Any) -> None:
    def run(double: bool, device: Any) -> None:
        # The program's first call would meet any error again.
        with suppress(Exception), jax.enable_x64(double), jax.default_device(device):
            _compile(*arguments)

    threading.Thread(target=run, args=(in_double(), _device())).start()


def _run(program: Program, arrays: tuple, options: dict[str, Any]) -> Any:
    if jax.local_device_count() == 1:  # with several, the arrays' own device decides
        with suppress(TypeError):  # these arrays have other types than the first ones had
            return program.executable(*arrays)
    with deferring_interrupts():
        return program.run(*arrays, **options)


def wait_for_tracing() -> None:
    """Return once no other thread is inside a model's program, with its handlers on NumPyro's stack."""
    with _tracing:
        pass


@contextmanager
def recorded_calls() -> Iterator[list[tuple[Any, tuple, dict]]]:
    """Collect ``(function, arrays, options)`` for each compiled call, to inspect or export it."""
    calls: list[tuple[Any, tuple, dict]] = []
    _recorders.append(calls)
    try:
        yield calls
    finally:
        _recorders.pop()


def to_host(tree: Any) -> Any:
    """Copy a pytree of JAX arrays to NumPy, unless this is inside a compiled function."""
    return tree if thread.tracing else jax.tree.map(np.asarray, tree)


def take(tree: Any, index: Any) -> Any:
    """Index the leading axes of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
