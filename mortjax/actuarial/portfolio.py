"""Individual lives, simulated through the Lexis diagram."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mortjax.actuarial import lexis
from mortjax.errors import DataError
from mortjax.lifetables.closure import Closure
from mortjax.modelling.checks import check_count

Birthdays = ArrayLike | Callable[[np.random.Generator, int], ArrayLike] | None
_LIVES_AT_ONCE = 1 << 16


def simulate_portfolio(
    rates: Any, ages: ArrayLike, birthdays: Birthdays = None, *, closure: Closure = "kannisto", seed: int = 0
) -> xr.Dataset:
    """Simulate each life in a portfolio under each scenario, and count deaths and exposure.

    Only the totals by year and age are kept, so memory does not grow with lives times scenarios.

    Parameters
    ----------
    rates, closure
        As in `life_table`, over ``year``. Each draw of the rates is one scenario; with several populations,
        the whole portfolio is run under each.
    ages
        ``(lives,)`` ages last birthday on 1 January of the first year.
    birthdays
        The part of the year, from 0 to 1, that passes before each birthday: one number, or ``(lives,)`` with
        NaN where unknown. Unknown birthdays are uniform, and drawn anew in each scenario. For another
        distribution pass a function ``(rng, size)`` that draws them.
    seed
        For the draws.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure`` (person-years) by the age at the time, and ``survivors`` by age on
        31 December, over the scenarios, single years and the single ages of the closed table.
    """
    check_count("seed", seed, least=0)
    rates = lexis.scenario_rates(rates)
    table_ages = lexis.lifetime_grid(rates, closure).single_ages
    ages = np.asarray(ages, dtype=float)
    if (
        ages.ndim != 1
        or not ages.size
        or not ((ages >= table_ages[0]) & (ages < 150) & (ages == ages.round())).all()
    ):
        raise DataError(f"ages must list each life's age last birthday, in whole years from {table_ages[0]}.")
    if not callable(birthdays):
        birthdays = np.asarray(birthdays, dtype=float)
        if birthdays.shape not in ((), ages.shape):
            raise DataError(f"There are {len(ages)} ages but birthdays has shape {birthdays.shape}.")
        birthdays = np.broadcast_to(birthdays, ages.shape)
    cohorts = np.minimum(ages - table_ages[0], len(table_ages) - 1).astype(np.intp)

    scenarios = np.stack(list(lexis.yearly_rates(rates, closure)), axis=1)
    counts = np.zeros((3, *scenarios.shape))
    for index, scenario in enumerate(scenarios):
        rng = np.random.default_rng([seed, index])
        for start in range(0, len(cohorts), _LIVES_AT_ONCE):
            block = slice(start, start + _LIVES_AT_ONCE)
            given = birthdays(rng, len(cohorts[block])) if callable(birthdays) else birthdays[block]
            counts[:, index] += _live(rng, scenario, cohorts[block], _filled(rng, given, len(cohorts[block])))
    names = ("deaths", "exposure", "survivors")
    return lexis.by_scenario(dict(zip(names, counts, strict=True)), rates, table_ages)


def _filled(rng: np.random.Generator, birthdays: ArrayLike, size: int) -> np.ndarray:
    given = np.asarray(birthdays, dtype=float)
    if ((given < 0) | (given > 1)).any():
        raise DataError("birthdays are fractions of the year, from 0 to 1; 2 July is about 0.5.")
    return np.where(np.isnan(given), rng.random(size), given)


def _live(
    rng: np.random.Generator, rates: np.ndarray, cohort: np.ndarray, birthday: np.ndarray
) -> np.ndarray:
    """Deaths, exposure and survivors, (3, year, age). A life ends when its hazard sums to an Exp(1) draw."""
    years, ages = rates.shape
    year = np.arange(years + 1)
    # (cohort, year) tables. The extra last year collects those who outlive the rates.
    young = np.minimum(np.arange(ages)[:, None] + year, ages - 1)
    old = np.minimum(young + 1, ages - 1)
    padded = np.vstack([rates, np.ones(ages)])
    before, after = padded[year, young], padded[year, old]
    summed_before, summed_after = ((np.cumsum(m, axis=1) - m).ravel() for m in (before, after))

    def hazard_until(cell: np.ndarray) -> np.ndarray:
        return birthday * summed_before[cell] + (1 - birthday) * summed_after[cell]

    allowance = rng.standard_exponential(len(cohort))
    cell = cohort * (years + 1)
    limit = cell + years
    for bit in reversed(range(years.bit_length())):  # bisect for the year of death
        further = np.minimum(cell + (1 << bit), limit)
        cell = np.where(hazard_until(further) <= allowance, further, cell)

    left, first, second = allowance - hazard_until(cell), before.ravel()[cell], after.ravel()[cell]
    early = left < birthday * first
    with np.errstate(divide="ignore", invalid="ignore"):
        time_before = np.where(early, left / first, birthday)
        time_after = np.where(early, 0, (left - birthday * first) / second)

    def total(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(cell, weights, young.size).reshape(young.shape)

    def outliving(weights: np.ndarray | None) -> np.ndarray:
        ending = total(weights)
        return np.cumsum(ending[:, ::-1], axis=1)[:, ::-1] - ending

    def at(age: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount((year * ages + age).ravel(), values.ravel(), padded.size).reshape(padded.shape)[
            :-1
        ]

    deaths = at(young, total(early)) + at(old, total(~early))
    exposure = at(young, total(time_before) + outliving(birthday))
    exposure += at(old, total(time_after) + outliving(1 - birthday))
    return np.array([deaths, exposure, at(old, outliving(None))])
