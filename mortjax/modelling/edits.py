"""Noticing that a user has edited a model, a helper or a constant, which JAX's compiled programs would ignore."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from mortjax.modelling.priors import Priors
from mortjax.runtime.compile import forget_programs
from mortjax.runtime.digest import PLAIN, digest, is_ours

#: The user's classes and options by their ids, each with the digest that it last had.
_seen: dict[int, tuple[Any, str]] = {}


def edition(model: Any) -> str:
    """A digest of all the user's own code in a model and its options; empty if there is none."""
    return "".join(map(current, _users_parts(model)))


def current(part: Any) -> str:
    """The digest of a class or an option. If it has changed, no program that was compiled before is used again."""
    now = digest(part)
    if _seen.get(id(part), (part, now))[1] != now:
        forget_programs()
    _seen[id(part)] = part, now  # only now, or another thread could still meet an old program
    return now


def _users_parts(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _users_parts(item)
    elif isinstance(value, Priors):
        yield from value.users_classes
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from [x for x in type(value).__mro__ if not is_ours(x) and dataclasses.is_dataclass(x)][:1]
        yield from _users_parts([getattr(value, x.name) for x in dataclasses.fields(value) if x.init])
    elif not isinstance(value, PLAIN):
        yield value
