"""What a calendar year holds for someone of a given age on 1 January (Andersson and Lindholm, section 5)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import exprel

from mortjax.actuarial import schedules
from mortjax.data.plausibility import check_number
from mortjax.errors import DataError
from mortjax.lifetables.closure import Closure
from mortjax.lifetables.table import Grid, single_age_table
from mortjax.modelling.checks import check_count

_OUTCOMES = ("dies_before_birthday", "dies_after_birthday", "survives")


def lexis_probabilities(
    rates: Any, birthday: float | None = None, *, closure: Closure = "kannisto"
) -> xr.Dataset:
    """Give the chances of dying before the birthday, dying after it, and surviving the calendar year.

    Parameters
    ----------
    rates, closure
        As in `life_table`. The closure gives the rate that follows the last age.
    birthday
        The part of the year that passes before the birthday, from 0 to 1. By default birthdays are uniform.

    Returns
    -------
    xarray.Dataset
        ``dies_before_birthday``, ``dies_after_birthday`` and ``survives``, which sum to one, by single
        years of age on 1 January and over the rates' other dimensions.
    """
    _check_birthday(birthday)
    rates = schedules.as_rates(rates)
    grid = lifetime_grid(rates, closure)
    ages = np.arange(grid.ages[0], grid.last_given + 1)
    following = np.minimum(np.arange(len(ages)) + 1, len(grid.single_ages) - 1)
    chances = np.empty((3, rates.size // rates.sizes["age"], len(ages)))
    for rows, block in schedules.blocks(rates):
        table = single_age_table(block, grid)
        chances[:, rows] = _outcomes(table[:, : len(ages)], table[:, following], birthday)
    schedules.warn_if_missing(chances[-1], "probabilities")
    coords = schedules.single_age_coords(ages, np.isinf(grid.widths[-1]))
    return xr.Dataset(
        {name: schedules.labelled(chances[i], rates, **coords) for i, name in enumerate(_OUTCOMES)}
    )


def project_population(
    rates: Any,
    alive: xr.DataArray | ArrayLike,
    *,
    births: ArrayLike = 0,
    birthday: float | None = None,
    sample: bool = True,
    closure: Closure = "kannisto",
    seed: int = 0,
) -> xr.Dataset:
    """Project the deaths and survivors of a population without migration.

    Parameters
    ----------
    rates, closure
        As in `life_table`, over ``year``. Each draw of the rates is one scenario.
    alive
        The number at each single age on 1 January of the first year: an array that starts at the rates'
        first age, or a DataArray with an ``age`` coordinate, and perhaps ``population``.
    births
        Births in every year, or in each.
    birthday
        The part of the year that passes before every birthday and birth: 0.5 for mid-year. By default they are
        spread evenly.
    sample
        Whether to draw the numbers of deaths, or give their expectations in each scenario.
    seed
        For the draws.

    Returns
    -------
    xarray.Dataset
        ``deaths`` by age at death and ``survivors`` by age on 31 December, over the scenarios, single years
        and the single ages of the closed table.
    """
    check_count("seed", seed, least=0)
    _check_birthday(birthday)
    rates = scenario_rates(rates)
    ages = lifetime_grid(rates, closure).single_ages
    years = schedules.single_years(rates)
    start = _by_age(alive, ages, rates)
    if np.ndim(births) and np.shape(births) != years.shape:
        raise DataError(f"births must be one number, or one for each of the {len(years)} years.")
    newborn = np.broadcast_to(np.asarray(births, dtype=float), len(years))
    for name, counts in (("alive", start), ("births", newborn)):
        if not (np.isfinite(counts) & (counts >= 0)).all() or (sample and (counts % 1).any()):
            raise DataError(f"{name} must hold whole numbers from zero up. For fractions, pass sample=False.")
    if newborn.any() and ages[0] != 0:
        raise DataError(f"Births need rates from age 0, but these start at {ages[0]}.")

    rng = np.random.default_rng(seed)

    def dying(count: Any, chance: np.ndarray) -> np.ndarray:
        chance = np.clip(chance, 0, 1)
        return rng.binomial(np.asarray(count, dtype=np.int64), chance) if sample else count * chance

    deaths, survivors = np.zeros((2, len(start), len(years), len(ages)))
    living = start
    for t, m in enumerate(yearly_rates(rates, closure)):
        before, after, survives = _outcomes(m, np.column_stack([m[:, 1:], m[:, -1]]), birthday)
        early = dying(living, before)
        # Where a table ends in q = 1, nobody reaches the birthday.
        late = dying(living - early, after / np.maximum(after + survives, 1e-300))
        deaths[:, t], survivors[:, t] = early + _one_year_older(late), _one_year_older(living - early - late)
        # The newborn are at risk for the part of the year that follows their birth.
        infants = dying(
            newborn[t], _outcomes(m[:, 0], m[:, 0], None if birthday is None else 1 - birthday)[0]
        )
        deaths[:, t, 0] += infants
        survivors[:, t, 0] += newborn[t] - infants
        living = survivors[:, t]
    return by_scenario({"deaths": deaths, "survivors": survivors}, rates, ages)


def scenario_rates(source: Any) -> xr.DataArray:
    """Rates as ``(..., year, age)``."""
    rates = schedules.as_rates(source)
    schedules.calendar(rates)
    return rates.transpose(..., "year", "age")


def lifetime_grid(rates: xr.DataArray, closure: Closure) -> Grid:
    """A grid that leaves nobody without a rate. A population's open group stays one group, with its own rate."""
    grid = schedules.grid_of(rates, closure)
    if np.isinf(grid.groups[1][-1]) or grid.ends:
        return grid._replace(closure="constant") if grid.spreads_open_group else grid
    raise ValueError("People outlive a truncated table. Use closure='kannisto' or 'constant'.")


