"""Columns of dates, as days since 1970. Each distinct label is read once."""

import calendar
import datetime
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortjax.data.dates import Written, split_date
from mortjax.errors import DataError
from mortjax.readers.notes import caution
from mortjax.readers.policies.epochs import EXCEL, Epoch
from mortjax.readers.policies.records import Records

NEVER = 10**7  # a blank date, later than any real one
_BLANK = re.compile(
    r"|[-.?]+|n/?a|na[tn]|null|none|open|active|in ?force|ongoing|0+(\.0)?|0+[-/.]0+[-/.]0+", re.I
)
_PLACEHOLDER_YEAR = 2099  # systems write "no end" as 2099-12-31, 2999-12-31 or 9999-12-31
_FIRST_YEAR = 1700
_GREAT_AGE = 115
_EPOCH = datetime.date(1970, 1, 1)
_COUNT = re.compile(r"-?\d{1,5}(\.\d+)?|29(58465|57003|36549|32896)(\.0)?")  # those are 9999-12-31


def read_dates(
    records: Records,
    names: Sequence[str],
    dayfirst: bool | None,
    birth: str | None = None,
    now: int | None = None,
) -> dict[str, np.ndarray]:
    """Each column as days, with `NEVER` for none.

    A year of two digits puts a date in the past, and the ``birth`` before ``now`` and the first of ``names``.
    """
    every = [*names, *([] if birth is None else [birth])]
    undated = [name for name in every if not _is_dated(records.column(name))]
    epoch = _epoch(records, undated)
    written = {name: _split(records, name, epoch) for name in undated}
    if dayfirst is None:
        dayfirst = _order(records, written)
    found: dict[str, np.ndarray] = {}
    today = np.array([day_number(datetime.date.today())])
    for name in every:
        if name in written:
            latest = today if now is None or name != birth else np.array([now])
            if name == birth and found:
                latest = np.minimum(latest, found[names[0]])
            days = _days(records, name, *written[name], dayfirst, latest)
        else:
            dates = records.column(name).dt.tz_localize(None).to_numpy().astype("datetime64[D]")
            days = np.where(np.isnat(dates), NEVER, dates.astype(np.int64)).astype(np.int32)
        found[name] = np.where(days >= day_number(datetime.date(_PLACEHOLDER_YEAR, 1, 1)), NEVER, days)
    return found


def birthday(birth: np.ndarray, age: np.ndarray | int) -> np.ndarray:
    """The day on which each life reaches a whole age. 29 February falls on 1 March in common years."""
    day = birth.astype("datetime64[D]")
    month = day.astype("datetime64[M]")
    return (month + 12 * np.asarray(age, dtype=np.int64) + (day - month)).astype(np.int64)


def warn_of_great_ages(records: Records, birth: np.ndarray, day: np.ndarray | int) -> None:
    """Warn of lives that would be older on ``day`` than almost anyone has been."""
    records.warn(
        day - birth > 365.25 * _GREAT_AGE,
        f"the age is over {_GREAT_AGE}",
        "Correct the date of birth if it is a placeholder, or record the death",
    )


def day_number(date: datetime.date) -> int:
    """Days since 1 January 1970."""
    return date.toordinal() - _EPOCH.toordinal()


def holds_dates(records: Records, name: str) -> bool:
    """Whether a column has any date, or nothing but counts of days that are too large for codes."""
    if _is_dated(records.column(name)):
        return True
    labels = [label for label in records.labels(name)[1] if not _BLANK.fullmatch(label)]
    if any(map(split_date, labels)):
        return True
    counts = _counts(labels)
    return min(counts.values(), default=0) > 10_000 or bool(_decimal_years(labels, counts))


def _is_dated(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.DatetimeTZDtype) or (
        isinstance(column.dtype, np.dtype) and column.dtype.kind == "M"
    )


def _counts(labels: Sequence[str]) -> dict[int, int]:
    return {i: math.floor(float(label)) for i, label in enumerate(labels) if _COUNT.fullmatch(label)}


def _decimal_years(labels: Sequence[str], counts: dict[int, int]) -> dict[int, Written]:
    """Dates such as 1940.256, if all the numbers are years and some cannot be a year and a month, as 1940.12 can."""
    numbers = {i: float(labels[i]) for i in counts if not _BLANK.fullmatch(labels[i])}
    are_years = all(_FIRST_YEAR <= number <= _PLACEHOLDER_YEAR for number in numbers.values())
    if not (are_years and any(number % 1 > 0.125 for number in numbers.values())):
        return {}
    found = {}
    for i, number in numbers.items():
        length = 365 + calendar.isleap(year := int(number))
        date = datetime.date(year, 1, 1) + datetime.timedelta(round(number % 1 * length))
        found[i] = Written(date.year, date.month, date.day, True)
    return found


