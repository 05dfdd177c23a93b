"""What column names, titles and file names say about a table."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from mortjax.data.labels import known_sex

# For each role, its usual names without case or punctuation; the earlier wins when a table has two.
_NAMES = {
    "age": "age ages agegroup agegroups agegrp ageband ageclass agelabel ageinyears ageyears ageatdeath "
    "singleyearages fiveyearagegroups tenyearagegroups alter x",
    "year": "year years calendaryear yearofdeath yr period timeperiod time jahr",
    "sex": "sex gender geschlecht",
    "deaths": "deaths death numberofdeaths deathcount deathcounts ndeaths dxt dx ndx d",
    "exposure": "exposure exposures exposuretorisk exposedtorisk centralexposure personyears pyears expo "
    "ext ex e midyearpopulation population pop nx",
    "rate": "rate rates mx nmx mxt deathrate deathrates mortalityrate centraldeathrate",
    "population": "popname population pop country countryname countrycode location region state geo area",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}
QUANTITIES = ("deaths", "exposure", "rate")

_QUANTITY_WORDS = {
    "rate": r"life tables?|[fmb]lt(per|coh)|c?mx|(death |mortality )?rates?",
    "exposure": r"c?exposures?( to risk)?|person years|populations?( size)?|pops?|ext",
    "deaths": r"deaths?|dxt",
}
_SEX_WORDS = {
    "female": r"females?|women|flt(per|coh)",
    "male": r"males?|men|mlt(per|coh)",
    "total": r"both sexes|persons|blt(per|coh)|life tables .* total",
}
_YEAR = re.compile(r"[xX]?(1[5-9]|2[0-4])\d\d(\.0|\s*[-\u2013.]\s*\d{4})?")


def text(cell: Any) -> str:
    """A cell as trimmed text; empty if it is blank."""
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    return str(cell).strip().strip('\ufeff\u200b"').strip()


def plain(name: Any) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", text(name).casefold())


def words(name: str) -> str:
    """Lower-case words, separated by single spaces."""
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def is_year_column(name: str) -> bool:
    """Whether a column of a wide table is meant as a year, even if it is mistyped."""
    return bool(re.match(r"[xX]?\d{3}", name))


def is_header(row: Sequence[Any], columns: Mapping[str, str]) -> bool:
    """Whether a row names the columns of a long table, or the years or the ages of a wide one."""
    cells = [cell for cell in map(text, row) if cell]
    if len(cells) < 2:
        return False
    names = {plain(cell) for cell in cells}
    roles = {role for role, usual in NAMES.items() if names & {*usual, plain(columns.get(role, usual[0]))}}
    if "age" in roles and (len(roles) > 1 or any(map(known_sex, cells))):
        return True
    if len(cells) > 2 and plain(cells[0]) in NAMES["year"]:
        return all(re.match(r"[xX<]?\d{1,3}(?!\d)", cell) for cell in cells[1:3])
    years = [cell for cell in cells if _YEAR.fullmatch(cell)]
    numbers = [cell for cell in cells if re.fullmatch(r"[xX]?[\d.,+ \u2013-]+", cell)]
    return len(years) >= max(2 - ("age" in roles), 0.8 * len(numbers))


def quantity_in(name: str) -> str | None:
    """The one quantity that a title or a file name mentions."""
    said = words(name)
    found = [
        quantity for quantity, pattern in _QUANTITY_WORDS.items() if re.search(rf"\b({pattern})\b", said)
    ]
    if "total population" in said and len(found) > 1:  # as opposed to civilian, in HMD's titles
        return quantity_in(said.replace("total population", ""))
    if "civilian population" in said and len(found) > 1:
        return quantity_in(said.replace("civilian population", ""))
    return "rate" if "rate" in found else found[0] if len(found) == 1 else None


def sex_in(name: str) -> str | None:
    """The one sex that a title or a file name mentions."""
    found = [sex for sex, pattern in _SEX_WORDS.items() if re.search(rf"\b({pattern})\b", words(name))]
    return found[0] if len(found) == 1 else None


def place_in_sheet(name: str) -> str | None:
    """What is left of a sheet's name without its quantity and sex: ``UK`` in ``UK male deaths``."""
    patterns = "|".join([*_QUANTITY_WORDS.values(), *_SEX_WORDS.values()])
    return re.sub(rf"\b({patterns})\b", "", name.replace("_", " "), flags=re.IGNORECASE).strip(" ,-") or None


def place_in_title(title: str) -> str | None:
    """The country in a title of HMD's form, ``Sweden, Deaths (period 1x1)``."""
    match = re.search(
        r"^(.+?)\s*,\s*(Deaths?( rates)?|Exposures?( to risk)?|Population size|Life tables) \(", title, re.M
    )
    return " ".join(match[1].split()) if match else None
