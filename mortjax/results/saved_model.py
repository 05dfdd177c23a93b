"""A model as JSON and back, so that a saved result needs no pickle and runs no code when it is opened."""

import dataclasses
import json
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np

from mortjax.errors import ModelWarning, warn
from mortjax.modelling.model import Model, Options
from mortjax.modelling.priors import Priors
from mortjax.results.definitions import find_class, identity, keep, kept
from mortjax.runtime.digest import is_ours


@dataclasses.dataclass(frozen=True)
class _Unsaved:
    """Stands in for an option that JSON cannot hold, such as a function."""

    text: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            f"The option {self.text} is not stored with a result. Build the model again to refit it."
        )


def _encode(value: Any, exact: bool, is_users: bool = False) -> Any:
    if isinstance(value, Options):
        kind: type = type(value)
        is_users, fields = exact and not is_ours(kind), dataclasses.fields(value)
        return {
            "class": kind.__name__,
            "package": kind.__module__.split(".")[0],
            "options": {f.name: _encode(getattr(value, f.name), exact, is_users) for f in fields if f.init},
            **(identity(kind) if is_users else {}),
        }
    if isinstance(value, Priors):
        return {"priors": value.describe()}
    if isinstance(value, tuple | list):
        return [_encode(item, exact, is_users) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        is_member = is_users and isinstance(value, Enum)  # it equals its plain value, but is not that value
        return (
            {"unsaved": repr(value), "plain": value, "is_function": False, **keep(value)}
            if is_member
            else value
        )
    text = value.text if isinstance(value, _Unsaved) else getattr(value, "__name__", repr(value))
    return {"unsaved": text, **({"is_function": callable(value), **keep(value)} if is_users else {})}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, Mapping):
        return value
    if "priors" in value:  # the evidence and forecasts read them from ``results.saved_priors``
        return Priors()
    if "unsaved" in value:
        return _unsaved(value)
    return find_class(value)(**{key: _decode(option) for key, option in value["options"].items()})


def _unsaved(saved: Mapping[str, Any]) -> Any:
    if (value := kept(saved)) is not None:
        return value
    if not saved.get("is_function", True):  # a call to the stand-in fails, but a comparison with it does not
        warn(
            f"The option {saved['unsaved']} is not stored with a result, so the model may now run otherwise than it "
            "was fitted. Fit it again. Options that are numbers, text or tuples of those are stored.",
            ModelWarning,
        )
    return saved.get("plain", _Unsaved(saved["unsaved"]))


def to_json(model: Model, exact: bool = False) -> str:
    """The model's class and options. If ``exact``, also how to find the user's own classes and values again."""
    return json.dumps(_encode(model, exact))


def from_json(text: str) -> Model:
    """The model that ``to_json`` described, with its default priors."""
    return _decode(json.loads(text))
