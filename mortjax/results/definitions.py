"""Telling apart a user's classes of one name, as a notebook or an edited file gives them."""

import os
import sys
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from mortjax import models
from mortjax.errors import ModelWarning, warn
from mortjax.modelling.edits import current
from mortjax.modelling.model import Options
from mortjax.runtime.digest import PYTHON, digest, is_ours

#: The user's classes and options that have made results in this process, by their tokens.
_used: dict[str, Any] = {}
_RUN = uuid.uuid4().hex[:16]


def keep(value: Any) -> dict[str, str]:
    """The token by which this process, and no other, finds ``value`` again, and the digest of its code."""
    _used[token := f"{_RUN}-{os.getpid()}-{id(value):x}"] = value
    return {"id": token, PYTHON: current(value)}


def kept(saved: Mapping[str, Any]) -> Any:
    """What this process keeps under a record's token, or None."""
    value = _used.get(saved.get("id", ""))
    return None if value is None else _checked(value, saved)


def identity(kind: type) -> dict[str, str]:
    """What a result records of a user's class besides its name."""
    return {"module": kind.__module__, **keep(kind)}


def _checked(value: Any, saved: Mapping[str, Any]) -> Any:
    if (now := current(value)) != saved.get(PYTHON, now):
        warn(
            f"{saved.get('class') or saved['unsaved']}, or a function or a value that it uses, has been edited since "
            "this result was made, and the result is now run through the new code. Unless the model is the same, fit "
            "it again, or undo the edit.",
            ModelWarning,
        )
    return value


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
    name, package = saved["class"], saved["package"]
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
        is_same = PYTHON in saved and digest(kind) == saved[PYTHON]
        return is_same, module == saved.get("module"), module.split(".")[0] == package, is_current

    kind = max(reversed(found), key=likeness)
    return kind if ours else _checked(kind, saved)
