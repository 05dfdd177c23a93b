"""Column names that say several things at once, such as ``Male deaths``, ``Deaths 2020`` or two rows of them."""

import re
from collections.abc import Collection
from typing import NamedTuple

from mortjax.data.age_words import in_symbols
from mortjax.data.labels import is_age, known_sex
from mortjax.data.words import fold
from mortjax.readers.headers import plain, quantity_named, sex_in, words

LEVELS = " | "  # joins the rows of a header

_FOUR = r"(?:1[5-9]|2[0-4])\d\d"
_MONTH = r"(?:jan|jun|jul|de[cz])[a-z]*\.?"
YEAR = re.compile(
    rf"(?<!\d)(?:{_FOUR}-\d\d-\d\d(?:[ T]00:00:00)?|\d\d?[./-]\d\d?[./-]{_FOUR}|\d\d?\w{{0,2}}\.? {_MONTH} {_FOUR}"
    rf"|{_MONTH} \d\d?,? {_FOUR}|(?:\b[xy]|mid[- ]?)?{_FOUR}(?:\.0|\s*[-\u2013./_: ]\s*{_FOUR}|[-\u2013/_]\d\d)?)(?!\d)"
    r"(?:\s*\*+|\s*\([^|]*\))?",
    re.IGNORECASE,
)
_FLAG = re.compile(r"\b(flags?|status|symbols?|footnotes?|notes?|quality)\b(?! \d$)")
_OLDER = re.compile(r"yopen|open(ended)?(age)?(class|group|interval)|openended|older(ages)?|over|above")


class Heading(NamedTuple):
    """The parts of a column's name; empty where it has none."""

    label: str = ""  # the year or the age
    sex: str = ""
    rest: str = ""


def split_heading(name: str, across: str | None = None) -> Heading:
    """Take the sex out of a name, and the year or age that the table has ``across`` its top."""
    if is_flag(name):
        return Heading()
    label, sex, rest = "", "", []
    for level in name.split(LEVELS):
        if LEVELS in name and not sex and known_sex(level):
            sex = level
            continue
        found, others = _take_sex(level)
        sex, level = (sex, level) if sex or not found else (found, others)
        if not label and across == "year":
            label, level = _take_year(level)
        elif (
            not label
            and across == "age"
            and (is_age(level) or is_older(level) or re.match(r"[xX<]?\d", level))
        ):
            label, level = level, ""
        rest.append(level.strip(" _,.:-"))
    return Heading(label, sex, LEVELS.join(filter(None, rest)))


def label_in(name: str, axis: str, shared: Collection[str]) -> str:
    """What a name says of one axis, when it is also the source of the ``shared`` ones; else the whole name."""
    across = "age" if "age" in shared else "year" if {"year", "born"} & {*shared} else None
    _, sex, rest = split_heading(name, across)
    if axis == "sex":
        lone = [word for word in words(name).split() if known_sex(word)]
        return sex or sex_in(name) or (lone[0] if len(lone) == 1 else name)
    if axis in ("age", "year", "born"):
        return split_heading(name, "age" if axis == "age" else "year").label or name
    return rest if across or "sex" in shared else name


def is_flag(name: str) -> bool:
    """Whether a column holds remarks on the numbers beside it."""
    return bool(_FLAG.search(words(name)))


def is_older(label: str) -> bool:
    """Whether a label stands for the open age group without saying where it starts, as ``and over`` does."""
    return not re.search(r"\d", label) and bool(
        _OLDER.fullmatch(plain(label)) or in_symbols(fold(label)) == "+"
    )


def is_year_heading(name: str) -> bool:
    """Whether a name is a year, alone or with a sex or a quantity."""
    if not (match := YEAR.search(name)):
        return False
    label, sex, rest = split_heading(name, "year")
    return match[0] == name or bool(label and (sex or quantity_named(rest) or LEVELS in name))


def _take_sex(name: str) -> tuple[str, str]:
    """The word for males or females, and the name without it."""
    for match in re.finditer(r"[A-Z]{2,}(?![a-z])|[^\W\d_][^\W\d_A-Z]*", name):
        others = (name[: match.start()] + name[match.end() :]).strip(" _,.:-").replace("()", "").strip()
        # A lone letter could be anything, as in m(x), unless what is left makes sense without it.
        if known_sex(match[0]) in ("female", "male") and (
            len(match[0]) > 1 or quantity_named(others) or YEAR.fullmatch(others)
        ):
            return match[0], others
    return "", name


def _take_year(name: str) -> tuple[str, str]:
    match = YEAR.search(name)
    others = (name[: match.start()] + name[match.end() :]).strip() if match else ""
    if re.match(r"[xX]?\d{3}", name) and not quantity_named(others):
        return name, ""  # even if it is mistyped, so that the error names it
    return (match[0], others) if match else ("", name)
