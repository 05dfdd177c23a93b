"""A digest of a user's code and of all that it refers to: helpers, constants and arrays.

It reads bytecode, because that is what runs: a file may have been edited since, or there may be no file.
"""

import bisect
import dataclasses
import dis
import functools
import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpyro.distributions import Distribution

from mortjax.runtime.fields import fields

#: Digests from two versions of Python cannot be compared.
PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor}"
PLAIN = (str, bytes, Number, np.bool_, type(None))

#: Wherever these are installed. Any other library is known by lying in site-packages or dist-packages.
_LIBRARIES = {"mortjax", "jax", "jaxlib", "numpyro", "numpy", "scipy", "pandas", "xarray"}
_IDLE = {"NOP", "PUSH_NULL", "EXTENDED_ARG"}  # these depend on how the source is laid out
_WRITES = {"append", "extend", "update", "setdefault"}
_SPECIAL = {"__call__", "__init__", "__post_init__"}


def digest(root: Any) -> str:
    """Sixteen characters that change with anything that ``root`` runs or reads, outside installed libraries."""
    spelt = (walk := _Walk(root)).spell(root)
    if walk.written:  # some of it may have been read before the code that writes it
        spelt = _Walk(root, walk.written).spell(root)
    return hashlib.sha256(repr(spelt).encode()).hexdigest()[:16]


def is_ours(kind: type) -> bool:
    """Whether a class is part of mortjax."""
    return _package(kind.__module__) == "mortjax"


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


class _Code(NamedTuple):
    steps: list[Any]
    read: frozenset[str]  # global names
    attributes: frozenset[str]
    written: frozenset[str]  # a counter, a log or a cache is no part of a definition


