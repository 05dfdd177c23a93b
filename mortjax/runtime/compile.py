"""``jax.jit`` that is safe to call from several threads, and the working precision."""

import functools
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import jax
import numpy as np

PRECISIONS = ("float64", "float32")

# NumPyro keeps one handler stack for the whole process, so only one thread may trace at a time.
_tracing = threading.Lock()
_thread = threading.local()
_recorders: list[list[tuple[Any, tuple, dict]]] = []


def precision(name: str = "float64") -> AbstractContextManager[Any]:
    """Compute in the named precision inside the block, leaving JAX's global setting alone."""
    return jax.enable_x64(name == "float64")


def in_double() -> bool:
    """Whether this thread computes in float64."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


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


def compiled(function: Callable[..., Any], light: bool = False) -> Callable[..., Any]:
    """Compile ``function`` once for each shape of its arguments.

    Positional arguments are arrays or pytrees of them. Keyword-only arguments are static and must be
    hashable. Called from another compiled function, it is inlined.
    """
    static = [p.name for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY]

    @functools.wraps(function)
    def traced(*arrays: Any, **options: Any) -> Any:
        with _tracing:
            _thread.tracing = True
            try:
                return function(*arrays, **options)
            finally:
                _thread.tracing = False

    @functools.cache  # on first use, since asking for the backend starts it
    def jit() -> Any:
        return jax.jit(traced, static_argnames=static, compiler_options=_compiler_options(light))

    ready: set[Hashable] = set()
    first_call = threading.Lock()

    @functools.wraps(function)
    def call(*arrays: Any, **options: Any) -> Any:
        if getattr(_thread, "tracing", False):
            return function(*arrays, **options)
        for calls in _recorders:
            calls.append((traced, arrays, options))
        if threading.current_thread() is threading.main_thread():  # it waits while the others work
            return jit()(*arrays, **options)
        leaves, structure = jax.tree.flatten(arrays)
        key = (structure, *map(np.shape, leaves), *options.items(), in_double())
        if key in ready:
            return jit()(*arrays, **options)
        with first_call:  # or two threads would both compile the same program
            result = jit()(*arrays, **options)
            ready.add(key)
        return result

    return call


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
    """Copy a pytree of JAX arrays to NumPy."""
    return jax.tree.map(np.asarray, tree)


def stack(trees: list[Any]) -> Any:
    """Stack pytrees of one structure along a new leading axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Any, index: Any) -> Any:
    """Index the leading axes of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def random_key(*numbers: int) -> np.ndarray:
    """Raw key data that depend on all of ``numbers``, made without compiling anything."""
    return np.random.SeedSequence([*numbers, len(numbers)]).generate_state(2)
