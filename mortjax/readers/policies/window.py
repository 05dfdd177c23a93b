"""The days that a study covers, and whether the records' deaths cover them too."""

import datetime
from typing import Any

import numpy as np

from mortjax.data.dates import split_date
from mortjax.errors import DataError, SlipWarning
from mortjax.readers.notes import caution
from mortjax.readers.policies.dates import NEVER, day_number
from mortjax.readers.policies.lexis import Lives
from mortjax.readers.policies.records import Records

_AGEING = 0.1 / 365.25  # the rise in the log of an adult's mortality each day
_NEAREST = 50  # deaths, or those of a year if that is more, that set the rate beside a gap
_FEWEST = 5  # deaths that can show a gap
_MONTH = 31  # a shorter gap may only mean that deaths are dated by month
_IMPROBABLE = 1e-4


def study_window(records: Records, window: Any, entered: np.ndarray, left: np.ndarray) -> tuple[int, int]:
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


def warn_of_gaps(source: str, lives: Lives, start: int, stop: int) -> None:
    """Warn if the deaths start late or end early: an extract is often cut in mid-year, or lacks old deaths."""
    days = np.sort(lives.exit[lives.died])
    if len(days) < _FEWEST:
        return
    first, last, nearest = int(days[0]), int(days[-1]), min(_NEAREST, len(days))

    def risk(since: int, until: int) -> float:
        """Time at risk, weighted for age."""
        ends = (np.clip(day, since, until) - lives.birth for day in (lives.entry, lives.exit))
        return float(np.diff([np.exp(_AGEING * age).sum() for age in ends])[0])

    def is_improbable(gap: tuple[int, int], beside: tuple[int, int]) -> bool:
        """Whether so many deaths could hardly all have missed the gap."""
        if gap[1] - gap[0] <= _MONTH or not (missed := risk(*gap)):
            return False
        share = missed / (missed + risk(*beside))
        others = ((days >= beside[0]) & (days < beside[1])).sum() - 1  # one death marks the gap's end
        return (1 - share) ** others < _IMPROBABLE

    late = is_improbable((start, first), (first, max(days[nearest - 1], first + 365) + 1))
    early = is_improbable((last + 1, stop), (min(days[-nearest], last - 365), last + 1))
    if late or early:
        shown = [first, last, first if late else start, last if early else stop - 1]
        since, until, *window = (str(np.datetime64(day, "D")) for day in shown)
        caution(
            source,
            f"deaths are recorded only in {since[:4]}-{until[:4]}, from {since} to {until}, though many were at "
            f"risk {'before and after' if late and early else 'before' if late else 'after'} that, so the rates "
            f"are too low. Give the days that the records cover, as in window={tuple(window)}.",
            SlipWarning,
        )
