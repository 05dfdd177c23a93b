"""Period and cohort life tables, over any number of draws."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from mortjax.actuarial import lives, schedules
from mortjax.data.labels import parse_sex
from mortjax.data.plausibility import check_number
from mortjax.lifetables.closure import Closure
from mortjax.lifetables.forces import is_certain
from mortjax.lifetables.rules import Rules, male_share, transitions
from mortjax.lifetables.table import Grid, closed_table
from mortjax.runtime.memory import require_memory
from mortjax.runtime.parallel import parallel_map

Kind = Literal["period", "cohort"]
InfantRule = Literal["andreev-kingkade", "coale-demeny", "half"]

#: The schedules that a thread takes at a time, when there are many: enough that it seldom waits for the interpreter.
_BLOCK = 8192
_COLUMNS = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")


def life_table(
    rates: Any,
    *,
    age: int | None = None,
    kind: Kind = "period",
    year: int | None = None,
    sex: str | None = None,
    infant: InfantRule = "andreev-kingkade",
    closure: Closure = "kannisto",
    radix: float = 100_000,
) -> xr.Dataset:
    """Build a life table for every schedule of rates.

    Parameters
    ----------
    rates
        Central death rates over ``age`` and any other dimensions; or a forecast; or mortality data, for
        their crude rates. Ages may be single years or groups.
    age
        Where the table starts; the first age by default. From inside an age group, it is by single ages.
    kind
        ``"period"`` uses each year's rates. ``"cohort"`` follows those who turn ``age`` at the start of
        ``year``, by single ages, and needs rates until they reach the last age.
    year
        For a cohort, the year it starts from (the first by default). For period tables, the only year wanted.
    sex
        For the rule at age 0; by default the rates' ``sex`` coordinate, or else the mean of the two rules.
    infant
        The rule for the time lived by infants who die.
    closure
        What follows a last group that is not open. ``"kannisto"`` extends a logistic curve, fitted from age
        80 (or to the last ten years of age), up to 110+. ``"constant"`` holds the last rate.
        ``"truncate"`` stops, so that ``ex`` counts only the years lived up to the end of the table.
    radix
        The number alive at the start.

    Returns
    -------
    xarray.Dataset
        ``mx``, ``qx``, ``ax``, ``lx``, ``dx``, ``Lx``, ``Tx`` and ``ex``, over the rates' dimensions and the
        ages of the closed table.
    """
    check_number("radix", radix, 100_000)
    if radix <= 0:
        raise ValueError(f"radix must be a positive number, not {radix}.")
    if age is not None:
        check_number("age", age, 65)
    rates, grid, (start,) = _schedules(rates, schedules.as_rates(rates), age, kind, year, closure)
    ages, widths = grid.groups

    require_memory(
        len(_COLUMNS) * rates.size / rates.sizes["age"] * (len(ages) - start),
        "These life tables",
        "Select fewer draws or years, or use life_expectancy, which keeps no tables.",
    )
    table = np.empty((len(_COLUMNS), rates.size // rates.sizes["age"], len(ages) - start))

    def fill(rows: slice, *block: np.ndarray) -> None:
        m, dies, survives, lived = (column[:, start:] for column in block)
        alive = radix * np.cumprod(np.column_stack([np.ones(len(m)), survives[:, :-1]]), axis=1)
        span = np.where(np.isinf(widths), 0, widths)[start:]
        noticeable = ~(dies < 1e-7)
        ax = np.where(noticeable, (lived - span * survives) / np.where(noticeable, dies, 1), span / 2)
        ex = _expectancy(survives, lived.copy("K"))
        m = np.divide(dies, lived, out=m.copy(), where=is_certain(m))
        table[:, rows] = m, dies, ax, alive, alive * dies, alive * lived, alive * ex, ex

    _in_blocks(fill, rates, grid, sex, infant)
    schedules.warn_if_missing(table[-1, :, 0], "life table(s)")
    coords = schedules.age_coords(ages[start:], widths[start:])
    return xr.Dataset(
        {
            name: schedules.labelled(column, rates, **coords)
            for name, column in zip(_COLUMNS, table, strict=True)
        },
        attrs={"kind": kind, "infant": infant, "closure": closure},
    )


def life_expectancy(
    rates: Any,
    age: int | Sequence[int] | None = None,
    *,
    kind: Kind = "period",
    year: int | None = None,
    sex: str | None = None,
    infant: InfantRule = "andreev-kingkade",
    closure: Closure = "kannisto",
) -> xr.DataArray:
    """Compute remaining life expectancy, in years, without holding whole life tables in memory.

    Parameters
    ----------
    rates, kind, year, sex, infant, closure
        As in `life_table`.
    age
        An exact age, by default the first. Above the rates' last, it is that of the closure.
        A list keeps an ``age`` dimension.

    Returns
    -------
    xarray.DataArray
        Over the rates' other dimensions. A cohort has one ``year``, that of its start.
    """
    source, rates = rates, schedules.as_rates(rates)
    # Tables by groups and by single ages differ a little, and no value may depend on the other ages wanted.
    if np.asarray(age).ndim and (kind == "cohort" or len({*_starts_group(rates, age, closure).flat}) > 1):
        each = [
            life_expectancy(source, one, kind=kind, year=year, sex=sex, infant=infant, closure=closure)
            for one in np.asarray(age)
        ]
        return xr.concat(each, "age").transpose(..., "age")
    rates, grid, positions = _schedules(source, rates, age, kind, year, closure)
    wanted = np.asarray(rates["age"].values[0] if age is None else age)

    years = np.empty((rates.size // rates.sizes["age"], len(positions)))

    def fill(rows: slice, *block: np.ndarray) -> None:
        years[rows] = _expectancy(*block[2:])[:, positions]

    _in_blocks(fill, rates, grid, sex, infant)
    schedules.warn_if_missing(years, "life expectancies")
    result = schedules.labelled(years if wanted.ndim else years[:, 0], rates, age=wanted)
    return result.rename("life_expectancy").assign_attrs(units="years", kind=kind, closure=closure)


def _schedules(
    source: Any, rates: xr.DataArray, age: Any, kind: str, year: int | None, closure: Closure
) -> tuple[xr.DataArray, Grid, list[int]]:
    """The rates of each table, their grid, and the position of each wanted age."""
    wanted = np.ravel(rates["age"].values[0] if age is None else age)
    if not wanted.size or wanted.dtype.kind not in "iuf":
        raise ValueError(f"age must be a whole age or a list of them, not {age!r}.")
    is_split = kind != "period" or not _starts_group(rates, wanted, closure).all()
    rates = schedules.of_period(rates, year) if kind == "period" else rates
    grid = schedules.checked_grid(rates, closure, is_split)
    if is_split:
        if kind == "cohort":
            schedules.calendar(rates)
        paths = lives.paths(rates, grid, wanted.min(), kind, None if kind == "period" else year)
        lives.warn_if_long_ago(source, rates, kind, year)
        is_open = not (grid.is_truncated or grid.ends)
        last = max(grid.single_ages[-1] - grid.is_truncated, wanted.max() * is_open)
        ages = np.arange(int(wanted.min()), int(last) + 1)
        coords = schedules.single_age_coords(ages, is_open)
        rates = lives.lengthened(paths.of_first(), len(ages)).rename(time="age").assign_coords(coords)
        grid = schedules.grid_of(rates, "truncate")
    closed = xr.DataArray(grid.groups[0], {"age": grid.groups[0]})
    return rates, grid, [schedules.from_age(closed, one) for one in wanted]


def _starts_group(rates: xr.DataArray, ages: Any, closure: Closure) -> np.ndarray:
    """Whether the closed table has a group that starts at each age. Any other needs a table by single ages."""
    return np.isin(ages, schedules.grid_of(rates, closure).groups[0])


def _in_blocks(
    fill: Callable[..., None], rates: xr.DataArray, grid: Grid, sex: str | None, infant: InfantRule
) -> None:
    """Give ``fill`` the rows, the closed rates and the ``transitions`` of some schedules at a time."""
    known = (
        rates["sex"].variable if sex is None and "sex" in rates.coords else xr.Variable((), sex or "total")
    )
    share = known.copy(data=male_share([parse_sex(one) for one in known.values.flat]).reshape(known.shape))
    shares = share.set_dims(dict(zip(rates.dims[:-1], rates.shape, strict=False))).values.ravel()
    values, size = rates.values, schedules.CHUNK if len(shares) < 64 * _BLOCK else _BLOCK

    def work(start: int) -> None:
        # NumPy is three times as fast with the long axis of schedules innermost.
        block = schedules.block(values, rows := slice(start, start + size))
        closed = np.asfortranarray(closed_table(np.asfortranarray(block, float), grid))
        fill(rows, closed, *transitions(closed, Rules(*grid.groups, shares[rows], infant, grid.force)))

    starts = range(0, len(shares), size)
    if size == _BLOCK:
        parallel_map(work, starts)
    else:
        for start in starts:
            work(start)


def _expectancy(survives: np.ndarray, lived: np.ndarray) -> np.ndarray:
    """That at each age ``(schedule, age)``, which overwrites ``lived``."""
    # Working backwards stays finite where l(x) underflows, and where a younger age is missing.
    years, survives = lived.T, survives.T
    for x in range(len(years) - 2, -1, -1):
        years[x] += survives[x] * years[x + 1]
    return years.T
