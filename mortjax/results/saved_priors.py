"""A user's priors as JSON and back, so that a result's evidence can be worked out from the result alone.

A NumPyro distribution is a pytree, so its fields are stored by name and it is rebuilt from them. Only subclasses of
NumPyro's own bases that are already imported can be named, and no constructor is called.
"""

import json
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from mortjax.modelling.priors import is_users_class
from mortjax.results.definitions import descendants, keep, kept

_BASES = (Distribution, Constraint, Transform)
_CONTAINERS = {"tuple": tuple, "list": list, "OrderedDict": OrderedDict}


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
        if isinstance(stored, dict) and "named" in stored:
            with suppress(LookupError, TypeError, ValueError):
                found[name] = decode(stored)
    return found


def replaced_priors(attrs: Mapping[str, Any]) -> dict[str, str]:
    """A user's priors as text, by parameter, given a result's record."""
    return json.loads(attrs["model_json"])["options"]["priors"].get("priors", {})


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return {"array": np.asarray(value).tolist(), "dtype": value.dtype.name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in _CONTAINERS.values():
        items = value.items() if isinstance(value, dict) else value  # JSON would turn its keys into text
        return {type(value).__name__: [_encode(item) for item in items]}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item) for key, item in value.items()}}
    if isinstance(value, Distribution):
        named = zip(sum(_field_names(type(value)), ()), sum(value.tree_flatten(), ()), strict=True)
        own = keep(type(value)) if is_users_class(type(value)) else {}
        return {"class": _name(type(value)), "named": {key: _encode(x) for key, x in sorted(named)}, **own}
    if isinstance(value, _BASES):
        return {"class": _name(type(value)), "fields": _encode(value.tree_flatten())}
    raise TypeError(f"JSON cannot hold {value!r}.")


def decode(value: Any) -> Any:
    """One prior of those that ``priors_to_json`` stored, or a part of one."""
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], value["dtype"])
    if "dict" in value:
        return {key: decode(item) for key, item in value["dict"].items()}
    if "class" in value:
        kind = kept(value) or class_named(value["class"])
        if "named" in value:
            arrays, others = (
                tuple(decode(value["named"][key]) for key in keys) for keys in _field_names(kind)
            )
        else:
            arrays, others = decode(value["fields"])
        return kind.tree_unflatten(others, arrays)
    ((kind, items),) = value.items()
    return _CONTAINERS[kind](map(decode, items))


def class_named(name: str) -> Any:
    """The distribution, constraint or transform that was stored under this name."""
    return {_name(kind): kind for base in _BASES for kind in descendants(base)}[name]


def _field_names(kind: type[Distribution]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those of its arrays and those of the rest, in this process's order."""
    return kind.gather_pytree_data_fields(), kind.gather_pytree_aux_fields()


def _name(kind: type) -> str:
    return f"{kind.__module__.split('.')[0]}.{kind.__name__}"
