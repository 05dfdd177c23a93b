"""Rates as the input of a life table: their source, their closure, and a cohort's path through them."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.closure import Closure, close, closed_groups, is_closable, mostly_filled
from mortjax.data.labels import MAX_AGE, infer_age_widths, span_label
from mortjax.data.validation import observed_rates, validate
from mortjax.errors import DataError, DataWarning

# Schedules handled at once: small enough for the cache, so memory does not grow with the draws.
_CHUNK = 512


def as_rates(source: Any) -> xr.DataArray:
    """Central death rates from a DataArray, a forecast or mortality data, with age last and its widths."""
    if isinstance(source, xr.Dataset):
        source = source["rate"] if "rate" in source else observed_rates(validate(source))
    elif not isinstance(source, xr.DataArray) and hasattr(source, "predictions"):
        source = source["predictions"]["rate"]
    if not isinstance(source, xr.DataArray) or "age" not in source.indexes or source.size == 0:
        raise DataError(
            "Expected death rates with an 'age' coordinate: a forecast, fitted_rates(fit), or mortality data."
        )
    rates = source.transpose(..., "age")
    ages = rates["age"].values
    widths = infer_age_widths(ages, rates["age_width"].values if "age_width" in rates.coords else None)
    if (broken := ages[:-1] + widths[:-1] != ages[1:]).any():
        raise DataError(f"The ages do not follow on after {ages[broken.argmax()]}. Keep every age, in order.")
    values = rates.values
    if np.fmin.reduce(values, axis=None) < 0 or np.isinf(np.fmax.reduce(values, axis=None)):
        raise DataError(
            "Death rates must be finite and not negative. If these are log rates, exponentiate them."
        )
    return rates.assign_coords(age_width=("age", widths))


def from_age(rates: xr.DataArray, age: int) -> int:
    """The position of the group that starts at ``age``."""
    ages = rates["age"].values
    if age not in ages:
        raise DataError(f"No age group starts at {age}; the groups start from {ages[0]} to {ages[-1]}.")
    return int(np.flatnonzero(ages == age)[0])


def groups(rates: xr.DataArray, closure: Closure) -> tuple[np.ndarray, np.ndarray]:
    """The lower bounds and widths of the closed table, with a warning if it extrapolates from young ages."""
    ages, widths = rates["age"].values, rates["age_width"].values
    if closure != "truncate" and not is_closable(ages, widths):
        warnings.warn(
            f"The rates end at age {span_label(ages[-1], widths[-1])}, so most deaths are extrapolated from too "
            "little. Add older ages, or pass closure='truncate' to count only the years lived up to there.",
            DataWarning,
            stacklevel=3,
        )
    elif count := mostly_filled(rates.values, ages, widths):
        warnings.warn(
            f"In {count} schedule(s) the rates are missing from an age that most people reach, so most deaths "
            "are extrapolated by Kannisto's curve, and life expectancy may be off by a year or more. "
            "Add the deaths at the oldest ages.",
            DataWarning,
            stacklevel=3,
        )
    return closed_groups(ages, widths, closure)


def closed_chunks(rates: xr.DataArray, closure: Closure) -> Iterator[tuple[slice, np.ndarray]]:
    """Closed ``(schedule, age)`` blocks of the rates, each with its rows among the flattened leading axes."""
    values, ages, widths = np.atleast_2d(rates.values), rates["age"].values, rates["age_width"].values
    count = values.size // len(ages)
    for start in range(0, count, _CHUNK):
        rows = slice(start, min(start + _CHUNK, count))
        block = values[np.unravel_index(np.arange(rows.start, rows.stop), values.shape[:-1])]
        yield rows, close(block.astype(float, copy=False), ages, widths, closure)


def labelled(values: np.ndarray, like: xr.DataArray, **coords: Any) -> xr.DataArray:
    """Give ``(schedule,)`` or ``(schedule, age)`` values the leading axes of ``like``, and ``coords``."""
    kept = {name: coord.variable for name, coord in like.coords.items() if "age" not in coord.dims}
    dims = like.dims if values.ndim == 2 else like.dims[:-1]
    return xr.DataArray(values.reshape(like.shape[:-1] + values.shape[1:]), kept | coords, dims)


def age_coords(ages: np.ndarray, widths: np.ndarray) -> Mapping[str, Any]:
    """The coordinates of an age axis."""
    return {"age": ages, "age_width": ("age", widths)}


def single_years(
    ages: np.ndarray, widths: np.ndarray, start: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Single ages from ``start`` to the end of the groups, their widths, and the group that holds each."""
    is_open = np.isinf(widths[-1])
    last = max(ages[-1], start) if is_open else ages[-1] + widths[-1] - 1
    if not ages[0] <= start <= last or start != int(start):
        raise DataError(
            f"The age {start} is not a whole age within the rates' ages, {ages[0]} to {last:.0f}."
        )
    single = np.arange(int(start), int(last) + 1)
    single_widths = np.where(is_open & (single == last), np.inf, 1.0)
    return single, single_widths, np.searchsorted(ages, single, side="right") - 1


