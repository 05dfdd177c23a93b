"""Policy or member records as the lives of a study, with an account of what became of every row."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortjax.data.labels import MAX_AGE
from mortjax.data.selection import Span, span_ends
from mortjax.errors import DataError
from mortjax.readers.notes import caution, note
from mortjax.readers.options import check_choice
from mortjax.readers.policies.dates import NEVER, birthday, holds_dates, read_dates, warn_of_great_ages
from mortjax.readers.policies.fields import read_amounts, read_births, read_deaths, read_groups
from mortjax.readers.policies.lexis import Lives, year_of
from mortjax.readers.policies.records import Records, load_records
from mortjax.readers.policies.repeats import refuse_overlaps, warn_of_copies
from mortjax.readers.policies.window import study_window, warn_of_gaps

Day = int | str | datetime.date | None
_LAST_PAYMENT = 31  # days by which a record may be closed before the death that closed it


class Study(NamedTuple):
    """The records that were at risk, one row for each life, and the account of all that were read."""

    lives: Lives  # days since 1970, with entry and exit inside the window and the ages
    amounts: np.ndarray | None  # (life,), as written
    records: Records  # the lives' own rows, with every column
    names: list[str]  # of the groups that ``lives.group`` counts
    sexes: list[str] | None  # of the groups, if a column gives them
    years: np.ndarray  # the calendar years of the window
    account: pd.DataFrame  # by group: records, and of those died, exited, in_force and left_out


def read_study(
    table: Any,
    *,
    birth: str | None = None,
    age_at_entry: str | None = None,
    entry: str,
    exit: str,
    died: str,
    by: str | Sequence[str] | None = None,
    amount: str | None = None,
    window: tuple[Day, Day] | None = None,
    ages: Span | None = None,
    id: str | None = None,
    death_codes: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Study:
    """Read and check records. The arguments are those of `from_records`."""
    if (birth is None) == (age_at_entry is None):
        raise DataError(
            "Name the column of dates of birth with birth=, or else that of ages with age_at_entry=."
        )
    check_choice("dayfirst", dayfirst, (True, False))
    check_choice("decimal", decimal, (".", ","))
    groups: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    dated = [entry, exit] if birth is None else [birth, entry, exit]
    records = load_records(table, [*dated, died, *groups], encoding)
    if records.frame.empty:
        raise DataError(f"{records.name} has no records.")

    has_dates = death_codes is None and holds_dates(records, died)
    days = read_dates(records, [entry, exit, *[died] * has_dates], dayfirst, birth)
    entered, left = days[entry], days[exit]
    if has_dates:
        dead, left = _deaths_by_date(records, days[died], left)
    else:
        dead = read_deaths(records, died, death_codes, left < NEVER)
    for name in dated[:-1]:
        records.refuse(
            days[name] == NEVER, f"there is no date under {name!r}", "Fill it in, or leave those rows out"
        )
    born = read_births(records, str(age_at_entry), entered, decimal) if birth is None else days[birth]
    records.refuse(dead & (left == NEVER), f"a death has no date under {exit!r}", "Fill it in")
    records.refuse(entered < born, "the entry is before the birth", "Correct the dates")
    records.refuse(
        left < entered, "the exit is before the entry", "Correct the dates, or leave those rows out"
    )
    if id is None:
        warn_of_copies(records, born, entered, left)
    else:
        refuse_overlaps(records, id, entered, left, dead)
    group, names, sexes = read_groups(records, groups)
    amounts = None if amount is None else read_amounts(records, amount, decimal)

    start, stop = study_window(records, window, entered, left)
    whole = Lives(group, born, entered, left, dead)
    in_window = _between(whole, start, stop)
    if not _at_risk(in_window).any():
        raise DataError(f"No record of {records.name} is at risk in window={window!r}.")
    too_old = _at_risk(in_window) & (in_window.exit - born > 365.25 * (MAX_AGE - 1))
    records.refuse(too_old, f"the age reaches {MAX_AGE - 1}", "Correct the date of birth, or give the exit")
    since, until = _of_ages(in_window, ages)
    lives = _between(in_window, since, until)
    studied = _at_risk(lives)
    account = _account(records.name, names, whole, in_window, lives, stop, until)
    lives = Lives(*(column[studied] for column in lives))
    warn_of_gaps(records.name, lives, start, stop)
    first, last = year_of(np.array([start, stop - 1]))
    records = replace(records, frame=records.frame[studied])
    warn_of_great_ages(records, lives.birth, lives.exit)
    amounts = None if amounts is None else amounts[studied]
    return Study(lives, amounts, records, names, sexes, np.arange(first, last + 1), account)


def _deaths_by_date(records: Records, death: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Who died while a member, and each record's last day."""
    later = (death > left) & (death < NEVER)
    soon = later & (death - left <= _LAST_PAYMENT)
    records.warn(
        soon,
        f"the death is up to {_LAST_PAYMENT} days after the exit, and is counted as a death on its own date",
        "If those lives had really left, clear their dates of death",
    )
    records.warn(
        later & ~soon,
        f"the death is more than {_LAST_PAYMENT} days after the exit, so the record counts as an exit",
        "If those lives were still members, clear their dates of exit",
    )
    dead = (death < NEVER) & (soon | ~later)
    return dead, np.where(dead, death, left)


