"""A user's priors as JSON and back, so that a result's evidence can be worked out from the result alone.

A NumPyro distribution is a pytree, so its fields are stored and it is rebuilt from them. Only subclasses of
NumPyro's own bases that are already imported can be named, and no constructor is called.
"""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from mortjax.results.definitions import descendants

_BASES = (Distribution, Constraint, Transform)
_CONTAINERS = {"tuple": tuple, "list": list}


def priors_to_json(priors: Mapping[str, Distribution]) -> str:
    """Each prior's class and fields. One that JSON cannot hold is stored as null."""
    found: dict[str, Any] = {}
    for name, prior in priors.items():
        try:
            found[name] = _encode(prior)
        except TypeError:
            found[name] = None
    return json.dumps(found)


def priors_from_json(text: str) -> dict[str, Distribution]:
    """The priors that ``priors_to_json`` stored, without any that cannot be rebuilt here."""
    found = {}
    for name, stored in json.loads(text).items():
        try:
            prior = _decode(stored)
        except (LookupError, TypeError, ValueError):
            continue
        if isinstance(prior, Distribution):
            found[name] = prior
    return found


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return {"array": np.asarray(value).tolist(), "dtype": value.dtype.name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in _CONTAINERS.values():
        return {type(value).__name__: [_encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item) for key, item in value.items()}}
    if isinstance(value, _BASES):
        return {"class": _name(type(value)), "fields": _encode(value.tree_flatten())}
    raise TypeError(f"JSON cannot hold {value!r}.")


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], value["dtype"])
    if "dict" in value:
        return {key: _decode(item) for key, item in value["dict"].items()}
    if "class" in value:
        known: dict[str, Any] = {_name(kind): kind for base in _BASES for kind in descendants(base)}
        arrays, others = _decode(value["fields"])
        return known[value["class"]].tree_unflatten(others, arrays)
    ((kind, items),) = value.items()
    return _CONTAINERS[kind](map(_decode, items))


def _name(kind: type) -> str:
    return f"{kind.__module__.split('.')[0]}.{kind.__name__}"
