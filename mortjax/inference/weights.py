"""The forms in which a user may give the weights of cells."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.order import grid_of, warn_of_order
from mortjax.data.validation import observations
from mortjax.errors import DataError, SlipWarning, warn

_HIGHEST_LIKELY = 10


def cell_weights(weights: Any, data: xr.Dataset) -> np.ndarray | None:
    """The ``weights`` of ``fit`` as an array ``([population], year, age)``, or None if there are none."""
    if weights is None:
        return None
    like = observations(data)
    if is_by_year(weights):
        weights = _by_year(dict(weights), data)[:, None]
    elif not isinstance(weights, xr.DataArray):
        _check_list(weights, data)
        warn_of_order("weights=", weights, grid_of(data, like.dims))
    try:
        if isinstance(weights, xr.DataArray):
            if (
                "population" in weights.indexes
                and "population" in like.coords
                and "population" not in like.dims
            ):
                weights = weights.sel(population=like["population"].item())
            weights = weights.reindex_like(like).broadcast_like(like).transpose(*like.dims)
        array = np.broadcast_to(np.asarray(weights, float), like.shape)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(
            "weights= must map years to weights, as in {2020: 0}, or broadcast to the data's "
            f"{like.dims}, of shape {like.shape}: {error}"
        ) from None
    if not (np.isfinite(array) & (array >= 0)).all():
        raise DataError("weights= must give every cell a finite weight of zero or more.")
    if array.max() > _HIGHEST_LIKELY:
        warn(
            f"A weight of {array.max():g} counts a cell's deaths that many times, which makes intervals too narrow. "
            "A cell that counts in full has a weight of 1, and {2020: 0} leaves a year out.",
            SlipWarning,
            stacklevel=3,
        )
    return array


def _check_list(weights: Any, data: xr.Dataset) -> None:
    """Refuse years in place of weights, and warn of a list that could be by year but is taken by age."""
    try:
        given = np.asarray(list(weights) if isinstance(weights, set) else weights, float)
    except (TypeError, ValueError):
        return
    years = data["year"].values
    if given.ndim > 1 or not given.size:
        return
    if years[0] > _HIGHEST_LIKELY and np.isin(given, np.arange(years[0], years[-1] + 1)).all():
        cure = dict.fromkeys(np.ravel(given).astype(int).tolist(), 0)
        raise DataError(f"weights= holds years, not weights. To leave them out, pass weights={cure}.")
    if given.size == len(years) == data.sizes["age"] and np.ptp(given):
        warn(
            "A list of weights is taken by age. If these are by year, map years to weights, as in {2020: 0}.",
            SlipWarning,
            stacklevel=4,
        )


def is_by_year(weights: Any) -> bool:
    """Whether ``weights`` maps years to weights. A Series counts if its labels are too large to be ages."""
    if isinstance(weights, pd.Series):
        return pd.api.types.is_integer_dtype(weights.index) and bool((weights.index > 1000).all())
    return isinstance(weights, Mapping)


def labelled(weights: Any, data: xr.Dataset) -> Any:
    """Weights for the whole of ``data`` in a form that names their years, and so suits any part of them."""
    if is_by_year(weights):
        cell_weights(weights, data)  # refuses other years, which a part would pass over
        return {year.item() if isinstance(year, np.generic) else year: one for year, one in weights.items()}
    if not isinstance(weights, xr.DataArray) and np.shape(weights)[-2:-1] == (data.sizes["year"],):
        return observations(data).copy(data=cell_weights(weights, data))
    return weights


def weights_within(weights: Any, data: xr.Dataset) -> Any:
    """Weights that were given for longer data, without the years that ``data`` lack."""
    if not is_by_year(weights):
        return weights
    years = data["year"].values
    return {year: weight for year, weight in weights.items() if _as_year(year) in years}


def _as_year(key: Any) -> Any:
    """The keys of a table in a job file are text."""
    return int(key) if isinstance(key, str) and key.strip().isdecimal() else key


def _by_year(weights: dict[Any, Any], data: xr.Dataset) -> np.ndarray:
    years = data["year"].values.tolist()
    found = np.ones(len(years))
    for key, weight in weights.items():
        if _as_year(key) not in years:
            step = int(data["year_width"][0])
            raise DataError(
                f"weights= names {key!r}, but the data's periods start from {years[0]} to {years[-1]}"
                f"{f', in steps of {step}' * (step > 1)}. Name only those."
            )
        if not isinstance(weight, Real):
            raise DataError(f"The weight of {key} must be a number of zero or more, not {weight!r}.")
        found[years.index(_as_year(key))] = weight
    return found
