"""Labelled rates as the input of `mortjax.lifetables`: their source, their grid and their calendar."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.labels import infer_age_widths, span_label
from mortjax.data.plausibility import check_number, warn_of_high_rates, warn_of_units
from mortjax.data.validation import is_force, observed_rates, validate
from mortjax.errors import DataError, DataWarning, warn
from mortjax.lifetables.closure import Closure, is_closable, mostly_filled
from mortjax.lifetables.forces import CERTAIN_DEATH, is_certain
from mortjax.lifetables.kannisto import OLD_AGE
from mortjax.lifetables.table import Grid, single_age_table

#: The coordinate of rates in which every q has been lowered by that share, as the closure's then must be.
SHOCK = "longevity_shock"
#: Schedules handled at once: small enough for the cache, so memory does not grow with the draws.
CHUNK = 512


def as_rates(source: Any) -> xr.DataArray:
    """Central death rates from a DataArray, a forecast or mortality data, with age last and its widths."""
    judged = not isinstance(source, xr.DataArray)  # a forecast has checks of its own
    if isinstance(source, xr.Dataset) and "rate" in source:
        source, judged = source["rate"], False
    elif isinstance(source, xr.Dataset):
        warn_of_units(data := validate(source))
        source = observed_rates(data)
    elif judged and hasattr(source, "predictions"):
        source = source["predictions"]["rate"]
    if not isinstance(source, xr.DataArray) or "age" not in source.indexes or source.size == 0:
        raise DataError(
            "Expected death rates with an 'age' coordinate: a forecast, fitted_rates(fit), or mortality data."
        )
    rates = source.transpose(..., "age")
    ages = _numbers(rates, "age")
    widths = infer_age_widths(ages, rates["age_width"].values if "age_width" in rates.coords else None)
    if (broken := (ages[:-1] + widths[:-1] != ages[1:]) | (widths[:-1] < 1)).any():
        raise DataError(f"The ages do not follow on after {ages[broken.argmax()]}. Keep every age, in order.")
    values = rates.values
    if np.fmin.reduce(values, axis=None) < 0 or np.isinf(np.fmax.reduce(values, axis=None)):
        raise DataError(
            "Death rates must be finite and not negative. If these are log rates, exponentiate them."
        )
    if not judged and not is_force(rates):
        warn_of_high_rates(values, ages)
    if "final_age" in rates.coords:
        ended = rates.isnull() & (rates["age"] >= rates["final_age"]) & rates.notnull().any("age")
        rates = rates.copy(data=np.where(ended.transpose(*rates.dims), CERTAIN_DEATH, values))
        rates = rates.drop_vars("final_age")
    return rates.assign_coords(age_width=("age", widths))


def _numbers(rates: xr.DataArray, dim: str) -> np.ndarray:
    labels = rates[dim].values
    if not isinstance(labels[0], Real):
        raise DataError(f"The {dim}s of the rates must be whole numbers, not {labels[0]!r}. Convert them.")
    return labels


def from_age(rates: xr.DataArray, age: int) -> int:
    """The position of the group that starts at ``age``."""
    ages = rates["age"].values
    if age not in ages:
        raise DataError(f"No age group starts at {age}; the groups start from {ages[0]} to {ages[-1]}.")
    return int(np.flatnonzero(ages == age)[0])


def grid_of(rates: xr.DataArray, closure: Closure) -> Grid:
    """How the table of these rates is made."""
    return Grid(
        rates["age"].values.astype(int),
        rates["age_width"].values,
        closure,
        force=is_force(rates),
        ends=bool(is_certain(rates.values[..., -1]).all()),
        shock=float(rates.coords.get(SHOCK, 0)),
    )


def checked_grid(rates: xr.DataArray, closure: Closure, by_single_ages: bool = True) -> Grid:
    """`grid_of`, with a warning if much of the table is guessed."""
    grid = grid_of(rates, closure)
    last = span_label(grid.ages[-1], grid.widths[-1])
    # A curve fitted to younger ages alone puts life expectancy at 65 a year or more too high.
    is_short = closure == "kannisto" and grid.ages[-1] + grid.widths[-1] < OLD_AGE
    if closure != "truncate" and not grid.ends and (is_short or not is_closable(grid.ages, grid.widths)):
        problem = (
            f"The rates end at age {last}, so most deaths are extrapolated from too little. Add older ages, "
            "or pass closure='truncate' to count only the years lived up to there."
        )
    elif count := mostly_filled(rates.values, grid.ages, grid.widths):
        problem = (
            f"In {count} schedule(s) the rates are missing from an age that most people reach, so most deaths "
            "are extrapolated by Kannisto's curve, and life expectancy may be off by a year or more. "
            "Add the deaths at the oldest ages."
        )
    elif by_single_ages and grid.spreads_open_group and grid.ages[-1] < OLD_AGE:
        problem = (
            f"The rates end in the open group {last}, whose rate depends on the population's age structure, so "
            "values at those ages may be a tenth too high. Use data that are split up to 85 or more."
        )
    else:
        return grid
    warn(problem, DataWarning, stacklevel=4)
    return grid


def chunks(values: np.ndarray, axes: int, size: int) -> Iterator[tuple[slice, tuple[Any, ...]]]:
    """Rows of ``values[None]``, flattened but for the last ``axes``, each block as a slice and as an index."""
    shape = (1, *values.shape[: values.ndim - axes])
    count = int(np.prod(shape))
    for start in range(0, count, size):
        rows = slice(start, min(start + size, count))
        yield rows, np.unravel_index(np.arange(rows.start, rows.stop), shape)


def block(values: np.ndarray, rows: slice) -> np.ndarray:
    """Those ``rows`` of ``values (..., age)`` with its leading axes flattened, without copying the rest."""
    if values.flags.c_contiguous:
        return values.reshape(-1, values.shape[-1])[rows]
    index = np.arange(*rows.indices(values.size // values.shape[-1]))
    return values[None][np.unravel_index(index, (1, *values.shape[:-1]))]


def blocks(rates: xr.DataArray) -> Iterator[tuple[slice, np.ndarray]]:
    """``(schedule, age)`` blocks of the rates, each with its rows among the flattened leading axes."""
    values, count = rates.values, rates.size // rates.shape[-1]
    for start in range(0, count, CHUNK):
        rows = slice(start, min(start + CHUNK, count))
        yield rows, block(values, rows).astype(float)


def by_single_ages(rates: xr.DataArray, grid: Grid) -> xr.DataArray:
    """The whole closed table, whose last age is open."""
    ages = grid.single_ages
    table = np.empty((rates.size // rates.sizes["age"], len(ages)))
    for rows, some in blocks(rates):
        table[rows] = single_age_table(some, grid)
    return labelled(table, rates, **single_age_coords(ages, is_open=not is_certain(table[:, -1]).all()))


def labelled(values: np.ndarray, like: xr.DataArray, **coords: Any) -> xr.DataArray:
    """Give ``(schedule,)`` or ``(schedule, age)`` values the leading axes of ``like``, and ``coords``."""
    kept = {name: c.variable for name, c in like.coords.items() if "age" not in c.dims and name != SHOCK}
    dims = like.dims if values.ndim == 2 else like.dims[:-1]
    return xr.DataArray(values.reshape(like.shape[:-1] + values.shape[1:]), kept | coords, dims)


def age_coords(ages: np.ndarray, widths: np.ndarray) -> Mapping[str, Any]:
    """The coordinates of an age axis."""
    return {"age": ages, "age_width": ("age", widths)}


def single_age_coords(ages: np.ndarray, is_open: bool) -> Mapping[str, Any]:
    """Those of single ages, the last of which may be open."""
    return age_coords(ages, np.where(is_open & (ages == ages[-1]), np.inf, 1.0))


def calendar(rates: xr.DataArray) -> tuple[int, int, int]:
    """The first year, the length of a period and the number of periods."""
    if "year" not in rates.indexes:
        raise DataError("Following people through time needs rates over a 'year' dimension.")
    years = _numbers(rates, "year")
    if "year_width" in rates.coords:
        step = int(rates["year_width"].values.flat[0])
    else:
        step = int(years[1] - years[0]) if len(years) > 1 else 1
    if step < 1 or (np.diff(years) != step).any():
        raise DataError("The years of the rates do not follow on. Keep every year, in order.")
    return int(years[0]), step, len(years)


def single_years(rates: xr.DataArray) -> np.ndarray:
    """Every calendar year that the rates' periods cover."""
    first, step, periods = calendar(rates)
    return first + np.arange(step * periods)


def whole_year(year: Any) -> int:
    """The argument ``year``, checked."""
    check_number("year", year, 2025)
    if year % 1:
        raise ValueError(
            f"year must be a whole calendar year, such as {int(year)}, not {year!r}: values are on 1 January. "
            "mortjax.value takes any date."
        )
    return int(year)


def of_period(rates: xr.DataArray, year: int | None) -> xr.DataArray:
    """The rates of the period that starts in ``year``; or all of them."""
    if year is None:
        return rates
    if "year" not in rates.indexes or whole_year(year) not in rates.indexes["year"]:
        raise DataError(f"The rates have no period that starts in {year}.")
    return rates.sel(year=whole_year(year))


def warn_if_missing(values: np.ndarray, what: str) -> None:
    """Say so when missing rates have left results missing."""
    if count := int(np.isnan(values).sum()):
        warn(
            f"{count} {what} came out as NaN, because rates are missing. "
            "A model's fitted_rates fill such cells.",
            DataWarning,
            stacklevel=3,
        )
