"""Arrays that are taken by position, but whose own labels say that they are in another order."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from mortjax.data.labels import parse_age, parse_year
from mortjax.errors import DataError, SlipWarning, warn

_FIRST_YEAR = 1000  # smaller whole numbers with no name may only count the rows


def grid_of(data: xr.Dataset | xr.DataArray, dims: Any) -> dict[str, list]:
    """The labels of each of ``dims``, which are none if the data lack it."""
    return {dim: data[dim].values.tolist() if dim in data.dims else [] for dim in dims}


def warn_of_order(what: str, values: Any, grid: Mapping[str, list]) -> None:
    """Warn if a pandas or xarray object, whose axes are taken for the last of ``grid``, is labelled otherwise."""
    if isinstance(values, xr.DataArray):
        axes = [values.get_index(dim) for dim in values.dims]
    else:
        axes = values.axes if isinstance(values, pd.Series | pd.DataFrame) else []
    for index, dim in zip(axes[::-1], list(grid)[::-1], strict=False):
        if len(index) == len(grid[dim]) > 1 and (fault := _fault(index, dim, grid)):
            warn(
                f"{what} is taken by position, over ({', '.join(grid)}), but {fault}. Select and order it to match, "
                "or pass its .values if the labels do not matter.",
                SlipWarning,
                stacklevel=4,
            )
            return


def warn_of_parameters(argument: str, values: Any, dims: Mapping[str, tuple], data: xr.Dataset) -> None:
    """The same for each of a mapping of parameters, over the ``dims`` that their model gives them, or their own."""
    for name, value in (values or {}).items():
        own = dims.get(name, getattr(value, "dims", ()))
        warn_of_order(f"{name!r} in {argument}=", value, grid_of(data, own))


def _fault(index: pd.Index, dim: str, grid: Mapping[str, list]) -> str:
    own, wanted = _read(index, dim), grid[dim]
    if own == wanted:
        return ""
    counts = pd.api.types.is_integer_dtype(index) and index.max() < _FIRST_YEAR
    for other in grid.keys() - {dim}:
        if index.name == other or (not (counts and index.min() == 0) and _read(index, other) == grid[other]):
            return f"it has {other}s in place of {dim}s"
    if counts and index.equals(pd.RangeIndex(len(index))):
        return ""
    if set(own) == set(wanted) or (set(own) & set(wanted) and (index.name == dim or not counts)):
        place = next(i for i, label in enumerate(own) if label != wanted[i])
        return f"it has {index[place]} in place of the {dim} {wanted[place]}"
    return ""


def _read(index: pd.Index, dim: str) -> list:
    parse = {"age": parse_age, "year": parse_year}.get(dim)
    try:
        return [str(label) if parse is None else parse(label)[0] for label in index]
    except DataError:
        return []
