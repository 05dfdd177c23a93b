"""Yearly rates of mortality improvement."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mortjax.actuarial import schedules
from mortjax.data.plausibility import warn_of_long_span
from mortjax.errors import DataError, DataWarning
from mortjax.lifetables.kannisto import middles


def improvement(rates: Any, smooth: float = 0) -> xr.DataArray:
    """Compute the yearly fall in the death rate at each age, ``1 - m(x, t) / m(x, t - 1)``.

    Parameters
    ----------
    rates
        As in `life_table`, over two years or more. Periods of several years give the fall per year.
    smooth
        The standard deviation, in years of age and of time, of a Gaussian kernel that averages the changes in
        the log rates. Crude rates need 2 or 3 to show any pattern.

    Returns
    -------
    xarray.DataArray
        Shares per year, such as 0.015, over the rates' dimensions. The first year has none, and is left out.
    """
    if not (isinstance(smooth, Real) and 0 <= smooth < np.inf):
        raise ValueError(f"smooth must be a number of years from 0, such as 2, not {smooth!r}.")
    warn_of_long_span("smooth", smooth)
    rates = schedules.as_rates(rates)
    if rates.sizes.get("year", 0) < 2:
        raise DataError(
            "Improvement is the change from one year to the next, so it needs rates for two years."
        )
    step, rates = schedules.calendar(rates)[1], rates.transpose(..., "year", "age")
    later = rates.isel(year=slice(1, None))
    change = np.diff(np.log(np.where(rates.values > 0, rates.values, np.nan)), axis=-2) / step
    if smooth:
        over_years = kernel(later["year"].values, smooth)
        over_ages = kernel(middles(rates["age"].values, rates["age_width"].values), smooth)
        total, weight = (over_years @ x @ over_ages for x in (np.nan_to_num(change), 1.0 * ~np.isnan(change)))
        change = total / np.where(weight > 0.5, weight, np.nan)  # a wide gap in the data stays a gap
    if count := int(np.isnan(change).sum()):
        warnings.warn(
            f"{count} improvement rate(s) are NaN, because rates are zero or missing. Pass smooth=, or a "
            "model's fitted_rates.",
            DataWarning,
            stacklevel=2,
        )
    return later.copy(data=-np.expm1(change)).rename("improvement")


def kernel(points: np.ndarray, width: float) -> np.ndarray:
    """Gaussian weights ``(n, n)`` between ``points (n,)``, which are one on the diagonal."""
    return np.exp(-0.5 * ((points[:, None] - points) / width) ** 2)