def _between(lives: Lives, start: Any, stop: Any) -> Lives:
    """The part of each life from the day ``start`` up to the day ``stop``."""
    died = lives.died & (lives.exit >= start) & (lives.exit < stop)
    return lives._replace(
        entry=np.clip(lives.entry, start, stop), exit=np.clip(lives.exit, start, stop), died=died
    )


def _at_risk(lives: Lives) -> np.ndarray:
    return (lives.entry < lives.exit) | lives.died


def _of_ages(lives: Lives, ages: Span | None) -> tuple[Any, Any]:
    """The days on which each life reaches the first age and passes the last."""
    if ages is None:
        return -NEVER, NEVER
    first, last = span_ends(ages, "ages")
    youngest, oldest = first or 0, MAX_AGE if last is None else last
    if 0 <= youngest <= oldest <= MAX_AGE:
        days = birthday(lives.birth, youngest), birthday(lives.birth, oldest + 1)
        if _at_risk(_between(lives, *days)).any():
            return days
    low, high = ((day - lives.birth)[_at_risk(lives)] // 365.25 for day in (lives.entry, lives.exit))
    raise DataError(
        f"ages=({first}, {last}) does not suit the records, which have ages {low.min():.0f} to {high.max():.0f}."
    )


def _account(
    source: str, names: list[str], whole: Lives, in_window: Lives, lives: Lives, stop: int, until: Any
) -> pd.DataFrame:
    """Give each record the first outcome that fits it, note the totals, and count them by group."""
    outside = ~_at_risk(in_window)
    outcomes = {
        "died": lives.died,
        # A life that outlives the window or the last age was in force when the study lost sight of it.
        "exited": _at_risk(lives) & (whole.exit < np.minimum(stop, until)),
        "in_force": _at_risk(lives),
        "for ending on the day of entry": ~_at_risk(whole),
        "for entering after the window": outside & (whole.entry >= stop),
        "for ending before the window": outside,
        "for being outside the ages": ~outside,
    }
    outcome = np.argmax(list(outcomes.values()), axis=0)
    counts = np.bincount(whole.group * len(outcomes) + outcome, minlength=len(names) * len(outcomes))
    table = pd.DataFrame(counts.reshape(len(names), -1), names, list(outcomes))
    account, reasons = table.iloc[:, :3].assign(left_out=table.iloc[:, 3:].sum(axis=1)), table.sum().iloc[3:]
    died, exited, in_force, left_out = account.sum()
    why = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
    note(
        source,
        f"of {len(outcome):,} records, {died:,} died, {exited:,} exited otherwise, {in_force:,} stayed in force "
        f"and {left_out:,} were left out{f' ({why})' if why else ''}.",
    )
    if not died:
        caution(source, "no record ends in death within the study.")
    account.insert(0, "records", table.sum(axis=1))
    return account
