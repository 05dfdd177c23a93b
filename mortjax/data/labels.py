"""Ages, years and sexes as people write them."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mortjax.data.age_words import in_symbols
from mortjax.data.dates import split_date
from mortjax.data.words import fold
from mortjax.errors import DataError

SEXES = ("female", "male", "total")
MAX_AGE = 150

_SEX_WORDS = {
    "female": "f w fem female females woman women femme femmes feminin frauen weiblich mujer mujeres mulheres "
    "femmine donne vrouwen kvinnor kvinner kvinder naiset kobiety "
    "weibliche weibliches weiblicher weiblichen femenino feminino 여자 여성 女 女性 fltper fltcoh",
    "male": "m male males man men homme hommes masculin manner mannlich hombre hombres varones homens maschi "
    "uomini mannen menn mænd miehet mezczyzni maenner maennlich mannliche mannliches mannlicher mannlichen "
    "masculino 남자 남성 男 男性 mltper mltcoh",
    "total": "t b total both bothsexes all allsexes person persons allpersons people totalgender insgesamt "
    "zusammen ensemble lesdeuxsexes ambossexos totale totaal totaalmannenenvrouwen totalt badakonen "
    "beggekjønn ialt yhteensa ogołem 전체 総数",
}
_SEX_OF = {fold(word): sex for sex, words in _SEX_WORDS.items() for word in words.split()}

_AGE_OPEN = re.compile(r"(\d+)\+|>(=?)(\d+)")
_AGE_RANGE = re.compile(r"(?:(\d+)-?)?<(=?)(\d+)|(\d+)-(\d+)")
_AGE = re.compile(r"(\d+)(?:[.,]0*)?")
_INTERVAL = re.compile(r"\[(\d+),\s*(\d+|inf)[)\]]")
_PERIOD = re.compile(r"(\d{1,9})(?:[.,]0*)?(?:\s*(?:[-\u2010-\u2015_/]|to|bis)\s*(\d+))?")
# R's prefix, a thousands separator, and a remark or footnote such as "(provisional)".
_YEAR_CLUTTER = re.compile(
    r"^(?:[xy]|mid[- ]?)(?=\d)|(?<=^\d)[,.'\s](?=\d{3}$)|\s*[(\[].*[)\]]$|\s*\*+$|\s\d\)$"
    r"|(?<=\d{4})\s*(?:[pr]|provisional|preliminary|partial|incomplete|ytd|jj00)$"
)
_MONTH = "jan|feb|mar|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
_DATE = re.compile(
    rf"\b(?:{_MONTH})|^\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|^\d{{1,2}}/\d{{1,2}}$|^[34]\d{{4}}$"
)


def known_sex(label: Any) -> str | None:
    """The canonical sex for a label such as ``F``, ``Males`` or ``women``; None if it is no sex."""
    return _SEX_OF.get(re.sub(r"[\W_]", "", fold(str(label))))


def parse_sex(label: Any) -> str:
    """As `known_sex`, but refuse a label that is no sex."""
    sex = known_sex(label)
    if sex is None:
        raise DataError(f"Unknown sex {str(label)!r}. Use 'female', 'male' or 'total'.")
    return sex


def parse_age(label: Any) -> tuple[int, float]:
    """The lower bound and width of an age label. A bare number has width NaN: its neighbours decide."""
    raw = str(label).strip()
    text = raw if raw.isdigit() else in_symbols(fold(raw))
    if _DATE.search(text):
        raise DataError(
            f"The age {raw!r} looks like a date: Excel turns age groups such as 1-4 and 5-9 into dates. "
            "Import the original file with the age column as text, or retype those groups as '1 to 4'."
        )
    if match := _AGE.fullmatch(text):
        lower, width = int(match[1]), math.nan
    elif match := _AGE_OPEN.fullmatch(text):
        lower, width = int(match[1] or match[3]) + (match[2] == ""), math.inf
    elif match := _AGE_RANGE.fullmatch(text):
        lower = int(match[1] or match[4] or 0)
        width = float(int(match[3] or match[5]) - lower + (match[2] != ""))
    elif match := _INTERVAL.fullmatch(text):
        lower, width = int(match[1]), float(match[2]) - int(match[1]) + text.endswith("]")
    else:
        raise DataError(f"Cannot read the age {raw!r}. Write ages as whole years: 40, 1-4, <1 or 85+.")
    if lower > MAX_AGE or width < 1:
        raise DataError(f"The age {raw!r} is not possible: ages run upwards from 0 to at most {MAX_AGE}.")
    return lower, width


def is_age(label: Any) -> bool:
    """Whether `parse_age` reads a label."""
    try:
        parse_age(label)
    except DataError:
        return False
    return True


def parse_year(label: Any) -> tuple[int, float]:
    """The first year and length of ``1990`` or a date in it (length NaN), ``1990-1994`` or ``1990/92``."""
    raw = str(label).strip()
    text = _YEAR_CLUTTER.sub("", raw.casefold())
    if not text.isdigit() and (date := split_date(text)) and date.year > 99:
        return date.year, math.nan
    if match := _PERIOD.fullmatch(re.sub(r"^(\d{4})[. :](\d{4})$", r"\1-\2", text)):
        first = int(match[1])
        if not match[2]:
            return first, math.nan
        short = len(match[1]) == 4 and len(match[2]) == 2
        later = (int(match[2]) - first) % 100 if short else int(match[2]) - first
        if later >= 0 and not (short and later > 10):  # 2020-03 is a month
            return first, later + 1.0
    raise DataError(f"Cannot read the year {raw!r}. Write years as 1990, and periods as 1990-1994.")


def without_shared_ends(lower: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Widths one less, if each range ends where the next starts, as ``1950-1955`` and ``1955-1960`` do.

    The labels may be in any order and repeat. Ages ``0-1`` before ``1-4`` are read that way too.
    """
    groups = np.unique(np.column_stack([lower, np.nan_to_num(widths, nan=1, posinf=np.inf)]), axis=0)
    starts, lengths = groups.T
    if len(starts) < 2 or not np.diff(starts).all():
        return widths
    ranges = lengths[:-1] > 1
    touching = starts[:-1] + lengths[:-1] - 1 == starts[1:]
    # A range may be followed by a gap, but not by one that it fits or overlaps as it is written.
    apart = starts[:-1] + lengths[:-1] < starts[1:]
    if touching[ranges].any() and (touching | apart)[ranges].all():
        return widths - (widths > 1)
    return widths - ((lower == 0) & (widths == 2) & touching[0])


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