@functools.lru_cache(maxsize=1024)
def _read(code: CodeType) -> _Code:
    found = [x for x in dis.get_instructions(code) if x.opname not in _IDLE]
    # Python 3.13 joins two steps on local variables if they are on one line.
    pairs = [(x, y) for x in found for y in (x.argval if x.opname.count("_FAST") > 1 else [x.argval])]
    offsets, steps, inner = [x.offset for x, _ in pairs], [], []
    for step, argument in pairs:
        if step.opcode in dis.hasjrel:
            argument = bisect.bisect_left(offsets, argument)
        elif step.opcode in dis.hasconst and isinstance(argument := code.co_consts[step.arg or 0], CodeType):
            inner.append(_read(argument))
            argument = inner[-1].steps
        name = "FAST" if "_FAST" in step.opname else step.opname.replace("METHOD", "ATTR")
        steps.append((name, sorted(map(repr, argument)) if isinstance(argument, frozenset) else argument))

    def start(step: Any) -> tuple[int, int]:
        return step.positions.lineno, step.positions.col_offset

    lookups = [x for x in found if x.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    writes = {start(x) for x in found if x.opname in ("STORE_SUBSCR", "STORE_ATTR")}
    writes |= {start(x) for x in lookups if x.argval in _WRITES}
    outer = [x for x in found if x.opname.endswith(("_GLOBAL", "_DEREF"))]
    stores = {x.argval for x in outer if x.opname.startswith("STORE")} - {*code.co_cellvars}
    stores |= {x.argval for x in outer + lookups if start(x) in writes}
    return _Code(
        steps,
        frozenset(x.argval for x in outer if x.opname == "LOAD_GLOBAL").union(*(x.read for x in inner)),
        frozenset(x.argval for x in lookups).union(*(x.attributes for x in inner)),
        frozenset(stores).union(*(x.written for x in inner)),
    )


class _Walk:
    """Spells values in plain terms that are the same in every process."""

    def __init__(self, root: Any, written: Iterable[str] = ()) -> None:
        self.root, self.written = root, set(written)
        self.own = _package(root.__module__) if isinstance(root, type) else None
        self.met: dict[int, tuple[int, Any]] = {}  # holding a value keeps its id from being used again

    def is_users(self, module: str | None) -> bool:
        if (package := _package(module)) in (self.own, "__main__"):
            return True
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        return not (package in _LIBRARIES or package in sys.stdlib_module_names or "-packages" in file)

    def spell(self, value: Any) -> Any:
        if isinstance(value, (*PLAIN, Enum, PurePath, range, slice)):
            return repr(value)
        if isinstance(value, tuple):  # equal ones are the same object in one process and not in another
            return [*map(self.spell, value)]
        if id(value) in self.met:
            return self.met[id(value)][0]
        self.met[id(value)] = len(self.met), value
        with suppress(Exception):  # it may be anything, and no fit may fail for that
            return self.contents(value)
        return type(value).__name__

    def contents(self, value: Any) -> Any:
        if isinstance(value, type):
            bases = [base for base in value.__mro__ if self.is_users(base.__module__)]
            return [self.named(_members(base, value is self.root)) for base in bases] or value.__name__
        if isinstance(value, FunctionType) and self.is_users(value.__globals__.get("__name__")):
            return self.function(value)
        if isinstance(value, list):
            return self.spell(tuple(value))
        if isinstance(value, set | frozenset):
            return sorted(repr(_Walk(self.root).spell(x)) for x in value)
        if isinstance(value, dict | xr.Dataset):
            return self.spell(tuple(value.items()))
        if isinstance(value, functools.partial):
            return self.spell((value.func, value.args, value.keywords))
        if isinstance(value, MethodType):
            return self.spell((value.__func__, value.__self__))
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, Distribution):
            return self.spell((type(value), value.batch_shape, value.event_shape, fields(value)))
        if type(value).__name__ == "PjitFunction":  # on a worker, it has no __wrapped__
            return self.spell(value.__getstate__()["fun"])
        for wrapped in ("__wrapped__", "fget", "func"):  # a decorator's or a property's function
            if callable(inner := getattr(value, wrapped, None)):
                return self.spell(inner)
        if hasattr(value, "__array__"):
            return _array(np.asarray(value)), [_array(np.asarray(x)) for x in getattr(value, "axes", ())]
        if self.is_users(type(value).__module__):
            return self.spell(type(value)), self.named(_state(value))
        parts = jax.tree.leaves(value, is_leaf=lambda x: x is not value)  # as of a transform
        return getattr(value, "__name__", type(value).__name__), self.spell(tuple(parts))

    def function(self, function: FunctionType) -> Any:
        code = _read(function.__code__)
        found = {name: function.__globals__[name] for name in code.read if name in function.__globals__}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                found[name] = cell.cell_contents
        self.written |= code.written
        reached = self.named(self.through_modules(found, code.attributes, 3))
        return code.steps, self.spell((function.__defaults__, function.__kwdefaults__)), reached

    def through_modules(self, found: dict[str, Any], names: frozenset[str], depth: int) -> Iterator[Any]:
        """The named values, and those of their attributes that are used, where they are the user's modules."""
        for name, value in sorted(found.items()):
            yield name, value
            if depth and isinstance(value, ModuleType) and self.is_users(value.__name__):
                used = {key: x for key, x in vars(value).items() if key in names}
                yield from self.through_modules(used, names, depth - 1)

    def named(self, items: Iterable[tuple[str, Any]]) -> list[Any]:
        return [(name, self.spell(x)) for name, x in items if name not in self.written]


def _members(kind: type, is_root: bool) -> list[tuple[str, Any]]:
    skip = set()
    if dataclasses.is_dataclass(kind):  # the root's defaults do not count, since its options are recorded
        skip = {"__init__", *(x.name for x in dataclasses.fields(kind) if is_root)}
    found = sorted(vars(kind).items())
    return [x for x in found if (x[0][:2] != "__" or x[0] in _SPECIAL) and x[0] not in skip]


def _state(value: Any) -> Iterator[tuple[str, Any]]:
    for name, item in getattr(value, "__dict__", {}).items():
        if not isinstance(getattr(type(value), name, None), functools.cached_property):
            yield name, item


def _array(array: np.ndarray) -> Any:
    size = 1.0
    if array.dtype.kind == "f":  # two machines' last digits may differ
        size = float(np.abs(array).max(initial=0.0, where=np.isfinite(array))) or 1.0
        array = np.round(array.astype(float) / size, 10) + 0.0
    text = repr(array.tolist()).encode() if array.dtype.kind == "O" else array.tobytes()
    return array.shape, f"{size:.10g}", hashlib.sha256(text).hexdigest()