def calendar(rates: xr.DataArray) -> tuple[int, int, int]:
    """The first year, the length of a period and the number of periods."""
    if "year" not in rates.indexes:
        raise DataError("Following people through time needs rates over a 'year' dimension.")
    years = rates["year"].values
    if "year_width" in rates.coords:
        step = int(rates["year_width"].values.flat[0])
    else:
        step = int(years[1] - years[0]) if len(years) > 1 else 1
    if (np.diff(years) != step).any():
        raise DataError("The years of the rates do not follow on. Keep every year, in order.")
    return int(years[0]), step, len(years)


def schedule(
    rates: xr.DataArray, kind: str, age: int, year: int | None, closure: Closure, span: int | None = None
) -> xr.DataArray:
    """The rates that a period or a cohort table uses; see `cohort_rates` for ``span``."""
    if kind == "cohort":
        return cohort_rates(rates, age, year, closure, span)
    if kind != "period":
        raise ValueError(f"kind must be 'period' or 'cohort', not {kind!r}.")
    if year is None:
        return rates
    if "year" not in rates.indexes or year not in rates.indexes["year"]:
        raise DataError(f"The rates have no period that starts in {year}.")
    return rates.sel(year=year)


def cohort_rates(
    rates: xr.DataArray, age: int, year: int | None, closure: Closure, span: int | None = None
) -> xr.DataArray:
    """The rate at each single age for those who turn ``age`` at the start of ``year``, over ``span`` years.

    Ages past the last group take the closure of the year in which the cohort reaches that group's end.
    """
    first, step, periods = calendar(rates)
    year = first if year is None else year
    if year < first:
        raise DataError(f"The rates start in {first}, after {year}.")
    ages, widths = rates["age"].values, rates["age_width"].values
    end = ages[-1] + widths[-1]
    is_beyond = end <= age <= MAX_AGE and closure != "truncate"  # as a fund's oldest members may be
    single, _, group = (part[:span] for part in single_years(ages, widths, end - 1 if is_beyond else age))
    period = (year - first + np.arange(len(single))) // step
    if period[-1] >= periods:
        raise DataError(
            f"Those aged {age} in {year} reach age {single[-1]} in {year + len(single) - 1}, but the rates "
            f"end in {first + periods * step - 1}. Forecast with horizon={period[-1] + 1} or more, "
            "or use kind='period'."
        )
    rates = rates.transpose(..., "year", "age")
    final = rates.isel(year=period[-1], drop=True)
    path_ages, path_widths, path_group = (
        part[:span] for part in single_years(*closed_groups(ages, widths, closure), age)
    )
    path = np.empty((final.size // len(ages), len(path_ages)))
    path[:, : len(single)] = rates.values[..., period, group].reshape(len(path), -1)
    if len(path_ages) > (known := 0 if is_beyond else len(single)):
        for rows, closed in closed_chunks(final, closure):
            path[rows, known:] = closed[:, path_group[known:]]
    return labelled(path, final, **age_coords(path_ages, path_widths), year=year)


def warn_if_missing(values: np.ndarray, what: str) -> None:
    """Say so when missing rates have left results missing."""
    if count := int(np.isnan(values).sum()):
        warnings.warn(
            f"{count} {what} came out as NaN, because rates are missing. "
            "A model's fitted_rates fill such cells.",
            DataWarning,
            stacklevel=3,
        )