def _epoch(records: Records, names: Sequence[str]) -> Epoch:
    """The file's own day zero, unless that puts a column in the future, as it does to dates from Excel."""
    if records.epoch.program != EXCEL.program:
        for name in names:
            counts = list(_counts(records.labels(name)[1]).values())
            if (
                counts
                and min(counts) > (datetime.date.today() - records.epoch.day).days
                and min(counts) < 1e5
            ):
                return EXCEL
    return records.epoch


def _split(records: Records, name: str, epoch: Epoch) -> tuple[np.ndarray, list[Written | None]]:
    codes, labels = records.labels(name)
    dates = [None if _BLANK.fullmatch(label) else split_date(label) for label in labels]
    unread = [i for i, label in enumerate(labels) if dates[i] is None and not _BLANK.fullmatch(label)]
    counts = _counts(labels)
    if years := _decimal_years(labels, counts):
        caution(records.name, f"the numbers under {name!r} are taken to be years with a fraction.")
        dates = [years.get(i, date) for i, date in enumerate(dates)]
        counts, unread = {}, [i for i in unread if i not in years]
    if epoch.program == EXCEL.program or min(counts.values(), default=0) >= 0:
        counts = {i: count for i, count in counts.items() if count > 0}  # zero then stands for no date
    # Numbers that could all be years are no count of days, and nor is a small one among written dates.
    if epoch.program == EXCEL.program:
        are_days = max(counts.values(), default=0) > 10_000
    else:
        are_days = not all(_FIRST_YEAR <= count <= _PLACEHOLDER_YEAR for count in counts.values())
    if are_days and (not any(dates) or min(counts.values()) > 10_000):
        caution(
            records.name,
            f"the numbers under {name!r} are taken to be {epoch.program}'s dates, in days since {epoch.day.year}.",
        )
        for i, count in counts.items():
            date = epoch.day + datetime.timedelta(min(count, 100_000))
            dates[i] = Written(date.year, date.month, date.day, True)
        unread = [i for i in unread if i not in counts]
    if unread:
        fault = f"cannot read {labels[unread[0]]!r} under {name!r} as a date"
        records.refuse(
            np.isin(codes, unread), fault, "Write the day, the month and the year, as in 2020-12-31"
        )
    return codes, dates


def _order(records: Records, written: dict[str, tuple[np.ndarray, list[Written | None]]]) -> bool:
    """Whether the day comes first, as shown by the dates that can be read in only one way."""
    examples: dict[str, str] = {}
    for name, (codes, dates) in written.items():
        kinds: dict[str, list[int]] = {"day": [], "month": [], "either": []}
        for i, date in enumerate(dates):
            # A placeholder is often in another system's order, and an impossible date is reported later.
            if not date or date.ordered or date.year >= _PLACEHOLDER_YEAR or min(date.day, date.month) > 12:
                continue
            if date.day != date.month:
                kinds["day" if date.day > 12 else "month" if date.month > 12 else "either"].append(i)
        for kind, found in kinds.items():
            if found and kind not in examples:
                rows = np.isin(codes, found)
                examples[kind] = (
                    f"{records.rows(rows)} ({records.column(name).iloc[rows.argmax()]!r} under {name!r})"
                )
    if {"day", "month"} <= examples.keys():
        raise DataError(
            f"{records.name} has the day first in {examples['day']}, but the month first in {examples['month']}. "
            "Write all its dates in one order."
        )
    if list(examples) == ["either"]:
        raise DataError(
            f"{records.name}: the order of day and month is ambiguous in {examples['either']}, and no other date "
            "shows it. Pass dayfirst=True or dayfirst=False."
        )
    return "month" not in examples


def _days(
    records: Records,
    name: str,
    codes: np.ndarray,
    dates: list[Written | None],
    dayfirst: bool,
    latest: np.ndarray,
) -> np.ndarray:
    """A year of two digits is in the last century that puts the date no later than ``latest``."""
    days = np.array(
        [[_day(date, dayfirst, century) for century in (2000, 1900)] for date in dates], dtype=np.int32
    )
    if any(date and date.year < 100 for date in dates):
        caution(
            records.name,
            f"years under {name!r} have two digits. Each is taken in the last century that puts a birth before its "
            "entry, and another date in the past.",
        )
    found = np.where(days[codes, 0] <= latest, days[codes, 0], days[codes, 1])
    if (impossible := found == -NEVER).any():
        label = records.column(name).iloc[impossible.argmax()]
        order = f" with the {'day' if dayfirst else 'month'} first" * (
            not getattr(dates[codes[impossible.argmax()]], "ordered", True)
        )
        records.refuse(impossible, f"{label!r} under {name!r} is not a possible date{order}", "Correct it")
    return found


def _day(date: Written | None, dayfirst: bool, century: int) -> int:
    if date is None or date.year >= _PLACEHOLDER_YEAR:
        return NEVER
    month, day = (date.month, date.day) if dayfirst or date.ordered else (date.day, date.month)
    year = date.year + century * (date.year < 100)
    try:
        return day_number(datetime.date(year, month, day)) if year >= _FIRST_YEAR else -NEVER
    except ValueError:
        return -NEVER