def yearly_rates(rates: xr.DataArray, closure: Closure) -> Iterator[np.ndarray]:
    """Closed ``(scenario, single age)`` rates for each calendar year in turn."""
    _, step, periods = schedules.calendar(rates)
    grid = lifetime_grid(rates, closure)
    for period in range(periods):
        closed = schedules.by_single_ages(rates.isel(year=period), grid).values
        if np.isnan(closed).any():
            raise DataError(f"Rates are missing in {rates['year'].values[period]}. Use a model's rates.")
        yield from [closed.reshape(-1, closed.shape[-1])] * step


def by_scenario(counts: dict[str, np.ndarray], rates: xr.DataArray, ages: np.ndarray) -> xr.Dataset:
    """Label ``(scenario, year, age)`` counts with the rates' leading dimensions."""
    years = schedules.single_years(rates)
    coords = {name: c.variable for name, c in rates.coords.items() if not {"year", "age"} & set(c.dims)}
    return xr.Dataset(
        {name: (rates.dims, x.reshape(rates.shape[:-2] + x.shape[1:])) for name, x in counts.items()},
        {
            **coords,
            **schedules.single_age_coords(ages, is_open=True),
            "year": years,
            "year_width": ("year", np.ones_like(years)),
        },
    )


def _check_birthday(birthday: float | None) -> None:
    if birthday is not None:
        check_number("birthday", birthday, 0.5)
        if not 0 <= birthday <= 1:
            raise ValueError(f"birthday is a fraction of the year, from 0 to 1, not {birthday}.")


def _outcomes(now: np.ndarray, then: np.ndarray, birthday: float | None) -> tuple[np.ndarray, ...]:
    """The three chances, given the rates before and after the birthday."""
    if birthday is not None:
        reaches, later = np.exp(-birthday * now), (1 - birthday) * then
        return -np.expm1(-birthday * now), -reaches * np.expm1(-later), reaches * np.exp(-later)
    low, high = np.minimum(now, then), np.maximum(now, then)
    survives = np.exp(-low) * exprel(low - high)
    return now * _second_difference(np.zeros_like(now), now), then * _second_difference(low, high), survives


def _second_difference(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The divided difference of exp at (0, -low, -high), by its series where subtraction would cancel."""
    small = high < 0.02
    series, symmetric, power, factor = 0.5, 1.0, 1.0, 0.5
    for k in range(1, 8):
        power = power * low
        symmetric, factor = symmetric * high + power, -factor / (k + 2)
        series = series + factor * symmetric
    direct = (exprel(-low) - np.exp(-low) * exprel(low - high)) / np.where(small, 1, high)
    return np.where(small, series, direct)


def _one_year_older(counts: np.ndarray) -> np.ndarray:
    older = np.zeros_like(counts)
    older[:, 1:] = counts[:, :-1]
    older[:, -1] += counts[:, -1]
    return older


def _by_age(alive: Any, ages: np.ndarray, rates: xr.DataArray) -> np.ndarray:
    """The starting population as ``(scenario, age)``."""
    if not isinstance(alive, xr.DataArray):
        if hasattr(alive, "to_xarray"):
            alive = alive.rename_axis("age").to_xarray()
        elif np.ndim(alive) == 1:
            alive = xr.DataArray(np.asarray(alive), {"age": ages[0] + np.arange(len(alive))})
    if (
        not isinstance(alive, xr.DataArray)
        or "age" not in alive.indexes
        or set(alive.dims) - set(rates.dims[:-2]) - {"age"}
    ):
        raise DataError("alive must be one number for each age (and population), on the first 1 January.")
    if "age_width" in alive.coords and (np.isfinite(alive["age_width"]) & (alive["age_width"] > 1)).any():
        raise DataError("alive must be by single years of age, not by groups.")
    if not all(index.is_unique for index in alive.indexes.values()):
        raise DataError("alive gives an age or a population twice. Add those numbers up.")
    if not np.isin(alive["age"], ages).all():
        raise DataError(f"alive has ages outside {ages[0]} to {ages[-1]}+, which the rates cover.")
    if "population" in alive.indexes:
        if lacking := set(rates["population"].values.tolist()) - set(alive.indexes["population"]):
            raise DataError(
                f"alive lacks the population {lacking.pop()!r}. Add it, or select from the rates."
            )
        alive = alive.sel(population=rates["population"].values)
    sizes = dict(zip(rates.dims[:-2], rates.shape, strict=False)) | {"age": len(ages)}
    return (
        alive.reindex(age=ages, fill_value=0)
        .variable.set_dims(sizes)
        .values.reshape(-1, len(ages))
        .astype(float)
    )
