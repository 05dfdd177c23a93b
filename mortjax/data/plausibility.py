"""Numbers that can be right, but are far more likely to be in the wrong unit."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.validation import observed_rates
from mortjax.errors import SlipWarning, warn

_SCHEDULES_JUDGED = 500
#: Insured lives have about 0.6 of the lowest national mortality of their day, and exposure in months gives under 0.3.
_LOWEST_RATIO, _FEWEST_EXPECTED = 0.35, 50
_FIRST_YEAR = 1700  # smaller labels only count the years
_HIGHEST_YEARLY_RATE = 0.15
_LONGEST_SPAN = 150  # years


def warn_of_units(data: xr.Dataset) -> None:
    """Warn if the death rates of validated data are higher or lower than any population's."""
    years, ages = (data.variables[name].values for name in ("year", "age"))
    warn_of_high_rates(observed_rates(data).values, ages)
    lowest = _lowest_rates(years, ages)
    if "deaths" in data:
        deaths, exposure = (data.variables[name].values for name in ("deaths", "exposure"))
    else:  # each rate counts as if ten deaths were due
        exposure = np.divide(10, lowest, out=np.zeros_like(lowest), where=lowest > 0)
        deaths = data["rate"].values * exposure
    known = (lowest > 0) & ~np.isnan(deaths + exposure)
    died, due = (
        np.atleast_1d(cells.sum((-2, -1), where=known)) for cells in (deaths, exposure * lowest * known)
    )
    low = (due > _FEWEST_EXPECTED) & (died > 0) & (died + 2 * np.sqrt(died) < _LOWEST_RATIO * due)
    if low.any():
        first = low.argmax()
        where = in_population(data, first)
        _warn(
            f"Death rates from age 40{where} are {died[first] / due[first]:.0%} of the lowest that any country "
            "had at the time. Exposure must be in person-years: divide months by 12, or days by 365.25. If it is, "
            "deaths may be missing."
        )


def in_population(data: xr.Dataset, index: int | np.integer = 0) -> str:
    """Words such as `` in SWE`` for a message, or none if the data have no axis of populations."""
    return f" in {data['population'].values[index]}" if "population" in data.dims else ""


def _lowest_rates(years: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """About the lowest national rates ``(year, age)`` from age 40 to 99, and zero at other ages."""
    in_2020 = np.where((ages >= 40) & (ages < 100), 0.003 * np.exp(0.105 * (ages - 60)), 0)
    earlier = np.where(years < _FIRST_YEAR, 0, 2020 - np.maximum(years, 1930))
    return in_2020 * np.exp(0.014 * earlier[:, None])


def warn_of_high_rates(rates: np.ndarray, ages: np.ndarray) -> None:
    """Warn if many of ``rates (..., age)`` exceed any that were ever seen outside a catastrophe."""
    rates = np.atleast_2d(rates)
    count = rates.size // len(ages)
    rows = np.linspace(0, count - 1, min(count, _SCHEDULES_JUDGED)).astype(int)
    some = rates[np.unravel_index(rows, rates.shape[:-1])]
    highest = np.select([ages < 5, ages < 50, ages < 90], [1, 0.1, 1], 3)
    # In a small fund, most cells have no death, and each of the others has a wild rate.
    if (some > highest).sum() > max((some > 0).sum() / 3, (some >= 0).sum() / 5):
        _warn(
            f"Many of these death rates are too high to be human; the median is {np.nanmedian(some):.3g}. Rates "
            "must be deaths per person-year, so divide rates per 1,000 by 1,000, and percentages by 100."
        )


def warn_of_percentage(name: str, rates: Any, highest: float = _HIGHEST_YEARLY_RATE) -> None:
    """Warn of a yearly rate, such as of interest, so large that it was probably meant as a percentage."""
    values = np.ravel(rates)
    if values.size and abs(largest := values[np.abs(values).argmax()]) > highest:
        _warn(
            f"{name}={largest:g} means {100 * largest:g}% a year. If you meant {largest:g}%, "
            f"pass {largest / 100:g}."
        )


def warn_of_long_span(name: str, years: float, longest: float = _LONGEST_SPAN) -> None:
    """Warn of a number of years so large that it was probably meant as a calendar year, an age or months."""
    if years > longest:
        _warn(f"{name}={years:g} is a number of years, not a calendar year, an age or a number of months.")


def warn_of_other_sex(own: xr.Dataset | xr.DataArray, data: xr.Dataset, what: str) -> None:
    """Warn if ``data`` are of another sex than ``own``, which ``what`` names and has the same populations."""
    if "sex" in own.coords and "sex" in data.coords:
        pairs = np.broadcast(own["sex"].values, data["sex"].values)
        if pair := next((pair for pair in pairs if pair[0] != pair[1]), None):
            _warn(f"{what} is {pair[0]}, but data= is {pair[1]}. Select the same sex from both.")


def check_level(level: Any, example: float = 0.95) -> None:
    """Refuse a probability for an interval that is not one, and warn of one that looks like its complement."""
    check_number("level", level, example)
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as {example}, not {level!r}.")
    if level <= 0.1:
        _warn(f"level={level:g} is the probability that is covered. You may have meant {1 - level:g}.")


def check_number(name: str, value: Any, example: Any) -> None:
    """Refuse a list, text or NaN where one number is needed."""
    if not (isinstance(value, Real) or (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf")):
        several = " For several, make one call for each." * bool(np.ndim(value))
        raise ValueError(f"{name} must be one number, such as {example}, not {value!r}.{several}")
    if not np.isfinite(value):
        raise ValueError(f"{name} must be a finite number, such as {example}, not {value!r}.")


def _warn(message: str) -> None:
    warn(message, SlipWarning, stacklevel=4)
