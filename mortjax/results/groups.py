"""Build and read ArviZ objects: ``InferenceData`` under ArviZ 0.x, ``DataTree`` under 1.x."""

import functools
import threading
import warnings
from collections.abc import Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

import xarray as xr

#: An ``arviz.InferenceData`` or an ``xarray.DataTree``.
Result = Any
#: The group that keeps the observations by year and age, where ``observed_data`` has them by cell.
GRID = "observed_grid"
#: Set by the command line, which only saves results, to spare it the import of ArviZ.
trees_only = threading.Event()


@functools.cache
def arviz() -> ModuleType:
    """ArviZ, imported on first use and without its notice about the next major version."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        with suppress(FileNotFoundError):  # ArviZ 0.x writes a stamp once a day, and workers race for it
            import arviz
        import arviz

    return arviz


def build(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Result:
    """The ArviZ object with these groups and this record."""
    if not trees_only.is_set() and arviz().__version__.startswith("0."):
        return arviz().InferenceData(attrs=dict(attrs), **groups)
    return xr.DataTree(xr.Dataset(attrs=attrs), children={name: xr.DataTree(g) for name, g in groups.items()})


def assembled(
    variables: Mapping[Any, Any], coords: Mapping[Any, xr.Variable], indexes: Mapping[Any, Any], attrs: Any
) -> xr.Dataset:
    """A group whose parts are known to agree. Aligning them, as ``xr.Dataset`` does, is a quarter of a small fit."""
    own = {
        name: xr.Variable(*one) if isinstance(one, tuple) else one.copy(deep=False)
        for name, one in {**variables, **coords}.items()
    }
    with suppress(AttributeError, TypeError):  # should xarray drop this private name
        return xr.Dataset._construct_direct(own, set(coords), attrs=dict(attrs or {}), indexes=dict(indexes))
    return xr.Dataset(variables, xr.Coordinates(coords, dict(indexes)), attrs)


def group_names(result: Result) -> list[str]:
    """The names of a result's groups."""
    if isinstance(result, xr.DataTree):
        return list(result.children)
    if not callable(getattr(result, "groups", None)):
        raise TypeError(f"Expected a result of mortjax.fit, forecast or load, not {type(result).__name__}.")
    return list(result.groups())


def group(result: Result, name: str) -> xr.Dataset:
    """One group as a plain Dataset, which is empty if the result has no such group."""
    if name not in group_names(result):
        return xr.Dataset()
    return result[name].to_dataset() if isinstance(result, xr.DataTree) else result[name]


def groups(result: Result) -> dict[str, xr.Dataset]:
    """Every group as a plain Dataset."""
    return {name: group(result, name) for name in group_names(result)}


def record(result: Result) -> dict[str, Any]:
    """What made a result: its model, options, method, seed and versions."""
    group_names(result)
    if "mortjax_version" not in result.attrs:
        raise ValueError(
            "This ArviZ object was not made by mortjax, or has lost its attrs, so its model is unknown."
        )
    return dict(result.attrs)


def observed_grid(result: Result) -> xr.Dataset:
    """The observed deaths, or rates, over ``([population], year, age)``."""
    return group(result, GRID if GRID in group_names(result) else "observed_data")


def data_of(result: Result) -> xr.Dataset:
    """The data that a result was fitted to."""
    data, constant = observed_grid(result), group(result, "constant_data")
    others = {name: one for name, one in constant.data_vars.items() if name != "weight"}
    return data.assign(others) if others else data
