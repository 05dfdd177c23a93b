"""From policy records to deaths and central exposure."""

import datetime
import os
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.dates import split_date
from mortjax.data.labels import MAX_AGE, parse_sex
from mortjax.data.selection import Span, span_ends
from mortjax.data.validation import DIMS, validate
from mortjax.errors import DataError
from mortjax.readers import notes
from mortjax.readers.notes import caution, note
from mortjax.readers.policies.dates import NEVER, day_number, holds_dates, read_dates
from mortjax.readers.policies.fields import read_amounts, read_deaths, read_groups
from mortjax.readers.policies.lexis import Experience, Lives, tabulate, year_of
from mortjax.readers.policies.records import Records, load_records
from mortjax.readers.policies.repeats import refuse_overlaps, warn_of_copies

Day = int | str | datetime.date | None
_IMPROBABLE_DEATHS = 10  # expected, in years that have none


def from_records(
    table: pd.DataFrame | str | os.PathLike[str],
    *,
    birth: str,
    entry: str,
    exit: str,
    died: str,
    by: str | Sequence[str] | None = None,
    amount: str | None = None,
    window: tuple[Day, Day] | None = None,
    ages: Span | None = None,
    sex: str | None = None,
    id: str | None = None,
    death_codes: Any = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Count deaths and central exposure, by calendar year and age last birthday, from policy or member records.

    A life is at risk from its day of entry up to, but not on, its day of exit. A day is 1/365 of a common year
    and 1/366 of a leap year. One born on 29 February has a birthday on 1 March in common years.

    Parameters
    ----------
    table
        One row for each policy or spell of membership: a DataFrame, or a CSV, xlsx, Parquet or Stata file.
    birth, entry, exit
        The columns of dates. An exit that is blank, or in 2099 or later, marks a policy that is still open.
    died
        The column that says whether the exit was a death: true or false, 1 or 0, or words such as ``dead`` and
        ``lapsed``. It may instead hold the date of death, blank for the living.
    by
        Columns whose groups become populations. A column of sexes also gives the ``sex`` coordinate.
    amount
        A column, such as the pension, by which to weight each life. Rates are then by amounts. Deaths and
        exposure are scaled together so that a population's deaths total its effective number,
        ``sum(amount) ** 2 / sum(amount ** 2)`` over those who died.
    window
        The first and last day of the study, both included, as dates or whole years; None leaves an end open.
        By default the study runs from the first entry to the last date in the records.
    ages
        ``(first, last)``, both included. By default, all ages at which anyone was at risk.
    sex
        The sex to record, if all the lives are of one.
    id
        A column that identifies a policy. Records of one policy that overlap in time are then refused. Without
        it, rows that are the same in every column are warned of.
    death_codes
        The label, or list of labels, under ``died`` that mean death. Needed only if they are not plain.
    dayfirst
        Whether ``01/02/2020`` is 1 February. Needed only if no date shows the order.
    decimal, encoding
        As in `read_table`.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure`` (person-years) over ``([population], year, age)``. A cell in which nobody
        was at risk has zero exposure.

    Raises
    ------
    DataError
        Naming the rows, if dates are unreadable, ambiguous or out of order, or if records overlap.
    """
    groups = [] if by is None else [by] if isinstance(by, str) else list(by)
    records = load_records(table, [birth, entry, exit, died, *groups], encoding)
    if records.frame.empty:
        raise DataError(f"{records.name} has no records.")
    with notes.collected() as made:
        born, entered, left, dead = _histories(records, birth, entry, exit, died, death_codes, dayfirst)
        if id is None:
            warn_of_copies(records, born, entered, left)
        else:
            refuse_overlaps(records, id, entered, left, dead)
        group, names, sexes = read_groups(records, groups)
        amounts = None if amount is None else read_amounts(records, amount, decimal)

        start, stop = _window(records, window, entered, left)
        dead &= (left >= start) & (left < stop)
        entered, left = np.clip(entered, start, stop), np.clip(left, start, stop)
        studied = (entered < left) | dead
        if not studied.any():
            raise DataError(f"No record of {records.name} is at risk in window={window!r}.")
        too_old = studied & (left - born > 365.25 * (MAX_AGE - 1))
        records.refuse(
            too_old, f"the age reaches {MAX_AGE - 1}", "Correct the date of birth, or give the exit"
        )
        lives = Lives(*(column[studied] for column in (group, born, entered, left, dead)))
        first, last = year_of(np.array([start, stop - 1]))
        years = np.arange(first, last + 1)

        counted = tabulate(lives, np.ones(len(lives.group)), len(names), years, MAX_AGE + 1)
        kept = _ages(counted, ages)
        _warn_of_gaps(records.name, Experience(*(x[..., kept] for x in counted)), years)
        if amounts is not None:
            counted = _by_amounts(records.name, lives, amounts[studied], counted, years, kept)

    coords: dict[str, Any] = {"population": names, "year": years, "age": kept}
    if sexes is not None:
        coords["sex"] = sexes[0] if len(set(sexes)) == 1 else ("population", sexes)
    elif sex is not None:
        coords["sex"] = parse_sex(sex)
    variables = {name: (DIMS, values[..., kept]) for name, values in counted._asdict().items()}
    label = "Policy records, by " + ("lives" if amount is None else "amounts")
    data = xr.Dataset(variables, coords, {"label": label, "source": PurePath(records.name).name})
    return notes.attached(validate(data if groups else data.isel(population=0, drop=True)), made)


def _histories(
    records: Records, birth: str, entry: str, exit: str, died: str, death_codes: Any, dayfirst: bool | None
) -> tuple[np.ndarray, ...]:
    """The days of birth, entry and exit, and whether each exit was a death."""
    if death_codes is None and holds_dates(records, died):
        born, entered, left, death = read_dates(records, [birth, entry, exit, died], dayfirst)
        # A death after a lapse was not at risk here, and a file may be closed some days after a death.
        dead, left = (death <= left) & (death < NEVER), np.minimum(left, death)
    else:
        born, entered, left = read_dates(records, [birth, entry, exit], dayfirst)
        dead = read_deaths(records, died, death_codes)
    for name, days in ((birth, born), (entry, entered)):
        records.refuse(
            days == NEVER, f"there is no date under {name!r}", "Fill it in, or leave those rows out"
        )
    records.refuse(dead & (left == NEVER), f"a death has no date under {exit!r}", "Fill it in")
    records.refuse(entered < born, "the entry is before the birth", "Correct the dates")
    records.refuse(
        left < entered, "the exit is before the entry", "Correct the dates, or leave those rows out"
    )
    return born, entered, left, dead


def _window(records: Records, window: Any, entered: np.ndarray, left: np.ndarray) -> tuple[int, int]:
    """The study's first day, and the day after its last."""
    ends = (None, None) if window is None else window
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise DataError(f"window= must be (first, last), each a year, a date or None, not {window!r}.")
    start = int(entered.min()) if ends[0] is None else _day(ends[0], (1, 1))
    if ends[1] is not None:
        last = _day(ends[1], (12, 31))
    else:
        last = int(max(entered.max(), left[left < NEVER].max(initial=-NEVER)))
        if still_open := int((left == NEVER).sum()):
            caution(
                records.name,
                f"{still_open:,} open record(s) are followed to {np.datetime64(last, 'D')}, the last date in the "
                "table. Give the day to which deaths are known with window=.",
            )
    if last < start:
        raise DataError(f"window={window!r} ends before it starts, or holds none of the records.")
    return start, last + 1


def _day(given: Any, in_year: tuple[int, int]) -> int:
    try:
        if str(given).isdigit() and len(str(given)) == 4:
            return day_number(datetime.date(int(given), *in_year))
        date = split_date(str(given))
        if date and date.year > 99 and (date.ordered or date.day > 12 or date.day == date.month):
            return day_number(datetime.date(*date[:3]))
    except ValueError:
        pass
    raise DataError(f"Cannot read {given!r} in window=. Write a year, or a date such as '2019-12-31'.")


def _ages(counted: Experience, ages: Span | None) -> np.ndarray:
    held = np.flatnonzero((counted.deaths + counted.exposure).any(axis=(0, 1)))
    first, last = span_ends(ages, "ages")
    kept = np.arange(held[0] if first is None else first, (held[-1] if last is None else last) + 1)
    if not np.isin(held, kept).any() or kept[0] < 0 or kept[-1] > MAX_AGE:
        raise DataError(
            f"ages=({first}, {last}) does not suit the records, which have ages {held[0]} to {held[-1]}."
        )
    return kept


def _warn_of_gaps(source: str, counted: Experience, years: np.ndarray) -> None:
    """An extract often keeps old entries and future maturities, but only the deaths of recent years."""
    deaths, exposure = (x.sum(axis=0) for x in counted)
    if unexposed := counted.deaths[counted.exposure == 0].sum():
        caution(
            source, f"{unexposed:.0f} death(s) fall in cells with no time at risk, which a fit cannot use."
        )
    if not deaths.any():
        caution(source, "no record ends in death within the study.")
        return
    first, last = np.flatnonzero(deaths.any(axis=1))[[0, -1]]
    lived = exposure[first : last + 1].sum(axis=0)
    expected = exposure @ (deaths.sum(axis=0) / np.maximum(lived, 1))
    if max(expected[:first].sum(), expected[last + 1 :].sum()) > _IMPROBABLE_DEATHS:
        caution(
            source,
            f"deaths are recorded only in {years[first]}-{years[last]}, though many were at risk in other years, "
            f"whose rates are then zero. Choose the years that the records cover with window=.",
        )


def _by_amounts(
    source: str, lives: Lives, amounts: np.ndarray, counted: Experience, years: np.ndarray, kept: np.ndarray
) -> Experience:
    """Sums of amounts, in the unit that gives each population's deaths their true sampling variance."""
    sizes = (len(counted.deaths), years, MAX_AGE + 1)
    amounts = amounts / (amounts.max() or 1)
    weighted = tabulate(lives, amounts, *sizes)
    squares = tabulate(Lives(*(x[lives.died] for x in lives)), amounts[lives.died] ** 2, *sizes)
    first, second = (x.deaths[..., kept].sum(axis=(1, 2)) for x in (weighted, squares))
    # Without deaths, the amounts of all the lives stand in.
    overall = [np.bincount(lives.group, amounts**power, sizes[0]) for power in (1, 2)]
    first, second = np.where(first > 0, first, overall[0]), np.where(first > 0, second, overall[1])
    scale = np.divide(first, second, out=np.ones_like(first), where=second > 0)[:, None, None]
    # Rounding leaves a trace in cells that all lives have left.
    exposure = np.where((counted.exposure > 0) & (weighted.exposure > 1e-11), weighted.exposure, 0)
    note(
        source,
        f"rates are by amounts. The {counted.deaths[..., kept].sum():,.0f} deaths carry the information of "
        f"{(weighted.deaths * scale)[..., kept].sum():,.0f} of equal amount, so deaths and exposure are "
        "scaled to that.",
    )
    return Experience(weighted.deaths * scale, exposure * scale)
