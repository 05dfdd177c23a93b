"""The force of mortality that lives of given ages meet in each year from valuation."""

import datetime
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortjax.actuarial import schedules
from mortjax.data.labels import MAX_AGE
from mortjax.errors import DataError, SlipWarning
from mortjax.lifetables.closure import OPEN_AGE
from mortjax.lifetables.forces import is_certain, mean_decay, reaching
from mortjax.lifetables.table import Grid, single_age_table

_CELLS_AT_ONCE = 1 << 20
_LONG_AGO = 30  # years
_NOTABLE_LOSS = 0.005  # of life expectancy


class Paths(NamedTuple):
    """Where lives pass through the closed table. The last year of each path holds for ever."""

    like: xr.DataArray  # rates (..., age) with the labels of a result
    values: np.ndarray  # the rates (..., period, age)
    grid: Grid
    period: np.ndarray  # (time,)
    position: np.ndarray  # (life, time), among the grid's single ages
    lengths: np.ndarray  # (life,), the years until each path no longer changes

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Forces ``(schedule, life, time)``, each block with its rows among the flattened leading axes."""
        values, period = self.values[None], np.broadcast_to(self.period, self.position.shape)
        last = values.shape[-1] - 1
        # Closing a year's table is the cost, and rates at single ages below the last seldom need it.
        derived = self.grid.is_grouped | (self.position >= last)
        size = int(np.clip(_CELLS_AT_ONCE // self.position.size, 1, schedules.CHUNK))
        for rows, index in schedules.chunks(self.values, 2, size):
            found = values[*(i[:, None, None] for i in index), period, np.minimum(self.position, last)]
            found = found.astype(float, copy=False)
            if (cells := derived | np.isnan(found).any(0)).any():
                periods, which = np.unique(period[cells], return_inverse=True)
                table = single_age_table(
                    values[*(i[:, None] for i in index), periods].astype(float), self.grid
                )
                found[:, cells] = table[:, which, self.position[cells]]
            yield rows, found

    def of_first(self) -> xr.DataArray:
        """The forces ``(..., time)`` of the first life."""
        forces = np.concatenate([block[:, 0] for _, block in self.blocks()])
        return schedules.labelled(forces, self.like).rename(age="time")


def paths(rates: xr.DataArray, grid: Grid, ages: Any, kind: str, year: Any, span: int | None = None) -> Paths:
    """The paths of lives of these exact ``ages``, over their first ``span`` years or all of them."""
    if kind not in ("cohort", "period"):
        raise ValueError(f"kind must be 'period' or 'cohort', not {kind!r}.")
    ages, single = _checked_ages(ages, grid), grid.single_ages
    years = np.maximum(single[-1] - ages, 0) + 1
    if kind == "period" or "year" not in rates.dims:
        if kind == "cohort" and year is not None:  # a table by age alone holds for every year
            like = rates.assign_coords(year=schedules.whole_year(year))
        else:
            like = schedules.of_period(rates, year)
        values, period = like.values[..., None, :], np.zeros(years.max(), int)[:span]
    else:
        first, step, periods = schedules.calendar(rates)
        year = first if year is None else schedules.whole_year(year)
        require_years(rates, grid, year, ages.min(), span, ", or use kind='period'")
        rates = rates.transpose(..., "year", "age")
        like, values = rates.isel(year=0, drop=True).assign_coords(year=year), rates.values
        years = np.maximum(years, first + periods * step - year)
        elapsed = year - first + np.arange(years.max())[:span]
        period = np.minimum(elapsed // step, periods - 1)
        warn_if_improvement_stops(rates, grid, year, np.unique(ages), span)
    position = np.minimum(ages[:, None] - single[0] + np.arange(len(period)), len(single) - 1)
    return Paths(like, values, grid, period, position, years)


def oldest_age(grid: Grid) -> int:
    """The oldest age at which a life can be valued."""
    return grid.last_given if grid.is_truncated or grid.ends else MAX_AGE


def _checked_ages(ages: Any, grid: Grid) -> np.ndarray:
    ages = np.ravel(ages)
    if (outside := ~((ages >= grid.ages[0]) & (ages <= oldest_age(grid)) & (ages % 1 == 0))).any():
        age = ages[outside][0]
        raise DataError(
            f"The age {age} is not a whole age within the rates' ages, {grid.ages[0]} to {grid.last_given}."
            + " mortjax.value takes exact ages." * bool(age % 1)
        )
    return ages.astype(int)


def require_years(
    rates: xr.DataArray, grid: Grid, year: int, age: int, span: int | None = None, cure: str = ""
) -> None:
    """Refuse rates that do not follow those aged ``age`` in ``year`` through the last of the given ages."""
    first, step, periods = schedules.calendar(rates)
    if year < first:
        raise DataError(
            f"The rates start in {first}, after {year}. Value from {first} on, or put the fitted years before a "
            f"forecast with basis(fit, {year}, forecast)."
        )
    later = min(max(grid.last_given - age, 0), np.inf if span is None else span - 1)
    if (needed := int(year - first + later) // step + 1) > periods:
        raise DataError(
            f"Those aged {age} in {year} reach age {age + later} in {year + later}, but the rates "
            f"end in {first + periods * step - 1}. Forecast with horizon={needed} or more{cure}."
        )


def warn_if_improvement_stops(
    rates: xr.DataArray, grid: Grid, year: int, ages: np.ndarray, span: int | None = None
) -> None:
    """Warn if holding the last year of ``rates (..., year, age)`` for ever shortens these lives notably."""
    first, step, periods = schedules.calendar(rates)
    after = np.arange(OPEN_AGE)[:span] - (first + periods * step - 1 - year)
    if periods < 2 or after[-1] < 1 or ages.min() + (after <= 0).sum() > min(grid.single_ages[-1], OPEN_AGE):
        return
    _, index = next(schedules.chunks(rates.values, 2, 100))
    table = single_age_table(rates.values[None][index].mean(0, dtype=float), grid)
    usable = (table[0] > 0) & (table[-1] > 0) & ~is_certain(table[0])
    fall = np.log(np.where(usable, table[0], 1) / np.where(usable, table[-1], 1)) / ((periods - 1) * step)
    position = np.minimum(ages[:, None] - grid.ages[0] + np.arange(len(after)), table.shape[1] - 1)
    held = table[np.minimum((year - first + np.arange(len(after))) // step, periods - 1), position]
    lived = [
        (reaching(force) * mean_decay(force)).sum(-1)
        for force in (held, held * np.exp(-fall[position].clip(0, 0.05) * after.clip(0)))
    ]
    if (loss := np.nan_to_num(1 - lived[0] / lived[1])).max() > _NOTABLE_LOSS:
        warnings.warn(
            f"The rates end in {first + periods * step - 1}, and do not improve after that. This takes about "
            f"{loss.max():.1%} off the life of those aged {ages[loss.argmax()]}. Forecast with "
            f"horizon={(year - first + OPEN_AGE - ages.min()) // step + 1} to follow them to age {OPEN_AGE}.",
            SlipWarning,
            stacklevel=5,
        )


def warn_if_long_ago(source: Any, rates: xr.DataArray, kind: str, year: Any) -> None:
    """Warn where a cohort starts, by default, in the first year of a history and not of a projection."""
    if kind != "cohort" or year is not None or rates.sizes.get("year", 0) < 2:
        return
    first, last, now = int(rates["year"][0]), int(rates["year"][-1]), datetime.date.today().year
    is_history = isinstance(source, xr.Dataset) or (
        isinstance(source, xr.DataArray) and first < now - _LONG_AGO
    )
    if is_history and last <= now:
        warnings.warn(
            f"These rates are for {first}-{last}, so this is the value for a life of that age in {first}. Pass "
            f"year={first} if you mean that. For today's lives pass a forecast, or kind='period', year={last}.",
            SlipWarning,
            stacklevel=4,
        )


def lengthened(force: Any, years: int) -> Any:
    """The first ``years`` of forces ``(..., time)``."""
    return force[..., np.minimum(np.arange(years), force.shape[-1] - 1)]


def paired(first: xr.DataArray, second: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Two lives' forces over the same years and draws. A lone draw, as of a fixed table, goes with every draw."""
    if "year" in first.coords and "year" in second.coords:
        starts = [int(life["year"].min()) for life in (first, second)]
        if starts[0] != starts[1]:
            raise DataError(
                f"The two lives' rates start in {starts[0]} and {starts[1]}. Value both in one year with year=."
            )
    for dim in set(first.dims[:-1]) & set(second.dims[:-1]):
        if dim != "year" and first.sizes[dim] == 1 and not first[dim].equals(second[dim]):
            first = first.isel({dim: 0}, drop=True)
        elif dim != "year" and second.sizes[dim] == 1 and not first[dim].equals(second[dim]):
            second = second.isel({dim: 0}, drop=True)
        elif not np.array_equal(first[dim], second[dim]):
            raise DataError(
                f"The two lives' rates differ along {dim!r}, so they cannot be paired. Forecast both with the "
                "same draws= and horizon=, or select each life's population from one forecast."
            )
    years = max(first.sizes["time"], second.sizes["time"])
    return lengthened(first, years), lengthened(second, years)
