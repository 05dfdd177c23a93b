"""Ages, years and sexes as people write them."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mortjax.errors import DataError

SEXES = ("female", "male", "total")
MAX_AGE = 150

_SEX_WORDS = {
    "female": "f w fem female females woman women femme femmes frauen weiblich",
    "male": "m male males man men homme hommes männer männlich",
    "total": "t b total both bothsexes all allsexes person persons allpersons people",
}
_SEX_OF = {word: sex for sex, words in _SEX_WORDS.items() for word in words.split()}

_DASH = r"(?:-|\u2013|\u2014|to|_)"
_AGE_UNITS = re.compile(r"\b(?:aged?|ages|years?|yrs?|old|of)\b|^[xy]_?(?=\d)|(?<=\d)y\b")
_AGE_OPEN = re.compile(
    r"(\d+)\s*(?:\+|plus|(?:and|or|&)\s*(?:over|older|above|more|up))|(?:>=|\u2265|y_ge)\s*(\d+)"
)
_AGE_UNDER = re.compile(r"(?:<|under|less than|y_lt)\s*(\d+)")
_SPAN = re.compile(rf"(\d+)(?:[.,]0*)?(?:\s*{_DASH}\s*(\d+))?")
_INTERVAL = re.compile(r"\[(\d+),\s*(\d+|inf)[)\]]")
# R's prefix, a thousands separator, a remark such as "(provisional)", and the rest of an ISO date.
_YEAR_CLUTTER = re.compile(r"^x|(?<=^\d)[,.'\s](?=\d{3}$)|\s*\(.*\)$|-\d\d-\d\d(?:[ t]00:00:00)?$")
_MONTH = "jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_DATE = re.compile(
    rf"\b(?:{_MONTH})|^\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|^\d{{1,2}}/\d{{1,2}}$|^[34]\d{{4}}$"
)


def known_sex(label: Any) -> str | None:
    """The canonical sex for a label such as ``F``, ``Males`` or ``women``; None if it is no sex."""
    return _SEX_OF.get(re.sub(r"[\W_]", "", str(label).casefold()))


def parse_sex(label: Any) -> str:
    """As `known_sex`, but refuse a label that is no sex."""
    sex = known_sex(label)
    if sex is None:
        raise DataError(f"Unknown sex {str(label)!r}. Use 'female', 'male' or 'total'.")
    return sex


def parse_age(label: Any) -> tuple[int, float]:
    """The lower bound and width of an age label. A bare number has width NaN: its neighbours decide."""
    raw = str(label).strip()
    text = _AGE_UNITS.sub("", raw.casefold()).strip()
    if _DATE.search(text):
        raise DataError(
            f"The age {raw!r} looks like a date: Excel turns age groups such as 1-4 and 5-9 into dates. "
            "Import the original file with the age column as text, or retype those groups as '1 to 4'."
        )
    if match := _AGE_OPEN.fullmatch(text):
        lower, width = int(match[1] or match[2]), math.inf
    elif match := _AGE_UNDER.fullmatch(text):
        lower, width = 0, float(match[1])
    elif match := _INTERVAL.fullmatch(text):
        lower, width = int(match[1]), float(match[2]) - int(match[1]) + text.endswith("]")
    elif match := _SPAN.fullmatch(text):
        lower = int(match[1])
        width = float(int(match[2]) - lower + 1) if match[2] else math.nan
    else:
        raise DataError(f"Cannot read the age {raw!r}. Write ages as whole years: 40, 1-4, <1 or 85+.")
    if lower > MAX_AGE or width < 1:
        raise DataError(f"The age {raw!r} is not possible: ages run upwards from 0 to at most {MAX_AGE}.")
    return lower, width


def parse_year(label: Any) -> tuple[int, float]:
    """The first year and length of a period such as ``1990`` (length NaN) or ``1990-1994``."""
    raw = str(label).strip()
    text = _YEAR_CLUTTER.sub("", raw.casefold())
    match = _SPAN.fullmatch(re.sub(r"^(\d{4})\.(\d{4})$", r"\1-\2", text))
    if not match or len(match[1]) > 9 or (match[2] and int(match[2]) < int(match[1])):
        raise DataError(f"Cannot read the year {raw!r}. Write years as 1990, and periods as 1990-1994.")
    return int(match[1]), float(int(match[2]) - int(match[1]) + 1) if match[2] else math.nan


def span_label(lower: int, width: float) -> str:
    """``40``, ``1-4`` or ``85+``: an age group or a period, for people to read."""
    if math.isinf(width):
        return f"{lower}+"
    return str(lower) if width == 1 else f"{lower}-{int(lower + width - 1)}"


def infer_age_widths(ages: np.ndarray, stated: Iterable[float] | None = None) -> np.ndarray:
    """Widths for increasing lower bounds, where ``stated`` gives none (NaN).

    Bare numbers are lower bounds only if they are evenly spaced or abridged (0, 1, 5, 10, ...). Otherwise
    each is a single age, so that a missing row shows as a gap and is not absorbed by its neighbour.
    """
    widths = np.full(len(ages), np.nan) if stated is None else np.array(list(stated), dtype=float)
    steps = np.diff(ages)
    regular = steps[2:] if list(ages[:3]) == [0, 1, 5] else steps
    bare = np.isnan(widths)
    if len(steps) and bare[:-1].all() and (regular == regular[:1]).all():
        return np.where(bare, np.append(steps, regular[-1] if len(regular) else 5), widths)
    return np.where(bare, 1.0, widths)
