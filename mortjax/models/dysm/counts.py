"""What DYSM observes: each year's total deaths, spread over ages as its period life table spreads them."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import gammaln, xlogy

from mortjax.errors import DataError, DataWarning, warn
from mortjax.lifetables.rules import Rules, death_distribution, male_share
from mortjax.modelling.cells import Cells

OLD_AGE = 85  # the last age group must start here or later
_MOST_CHILD_DEATHS = 0.05
_MOST_FILLED = 0.05  # of a year's life-table deaths, in cells with no data


class TableDeaths(NamedTuple):
    """Arrays over ``([population], year)``, or over steps. A year with no weight has one death, at age 0."""

    deaths: Any  # with a last axis of ages
    total: Any
    weight: Any
    saturated: Any  # the multinomial's log density at the observed shares
    male_share: Any
    usual_share: Any  # with a last axis of ages: the mean share of deaths over all years


def usable_weights(cells: Cells, data: xr.Dataset) -> np.ndarray:
    """Refuse ages that do not span a life, and leave out years with too little data for a life table."""
    if cells.ages[0] != 0 or cells.widths[0] != 1:
        raise DataError(
            "DYSM models the whole distribution of ages at death, so the data must start with age 0 on its "
            f"own, but their first group starts at age {cells.ages[0]} and is {cells.widths[0]:g} years "
            "wide. Read all ages, or use a model of rates, such as LeeCarter()."
        )
    if cells.ages[-1] < OLD_AGE:
        raise DataError(
            f"DYSM needs the shape of old-age mortality, so the last age group must start at {OLD_AGE} or "
            f"later, but the data end before old age, at {cells.ages[-1]}. Read all ages, or use a model of "
            "rates, such as LeeCarter()."
        )
    used = cells.weight > 0
    if (used & (cells.weight != cells.weight.max(-1, keepdims=True))).any():
        raise DataError(
            "DYSM scores each year as a whole, so weights= may differ between years, but not ages."
        )
    filled = (_distribution(cells, data) * ~used).sum(-1)
    poor = used.any(-1) & ((filled > _MOST_FILLED) | ~used[..., 0] | (cells.deaths.sum(-1) == 0))
    if poor.any():
        years = data["year"].values[poor.reshape(-1, cells.n_years).any(0)]
        names = data["population"].values[poor.any(-1)] if poor.ndim == 2 else []
        warn(
            f"Too much is missing for a life table in {', '.join(map(str, [*names, *years]))}: the rate at "
            f"age 0, or the rates behind over {_MOST_FILLED:.0%} of its deaths. DYSM leaves those years out.",
            DataWarning,
        )
    return cells.weight * ~poor[..., None]


def warn_of_child_deaths(cells: Cells, data: xr.Dataset) -> None:
    """Warn of years with more deaths in childhood than a point mass at age 0 can stand for."""
    childhood = (np.array(cells.ages) >= 1) & (np.array(cells.ages) < 10)
    many = (_distribution(cells, data) @ childhood > _MOST_CHILD_DEATHS) & cells.weight.any(-1)
    if many.any():
        last = data["year"].values[many.reshape(-1, cells.n_years).any(0)][-1]
        warn(
            f"Up to {last}, over {_MOST_CHILD_DEATHS:.0%} of some years' life-table deaths are at ages 1-9. DYSM has "
            f"no component for them, so its fit may fail or mislead. Start years= after {last}.",
            DataWarning,
        )


def table_deaths(cells: Cells, data: xr.Dataset) -> TableDeaths:
    """The counts of every year."""
    weight, shares = cells.weight.max(-1), _distribution(cells, data)
    seen = weight[..., None] > 0
    deaths = np.where(seen, shares * cells.deaths.sum(-1, keepdims=True), np.eye(1, cells.n_ages))
    total = deaths.sum(-1)
    usual = (shares * seen).sum(-2, keepdims=True) / seen.sum(-2, keepdims=True)
    return TableDeaths(
        deaths,
        total,
        weight,
        gammaln(total + 1) + (xlogy(deaths, deaths / total[..., None]) - gammaln(deaths + 1)).sum(-1),
        np.broadcast_to(_male_share(data), weight.shape),
        np.broadcast_to(usual, deaths.shape),
    )


def _male_share(data: xr.Dataset) -> np.ndarray:
    return male_share(data["sex"].values if "sex" in data.coords else None)[..., None]


def _distribution(cells: Cells, data: xr.Dataset) -> np.ndarray:
    """Each year's life-table distribution of deaths, with rates filled in where there are no data."""
    ages, rates, used = np.array(cells.ages), cells.deaths / cells.exposure, cells.weight > 0
    for index in map(tuple, np.argwhere(used.any(-1) & ~used.all(-1))):
        known = np.flatnonzero(used[index])
        oldest = known[-5:]
        level = (cells.deaths[index][oldest].sum() + 0.5) / (cells.exposure[index][oldest].sum() + 1)
        # Past the oldest age with data, rates go on rising by a tenth a year, up to one.
        beyond = np.minimum(level * 1.1 ** (ages - ages[oldest].mean()), 1.0)
        rates[index] = np.where(
            ages > ages[known[-1]], beyond, np.interp(ages, ages[known], rates[index][known])
        )
    return death_distribution(rates, Rules(ages, np.array(cells.widths), _male_share(data)))
