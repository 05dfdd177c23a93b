"""Telling apart a user's classes of one name, as a notebook or an edited file gives them."""

import ast
import dataclasses
import functools
import hashlib
import inspect
import os
import sys
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from mortjax import models
from mortjax.errors import ModelWarning, warn
from mortjax.modelling.model import Options

#: The user's classes and options that have made results in this process, by their tokens.
_used: dict[str, Any] = {}
_RUN = uuid.uuid4().hex[:16]


def is_ours(kind: type) -> bool:
    """Whether a class is part of mortjax."""
    return kind.__module__.startswith("mortjax.")


def keep(value: Any) -> dict[str, str]:
    """The token by which this process, and no other, finds ``value`` again."""
    _used[token := f"{_RUN}-{os.getpid()}-{id(value):x}"] = value
    return {"id": token}


def kept(saved: Mapping[str, Any]) -> Any:
    """What this process keeps under a record's token, or None."""
    return _used.get(saved.get("id", ""))


def identity(kind: type) -> dict[str, str]:
    """What a result records of a user's class besides its name."""
    return {"module": kind.__module__, "code": _code(kind), **keep(kind)}


def edition(value: Any) -> str:
    """A digest of the user's own methods in a model and its options; empty if there are none, or no source."""
    if not isinstance(value, Options):
        return ""
    kind: type = type(value)
    return _code(kind) + "".join(edition(getattr(value, f.name)) for f in dataclasses.fields(value))


@functools.cache
def _code(kind: type) -> str:
    members = (vars(base) for base in kind.__mro__ if not is_ours(base))
    own = (getattr(x, "fget", x) for each in members for name, x in sorted(each.items()) if name[:2] != "__")
    try:
        sources = [inspect.getsource(x) for x in map(inspect.unwrap, own) if inspect.isfunction(x)]
        # Comments and layout do not count.
        text = "".join(ast.unparse(ast.parse("if 1:\n" * x[0].isspace() + x)) for x in sources)
    except (
        Exception
    ):  # there is no source, or its file has changed since the import; no fit may fail for that
        return ""
    return text and hashlib.sha256(text.encode()).hexdigest()[:16]


def descendants(cls: type) -> Iterator[type]:
    """Every subclass that has been imported."""
    children: list[type] = cls.__subclasses__()
    for child in children:
        yield child
        yield from descendants(child)


def find_class(saved: Mapping[str, Any]) -> type:
    """The class that a result records: the very one in its own process, and otherwise the likeliest of that name."""
    if (own := kept(saved)) is not None:
        return own
    name, package, code = saved["class"], saved["package"], saved.get("code")
    if ours := package == "mortjax":
        getattr(models, name, None)  # models are imported on first use
    found = [
        kind
        for kind in descendants(Options)
        if kind.__name__ == name
        and (kind.__module__.startswith("mortjax.models.") if ours else not is_ours(kind))
    ]
    if not found:
        cure = "Upgrade mortjax." if ours else f"Import or define it first (it came from {package})."
        raise ValueError(f"This result was made with the class {name}, which is not known here. {cure}")

    def likeness(kind: type) -> tuple[bool, ...]:
        module = kind.__module__
        is_current = getattr(sys.modules.get(module), name, None) is kind
        return _code(kind) == code, module == saved.get("module"), module.split(".")[0] == package, is_current

    kind = max(reversed(found), key=likeness)
    if code and _code(kind) not in (code, ""):
        warn(
            f"The methods of {name} have been edited since this result was made, and its draws are now run through "
            "the new ones. Unless the model is the same, fit it again, or restore the class as it was.",
            ModelWarning,
        )
    return kind
