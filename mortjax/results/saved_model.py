"""A model as JSON and back, so that a saved result needs no pickle and runs no code when it is opened."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mortjax import models
from mortjax.modelling.model import Model, Options
from mortjax.modelling.priors import Priors


@dataclasses.dataclass(frozen=True)
class _Unsaved:
    """Stands in for an option that JSON cannot hold, such as a function."""

    text: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            f"The option {self.text} is not stored with a result. Build the model again to refit it."
        )


def _encode(value: Any) -> Any:
    if isinstance(value, Options):
        options = {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value) if f.init}
        return {
            "class": type(value).__name__,
            "package": type(value).__module__.split(".")[0],
            "options": options,
        }
    if isinstance(value, Priors):
        return {"priors": value.describe()}
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return {"unsaved": value.text if isinstance(value, _Unsaved) else getattr(value, "__name__", repr(value))}


def descendants(cls: type) -> Iterator[type]:
    """Every subclass that has been imported."""
    children: list[type] = cls.__subclasses__()
    for child in children:
        yield child
        yield from descendants(child)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, Mapping):
        return value
    if "priors" in value:  # only the evidence needs them again, and reads them from ``results.saved_priors``
        return Priors()
    if "unsaved" in value:
        return _Unsaved(value["unsaved"])
    name, ours = value["class"], value["package"] == "mortjax"
    if ours:
        getattr(models, name, None)  # models are imported on first use
    found = [
        c
        for c in descendants(Options)
        if c.__name__ == name
        and (c.__module__.startswith("mortjax.models.") if ours else not c.__module__.startswith("mortjax."))
    ]
    found = [c for c in found if c.__module__.split(".")[0] == value["package"]] or found
    if not found:
        cure = "Upgrade mortjax." if ours else f"Import or define it first (it came from {value['package']})."
        raise ValueError(f"This result was made with the class {name}, which is not known here. {cure}")
    return found[-1](**{key: _decode(option) for key, option in value["options"].items()})


def to_json(model: Model) -> str:
    """The model's class and options."""
    return json.dumps(_encode(model))


def from_json(text: str) -> Model:
    """The model that ``to_json`` described, with its default priors."""
    return _decode(json.loads(text))
