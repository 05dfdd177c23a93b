"""The scales on which a forecast is scored. Draws and outcomes pass through the same function."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from mortjax.actuarial.annuities import annuity
from mortjax.actuarial.life_tables import life_expectancy, life_table
from mortjax.errors import DataWarning

_AHEAD = ("log_rate", "rate", "deaths", "age_at_death", "life_expectancy")
#: Before a scale's name, this asks for the score in the years that the model saw.
FITTED = "fitted_"
SCALES = (*_AHEAD, "annuity", *(FITTED + scale for scale in _AHEAD))
_EXPECTANCY_RESOLUTION = 1e-3  # years
_ANNUITY_RESOLUTION = 1e-5
#: The annuity's age and yearly interest, unless others are given.
ANNUITY_AGE, INTEREST = 65, 0.02


class Scaled(NamedTuple):
    """Draws ``(draw, year, age)``, the observed values, and the spacing of the possible values.

    An annuity has one value for all the years.
    """

    draws: np.ndarray
    observed: np.ndarray
    resolution: np.ndarray | float
    ages: np.ndarray


def on_scale(
    scale: str, draws: np.ndarray, future: xr.Dataset, age: int | None, interest: float = INTEREST
) -> Scaled:
    """Put one population's drawn deaths (rates, for data without counts) and its outcomes on a scale."""
    ages = future["age"].values
    if "deaths" in future:
        template = future["deaths"]
        exposure = np.where(future["exposure"].values > 0, future["exposure"].values, np.nan)
        death, correction = 1 / exposure, 0.5 / exposure
    else:
        template, exposure = future["rate"], np.where(np.isnan(future["rate"].values), np.nan, 1)
        death, correction = 1e-6 * exposure, 0 * exposure  # rates are published to six decimals
    rates = np.concatenate([template.values[None], draws]) / exposure

    resolution: np.ndarray | float = death
    if scale == "deaths":
        values, resolution = np.concatenate([template.values[None], draws]) + 0 * exposure, 1.0
    elif scale == "rate":
        values = rates
    elif scale == "log_rate":
        rates = np.where(rates + correction > 0, rates + correction, np.nan)
        values, resolution = np.log(rates), np.log1p(death / rates[0])
    else:
        labelled = xr.DataArray(rates, template.coords, ("draw", *template.dims))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* came out as NaN", DataWarning)  # such years are not scored
            if scale == "age_at_death":
                table = life_table(labelled, closure="truncate", radix=1)
                values = np.concatenate([table["dx"][..., :-1], table["lx"][..., -1:]], axis=-1)
                resolution = np.nanmin(death, initial=1)
            elif scale == "annuity":
                ages, resolution = np.array([ANNUITY_AGE if age is None else age]), _ANNUITY_RESOLUTION
                term = int(future["year_width"].sum())
                later = annuity(labelled, int(ages[0]), interest, timing="arrears", term=term)
                values = np.log1p(later.values)[:, None, None]
            else:
                ages = ages[:1] if age is None else np.array([age])
                values, resolution = life_expectancy(labelled, list(ages)).values, _EXPECTANCY_RESOLUTION
    return Scaled(values[1:], values[0], resolution, ages)
