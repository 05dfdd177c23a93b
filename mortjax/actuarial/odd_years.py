"""Years of the data that should not be taken for trend."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from mortjax.data.validation import observations
from mortjax.forecasting.measurements import PANDEMIC

_TREND_YEARS, _FEWEST_TREND_YEARS = 10, 4
#: Departures from the trend, in log rates, that leave out a year of the pandemic, or any last year.
_PANDEMIC_EXCESS, _LAST_EXCESS, _LAST_SHORTFALL = 0.04, 0.2, -0.1


class OddYear(NamedTuple):
    """A year that should not be taken for trend. A shock really happened, unlike a fault in the data."""

    year: int
    reason: str
    is_shock: bool


def observed_cells(data: xr.Dataset) -> np.ndarray:
    """Which cells ``(population, year, age)`` can be fitted."""
    values = data["exposure" if "deaths" in data else "rate"].values
    return (values > 0).reshape(-1, *values.shape[-2:])


def odd_years(data: xr.Dataset) -> list[OddYear]:
    """Years of the pandemic with many deaths, and a last year that is incomplete or catastrophic."""
    years, found = data["year"].values.tolist(), []
    for year in sorted({*PANDEMIC, years[-1]} & set(years)) if data["year_width"][0] == 1 else ():
        before = [one for one in years if one < year and one not in PANDEMIC][-_TREND_YEARS:]
        excess = _departures(data, before, year)
        limit = _PANDEMIC_EXCESS if year in PANDEMIC else _LAST_EXCESS
        if excess.max() > limit:
            cause = "in the pandemic" if year in PANDEMIC else "as in a war or an epidemic"
            text = f"Deaths in {year} were {np.expm1(excess.max()):.0%} above the earlier trend, {cause}."
            found.append(OddYear(year, text, True))
        elif year == years[-1] and np.median(excess) < _LAST_SHORTFALL:
            short = -np.expm1(np.median(excess))
            text = f"Deaths in {year} are {short:.0%} below the earlier trend, so they look incomplete."
            found.append(OddYear(year, text, False))
    return found


def _departures(data: xr.Dataset, before: list[int], year: int) -> np.ndarray:
    """For each population, the year's log standardised mortality less the trend; zero if chance explains it."""
    data = data.sel(year=[*before, year])
    seen = observed_cells(data)
    deaths = np.where(seen, observations(data).values.reshape(seen.shape), 0)
    exposure = np.where(seen, data["exposure"].values.reshape(seen.shape) if "deaths" in data else 1, 0)
    found = np.zeros(len(seen))
    for index, (died, lived) in enumerate(zip(deaths, exposure, strict=True)):
        standard = died[:-1].sum(0) / np.maximum(lived[:-1].sum(0), 1e-300)
        if "deaths" not in data:  # weigh each age as a life table would
            alive = np.exp(
                -np.cumsum(standard * np.diff(data["age"].values, append=data["age"].values[-1] + 1))
            )
            died, lived = died * alive, lived * alive
        expected = lived @ standard
        known = (expected > 0) & (died.sum(1) > 0)
        if known[-1] and known.sum() > _FEWEST_TREND_YEARS:
            times, level = data["year"].values[known] - year, np.log(died.sum(1)[known] / expected[known])
            line, covariance = np.polyfit(times[:-1], level[:-1], 1, cov=True)
            chance = 1 / expected[-1] if "deaths" in data else 0
            error = np.sqrt(covariance[1, 1] + max(chance, np.var(level[:-1] - np.polyval(line, times[:-1]))))
            found[index] = (level[-1] - line[1]) * (abs(level[-1] - line[1]) > 2.5 * error)
    return found
