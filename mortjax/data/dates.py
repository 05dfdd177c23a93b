"""Dates as people write them."""

import re
from typing import NamedTuple

from mortjax.data.words import fold

# The starts of the months' names in English, German, French, Spanish, Italian, Dutch and Swedish.
_MONTHS = [
    re.compile(starts)
    for starts in (
        "jan|ene|gen",
        "fe[bv]",
        "mar|maa|mrt|mrz",
        "a[pvb]r",
        "ma[yigj]|mei",
        "jun|juin|giu",
        "jul|juil|lug",
        "aug|aou|ago",
        "se[pt]",
        "o[ckt]t|out",
        "nov",
        "de[cz]|dic",
    )
]
_TIME = re.compile(r"[ t:]\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?$")
_CLUTTER = re.compile(
    r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b"
)
_SHAPE = re.compile(r"\W*([a-z]+|\d+)[-/.,' ]*?([a-z]+|(?<!\d)\d+)[-/.,' ]*?((?<!\d)\d+)\.?")


class Written(NamedTuple):
    """The parts of a date. Unless ``ordered``, the day and the month may be the other way round."""

    year: int  # below 100 if the century is not written
    month: int
    day: int
    ordered: bool


def split_date(label: str) -> Written | None:
    """The parts of ``2020-12-31``, ``20201231``, ``31.12.2020``, ``Dec 31, 2020`` and the like; else None."""
    text = _CLUTTER.sub("", _TIME.sub("", fold(label))).strip()
    match = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.0)?", text) or _SHAPE.fullmatch(text)
    if match is None:
        return None
    first, second, third = match.groups()
    if len(first) == 4 and first.isdigit():
        year, month, day, ordered = first, second, third, True
    elif first.isalpha():
        year, month, day, ordered = third, first, second, True
    else:
        year, month, day, ordered = third, second, first, second.isalpha()
    number = int(month) if month.isdigit() and len(month) < 3 else _month_number(month)
    if not (number and day.isdigit() and len(day) < 3 and len(year) in (2, 4)):
        return None
    return Written(int(year), number, int(day), ordered)


def _month_number(name: str) -> int | None:
    return next((number for number, starts in enumerate(_MONTHS, 1) if starts.match(name)), None)
