"""Wider age groups and longer periods."""

import warnings
from collections.abc import Iterable

import numpy as np
import xarray as xr

from mortjax.data.labels import span_label
from mortjax.data.plausibility import check_number
from mortjax.data.validation import covariates_of, validate
from mortjax.errors import DataError, DataWarning


def group_ages(data: xr.Dataset, bounds: Iterable[int]) -> xr.Dataset:
    """Sum deaths and exposure into wider age groups.

    Parameters
    ----------
    data
        Mortality data with counts.
    bounds
        Increasing lower bounds, starting at the data's first age. The last group runs to the end of the
        data, and is open if the data's last group is.

    Returns
    -------
    xarray.Dataset
        The grouped data. A group with a missing cell is missing.
    """
    data = _with_counts(data)
    ages, lower = data["age"].values, np.array(list(bounds) if np.iterable(bounds) else [])
    if lower.size == 0 or lower.dtype.kind not in "iuf" or (np.diff(lower) <= 0).any():
        raise DataError("bounds must be increasing lower bounds, such as [0, 1, 5, 10].")
    if (unknown := ~np.isin(lower, ages)).any():
        raise DataError(
            f"No age group starts at {lower[unknown][0]}, so none can be cut there. "
            f"The data's groups start from {ages[0]} to {ages[-1]}."
        )
    if lower[0] != ages[0]:
        raise DataError(
            f"The first bound is {lower[0]} but the data start at age {ages[0]}. "
            f"Add that bound, or leave the younger ages out with data.sel(age=slice({lower[0]}, None))."
        )
    return _sum_from(data, "age", np.searchsorted(ages, lower))


def group_years(data: xr.Dataset, width: int, *, start: int | None = None) -> xr.Dataset:
    """Sum deaths and exposure into periods of equal length.

    Parameters
    ----------
    data
        Mortality data with counts.
    width
        The length of a period, in years.
    start
        The first year of any one period; the data's first year by default.

    Returns
    -------
    xarray.Dataset
        The grouped data. Years at either end that do not fill a period are dropped with a `DataWarning`.
    """
    data = _with_counts(data)
    check_number("width", width, 5)
    check_number("start", 0 if start is None else start, 1990)
    years, step = data["year"].values, int(data["year_width"][0])
    start = years[0] if start is None else start
    if width < step or width % step or (start - years[0]) % step:
        raise DataError(f"Periods of {width} years from {start} do not line up with steps of {step} year(s).")
    period = (years - start) // width
    whole = np.bincount(period - period[0])[period - period[0]] == width // step
    if not whole.any():
        raise DataError(f"The years {years[0]}-{years[-1]} do not fill one period of {width} years.")
    if not whole.all():
        dropped = ", ".join(span_label(year, step) for year in years[~whole])
        warnings.warn(f"Dropped {dropped}: too few years to fill a period.", DataWarning, stacklevel=2)
    return _sum_from(data.isel(year=whole), "year", np.arange(0, whole.sum(), width // step))


def _with_counts(data: xr.Dataset) -> xr.Dataset:
    data = validate(data, covariates=True)
    if "deaths" not in data:
        raise DataError("Rates cannot be grouped without their exposure. Read the matching exposures too.")
    return data


def _sum_from(data: xr.Dataset, dim: str, starts: np.ndarray) -> xr.Dataset:
    def summed(name: str) -> tuple[tuple, np.ndarray]:
        return data[name].dims, np.add.reduceat(data[name].values, starts, axis=data[name].get_axis_num(dim))

    if lost := [name for name, one in covariates_of(data).items() if dim in one.dims]:
        warnings.warn(
            f"Dropped {', '.join(map(repr, lost))}, which may need a sum or a mean over each group. Add it to the "
            "grouped data.",
            DataWarning,
            stacklevel=3,
        )
    grouped = (
        data.drop_vars(lost).isel({dim: starts}).assign(deaths=summed("deaths"), exposure=summed("exposure"))
    )
    return validate(grouped.assign_coords({f"{dim}_width": summed(f"{dim}_width")}), covariates=True)
