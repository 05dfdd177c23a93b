"""Columns of dates, as days since 1970. Each distinct label is read once."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortjax.data.dates import Written, split_date
from mortjax.errors import DataError
from mortjax.readers.notes import caution
from mortjax.readers.policies.records import Records

NEVER = 10**7  # a blank date, later than any real one
_BLANK = re.compile(
    r"|[-.?]+|n/?a|na[tn]|null|none|open|active|in ?force|ongoing|0+(\.0)?|0+[-/.]0+[-/.]0+", re.I
)
_PLACEHOLDER_YEAR = 2099  # systems write "no end" as 2099-12-31, 2999-12-31 or 9999-12-31
_FIRST_YEAR = 1700
_EPOCH, _EXCEL_EPOCH = datetime.date(1970, 1, 1), datetime.date(1899, 12, 30)


def read_dates(records: Records, names: Sequence[str], dayfirst: bool | None) -> list[np.ndarray]:
    """Each column as days, with `NEVER` for none. The first column is the date of birth, the second of entry."""
    written = {name: _split(records, name) for name in names if not _is_dated(records.column(name))}
    if dayfirst is None:
        dayfirst = _order(records, written)
    found: list[np.ndarray] = []
    today = np.array([day_number(datetime.date.today())])
    for name in (*names[1:], names[0]):
        if name in written:
            found.append(
                _days(records, name, *written[name], dayfirst, found[0] if name == names[0] else today)
            )
        else:
            dates = records.column(name).dt.tz_localize(None).to_numpy().astype("datetime64[D]")
            found.append(np.where(np.isnat(dates), NEVER, dates.astype(np.int64)).astype(np.int32))
        found[-1][found[-1] >= day_number(datetime.date(_PLACEHOLDER_YEAR, 1, 1))] = NEVER
    return [found[-1], *found[:-1]]


def day_number(date: datetime.date) -> int:
    """Days since 1 January 1970."""
    return date.toordinal() - _EPOCH.toordinal()


def holds_dates(records: Records, name: str) -> bool:
    """Whether a column has any date."""
    return _is_dated(records.column(name)) or any(map(split_date, records.labels(name)[1]))


def _is_dated(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.DatetimeTZDtype) or (
        isinstance(column.dtype, np.dtype) and column.dtype.kind == "M"
    )


def _split(records: Records, name: str) -> tuple[np.ndarray, list[Written | None]]:
    codes, labels = records.labels(name)
    dates = [None if _BLANK.fullmatch(label) else split_date(label) for label in labels]
    unread = [i for i, label in enumerate(labels) if dates[i] is None and not _BLANK.fullmatch(label)]
    serials = {
        i: int(float(labels[i])) for i in unread if re.fullmatch(r"\d{1,5}(\.\d+)?|2958465(\.0)?", labels[i])
    }
    # Numbers that could all be years are not Excel's count of days.
    if any(serial > 10_000 for serial in serials.values()) and (
        not any(dates) or min(serials.values()) > 10_000
    ):
        caution(
            records.name, f"the numbers under {name!r} are taken to be Excel's dates, in days since 1899."
        )
        for i, serial in serials.items():
            date = _EXCEL_EPOCH + datetime.timedelta(serial)
            dates[i] = Written(date.year, date.month, date.day, True)
        unread = [i for i in unread if i not in serials]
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
