"""Improvements of any kind as factors on a base year's probabilities of dying."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mortjax.actuarial.tables import DRAWS, Source, Table, as_table, log_q, own_population, sex_of
from mortjax.data.plausibility import warn_of_percentage
from mortjax.errors import DataError, DataWarning, SlipWarning
from mortjax.lifetables.closure import Closure
from mortjax.results.groups import group, group_names
from mortjax.results.stored import fitted_rates

_HIGHEST_LIKELY = 0.05
_GREAT_AGE = 90
_FITTED_DRAWS = 200
_YEARS_AVERAGED = 5


def log_factors(
    improvements: Any, name: str, sex: str | None, years: np.ndarray, ages: np.ndarray, closure: Closure
) -> np.ndarray:
    """The log of each q over that in the first of ``years``, ``(draw, year, age)``, for one population."""
    if improvements is None or isinstance(improvements, Real):
        improvements = xr.DataArray([float(improvements or 0)], {"age": ages[:1]})
        warn_of_percentage("improvements", improvements.values, _HIGHEST_LIKELY)
    if isinstance(improvements, xr.DataArray):
        if _is_scale(improvements):
            return _of_scale(_chosen(improvements, name, sex), years, ages)
    elif not isinstance(improvements, xr.Dataset) and not hasattr(improvements, "predictions"):
        cure = " Make one basis for each sex." * isinstance(improvements, Mapping)
        raise TypeError(
            "improvements must be a yearly rate such as 0.015, a scale from read_scale, or the result of forecast "
            f"or converge, not this {type(improvements).__name__}.{cure}"
        )
    logs = projected(improvements, name, sex, years, ages, closure)
    return logs - logs[:, :1]


def _is_scale(values: xr.DataArray) -> bool:
    """Whether an array holds improvements, and not death rates. Arithmetic may keep or lose the name that tells."""
    is_scale = values.name == "improvement" or (values.name != "rate" and "draw" not in values.dims)
    if "age" not in values.indexes or values["age"].dtype.kind not in "iuf" or values.name == "improvement":
        return is_scale
    oldest = values.isel(age=values["age"].values.argmax())
    # Death rates climb far above any improvement at the oldest ages.
    if is_scale and oldest.mean() > max(_HIGHEST_LIKELY, 2 * float(values.median())):
        taken, meant, name = "yearly improvements", "death rates", "rate"
    elif not is_scale and oldest["age"] >= _GREAT_AGE and oldest.mean() < _HIGHEST_LIKELY:
        taken, meant, name = "death rates", "yearly improvements", "improvement"
    else:
        return is_scale
    warnings.warn(
        f"The array in improvements= is taken as {taken}, but looks like {meant}. If so, pass it with "
        f".rename({name!r}).",
        SlipWarning,
        stacklevel=4,
    )
    return is_scale


def _chosen(values: xr.DataArray, name: str, sex: str | None) -> xr.DataArray:
    own = own_population(values, name, sex)
    if sex and sex_of(own) not in (None, sex):
        warnings.warn(
            f"The table is {sex}, but its improvements are {sex_of(own)}. Give those of its own sex, or of both.",
            SlipWarning,
            stacklevel=5,
        )
    return own


def _of_scale(scale: xr.DataArray, years: np.ndarray, ages: np.ndarray) -> np.ndarray:
    if "age" not in scale.indexes or set(scale.dims) - {"chain", "draw", "year", "age"}:
        raise DataError(f"A scale is by age, or by year and age, and this has the dimensions {scale.dims}.")
    if "year" in scale.dims:
        _warn_if_late(int(scale["year"].min()) - 1, years[0])
    for dim, wanted in (("year", years[1:]), ("age", ages)):
        scale = scale.sortby(dim) if dim in scale.dims else scale.expand_dims({dim: [0]})
        scale = scale.isel({dim: np.maximum(np.searchsorted(scale[dim], wanted, side="right") - 1, 0)})
    falls = scale.transpose(*DRAWS, "year", "age", missing_dims="ignore").values.reshape(
        -1, len(years) - 1, len(ages)
    )
    if not (np.abs(falls) < 1).all():
        raise DataError(
            "Improvements must be yearly shares between -1 and 1, with none missing; 1.5% is 0.015."
        )
    if falls.size and np.ptp(falls):
        warn_of_percentage("improvements", round(float(np.median(falls)), 4), _HIGHEST_LIKELY)
    return np.pad(np.cumsum(np.log1p(-falls), axis=1), ((0, 0), (1, 0), (0, 0)))


def projected(
    forecast: Any,
    name: str,
    sex: str | None,
    years: np.ndarray,
    ages: np.ndarray,
    closure: Closure = "kannisto",
) -> np.ndarray:
    """A forecast's log q ``(draw, year, age)``, after its fitted years and carried on past its last."""
    source = Source.of(_chosen(as_table(forecast), name, sex), closure)
    if source.is_fixed:
        raise DataError("Improvements need rates for two years or more. Forecast with a longer horizon=.")
    logs, first = log_q(np.concatenate(list(source.blocks()))), int(source.years[0])
    centre = logs.mean(0)
    # One year's change in the mean of some draws is partly chance. Rates change only from period to period.
    step = len(centre) // source.rates.sizes["year"]
    span = step if source.draws == 1 else min(step * -(-_YEARS_AVERAGED // step), len(centre) - step)
    last_fall = (centre[-1] - centre[-1 - span]) / span + (logs[:, -1] - centre[-1]) / len(centre)
    later = logs[:, -1:] + np.arange(1, years[-1] - source.years[-1] + 1)[:, None] * last_fall[:, None]

    earlier = _history(forecast, name, sex, source) if years[0] < first else centre[:0]
    if len(earlier) and group(forecast, "predictions").attrs.get("jump_off", "fitted") != "fitted":
        # The gap between the fitted rates and those of the jump-off is no improvement.
        earlier = earlier - earlier[-1] + centre[0] - step * (centre[span] - centre[0]) / span
    start = first - len(earlier)
    _warn_if_late(start - (not len(earlier)), years[0])
    known = np.concatenate([earlier, centre])
    before = known[0] - np.arange(start - years[0], 0, -1)[:, None] * (known[span] - known[0]) / span
    past = np.concatenate([before, earlier])
    whole = np.concatenate([np.broadcast_to(past, (len(logs), *past.shape)), logs, later], axis=1)
    # Where a table ends in q = 1, older ages improve as the last one before that does.
    oldest = source.oldest - source.grid.ends
    found = Table(whole, first - len(past), source.grid.ages[0]).at(years, np.minimum(ages, oldest))
    if np.isnan(found).any():
        raise DataError("Some of the rates that give the improvements are missing. Use a model's rates.")
    return found


def _history(forecast: Any, name: str, sex: str | None, source: Source) -> np.ndarray:
    """The log q ``(year, age)`` of the fitted years, if the forecast holds its fit."""
    if isinstance(forecast, xr.DataArray | xr.Dataset) or "posterior" not in group_names(forecast):
        return np.zeros((0, len(source.grid.single_ages)))
    fitted = own_population(as_table(fitted_rates(forecast, _FITTED_DRAWS)), name, sex)
    return log_q(Source(fitted, source.grid).central.force)


def _warn_if_late(earliest_base: int, base_year: int) -> None:
    if base_year < earliest_base:
        warnings.warn(
            f"The improvements start in {earliest_base + 1}, so their first ones are also used for "
            f"{base_year + 1} to {earliest_base}. Give improvements for those years, or a later base table.",
            DataWarning,
            stacklevel=5,
        )
