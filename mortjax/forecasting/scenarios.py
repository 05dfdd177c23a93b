"""The future values of a fit's covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.order import grid_of, warn_of_order
from mortjax.data.validation import covariates_of
from mortjax.errors import DataError


def by_year(data: xr.Dataset) -> dict[str, xr.DataArray]:
    """The covariates that need future values."""
    return {name: one for name, one in covariates_of(data).items() if "year" in one.dims}


def held_still(data: xr.Dataset, horizon: int) -> dict[str, xr.DataArray]:
    """The scenario in which each covariate keeps its last value."""
    return {name: one.isel(year=[-1] * horizon).drop_vars("year") for name, one in by_year(data).items()}


def continued(
    data: xr.Dataset, scenario: Mapping[str, Any], years: np.ndarray, draws: int
) -> dict[str, xr.DataArray]:
    """Each covariate of ``scenario`` over the data's years and these ``years``, with a first dimension ``draw``.

    That has a size of one, or else of ``draws``, over which the scenario's own draws are repeated.
    """
    known = by_year(data)
    if unknown := sorted(set(scenario) - set(known)):
        raise DataError(
            f"covariates= names {unknown[0]!r}, but the fit's covariates by year are: {', '.join(known) or 'none'}. "
            "Add it to the data, with no missing value, and fit again."
        )
    found = {}
    for name, given in scenario.items():
        past = known[name]
        grid = grid_of(past, past.dims) | {"year": years.tolist()}
        shape = tuple(map(len, grid.values()))
        try:
            if isinstance(given, xr.DataArray):
                labelled = {dim: labels for dim, labels in grid.items() if dim in given.indexes}
                given = given.sel(labelled).transpose(..., *past.dims)
            warn_of_order(f"The covariate {name!r}", given, grid)
            future = np.asarray(given, float)
            future = np.broadcast_to(future, shape) if future.ndim == 0 else future
            if future.shape[future.ndim - len(shape) :] != shape or not np.isfinite(future).all():
                raise ValueError(f"it has shape {future.shape}")
        except (KeyError, ValueError) as error:
            raise DataError(
                f"The covariate {name!r} needs finite values over {past.dims} of shape {shape}, for {years[0]} to "
                f"{years[-1]}, after any axis of draws ({error})."
            ) from None
        future = future.reshape(-1, *shape)
        future = future if len(future) == 1 else future[np.arange(draws) % len(future)]
        before = np.broadcast_to(past.values, (len(future), *past.shape))
        whole = np.concatenate([before, future], 1 + past.dims.index("year"))
        found[name] = xr.DataArray(whole, dims=("draw", *past.dims))
    return found
