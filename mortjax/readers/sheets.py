"""Proposing what holds for a whole table: the sex, year or population in its title or its sheet's name."""

import re
from typing import Any

from mortjax.data.labels import known_sex, parse_year
from mortjax.errors import DataError
from mortjax.readers import headers
from mortjax.readers.frames import frame_format
from mortjax.readers.headings import YEAR
from mortjax.readers.layout import Layout, area, down, has_years
from mortjax.readers.meanings import hints
from mortjax.readers.options import Options
from mortjax.readers.table import Table

_WORD = re.compile(r"[^\W\d_]+")


def contexts(file: str, tables: list[tuple[Table, list[Layout]]], options: Options) -> list[Layout]:
    """For each of a file's tables, with its layouts, the axes that are the same in all its cells."""
    sheets = [table.sheet or "" for table, _ in tables]
    names, sexes = _without_sexes(sheets)
    undated = [not has_years(layouts[0]) for _, layouts in tables]
    # A year that every title has is that of the publication.
    titled = [{match[0] for match in YEAR.finditer(table.title)} for table, _ in tables]
    titled = [years - set.intersection(*titled) for years in titled]
    by_title = (
        all(undated) and not any(map(YEAR.search, sheets)) and {*map(len, titled)} == {1} and not options.year
    )

    found: list[Layout] = []
    for i, (table, layouts) in enumerate(tables):
        sex = sexes[i] or next(filter(None, map(headers.sex_in, hints(table))), table.facts.sex)
        if sheets[i].upper() == "M" and "female" not in sexes and headers.sex_in(table.title) == "female":
            sex = "female"  # M is for mujeres
        year: Any = titled[i].pop() if by_title else options.year
        if (period := YEAR.search(names[i])) and (undated[i] or _lies_in(table, layouts[0], period[0])):
            year, names[i] = "sheet", headers.STATUS.sub("", YEAR.sub("", names[i])).strip(" _-")
        found.append({"sex": sex, "year": year if undated[i] else None})

    held = [{key for layout in layouts for key in headers.held(layout)} for _, layouts in tables]
    places = [headers.place_in_sheet(name) for name in names]
    halves = all(len(some) == 1 and some < headers.COUNTS for some in held)
    if frame_format(file) and not halves:
        places = [sheet or None for sheet in sheets]
    elif (
        by_title
        or len({*zip(names, sexes, strict=True)}) == 1
        or (halves and _differ_only_in_quantity(places, held))
    ):
        places = [None] * len(tables)
    for context, place, (table, _) in zip(found, places, tables, strict=True):
        if place and not headers.place_in_title(table.title):
            context["population"] = (
                "=" * bool(area(place) or len(place) < 2 or place in ("sheet", "sections")) + place
            )
    return [{axis: label for axis, label in context.items() if label is not None} for context in found]


def _without_sexes(sheets: list[str]) -> tuple[list[str], list[str | None]]:
    """The names less the sex in ones such as ``M`` and ``Deaths F``, and those sexes, if every sheet has one."""
    found = [[word for word in _WORD.findall(sheet) if known_sex(word)] for sheet in sheets]
    found = [[word for word in words if known_sex(word) != "total"] or words for words in found]
    sexes = [known_sex(words[0]) if len(words) == 1 else None for words in found]
    alone = all(known_sex(sheet) in ("female", "male") for sheet in sheets)
    if None in sexes or not (alone or {"female", "male"} <= {*sexes}):
        return list(sheets), [None] * len(sheets)
    rests = [
        re.sub(rf"(?<![^\W\d_]){x[0]}(?![^\W\d_])( sexes)?", "", sheet)
        for sheet, x in zip(sheets, found, strict=True)
    ]
    return rests, sexes


def _lies_in(table: Table, layout: Layout, period: str) -> bool:
    """Whether a table's own years are those that its sheet is named for."""
    labels = table.labels(down(layout)["year"])[1] if "year" in down(layout) else table.header
    try:
        first, length = parse_year(period)
        years = [parse_year(match[0])[0] for match in map(YEAR.search, labels) if match]
    except DataError:
        return False
    return all(first <= year < first + max(1, length) for year in years)


def _differ_only_in_quantity(places: list[str | None], held: list[set[str]]) -> bool:
    """Whether two tables, such as ``Table 1`` and ``Table 2`` or ``mydeaths`` and ``mypop``, are a pair."""
    stems = {
        re.sub(r"deaths?|pop(ulation)?s?|expo(sure)?s?|[\W\d_]", "", (x or "").casefold()) for x in places
    }
    return len(stems) == 1 and sorted(map(min, held)) == sorted(headers.COUNTS) and places[0] != places[1]
