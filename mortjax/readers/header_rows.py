"""Finding the header among titles and notes, and joining one that takes several rows."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from mortjax.data.labels import is_age, known_sex
from mortjax.errors import DataError
from mortjax.readers.headers import NAMES, key_named, plain, quantity_named, text
from mortjax.readers.headings import LEVELS, YEAR, is_flag, is_year_heading, split_heading
from mortjax.readers.numbers import looks_numeric
from mortjax.readers.options import Options

HEADER_WITHIN = 200  # rows
_MOST_LEVELS = 4
# The headers of publishers who name the age elsewhere.
_PUBLISHED = ({"refdate", "value"}, {"zeitcode", "zeit"}, {"timecode", "time"}, {"year", "week", "sex"})


def is_header(row: Sequence[Any], columns: Mapping[str, str]) -> bool:
    """Whether a row names the columns of a long table, or the years or the ages of a wide one."""
    cells = [cell for cell in map(text, row) if cell]
    if len(cells) < 2:
        return False
    names = {plain(cell) for cell in cells}
    roles = {role for role, usual in NAMES.items() if names & {*usual, plain(columns.get(role, usual[0]))}}
    if "age" in roles and (len(roles) > 1 or any(map(_names_numbers, cells))):
        return True
    if any(names >= published for published in _PUBLISHED) or re.search(r",\w+\\time", cells[0], re.I):
        return True
    if len(cells) > 2 and "year" in roles:
        at = next(
            i
            for i, cell in enumerate(cells)
            if plain(cell) in (*NAMES["year"], plain(columns.get("year", "year")))
        )
        ages = [
            cell for cell in cells[at + 1 :] if split_heading(cell, "age").label and not YEAR.search(cell)
        ]
        if len(ages) >= max(2, (len(cells) - at - 1) / 2):
            return True
    years = [cell for cell in cells if is_year_heading(cell)]
    numbers = [cell for cell in cells if re.fullmatch(r"[xX]?[\d.,+ \u2013-]+", cell)]
    return len(years) >= max(2 - ("age" in roles), 0.8 * len(numbers))


def header_row(rows: Sequence[Sequence[Any]], options: Options) -> int | None:
    """The position of the row that names the columns."""
    filled = [i for i, row in enumerate(rows[:HEADER_WITHIN]) if any(map(text, row))]
    for here, following in zip(filled, [*filled[1:], None], strict=False):
        if is_header(rows[here], options.columns):
            # A title can look like a header, but then the real one follows, and starts with no number.
            after = [] if following is None else [*map(text, rows[following])]
            if not is_header(after, options.columns) or _is_data(after) or _continues(rows[here], after):
                return here
    return None


def whole_header(rows: Sequence[Sequence[Any]], start: int) -> tuple[list[str], int]:
    """The names in the header at ``start`` and in the rows that belong to it, and where the data begin."""
    # Empty rows and lone remarks may stand between the rows of a header.
    full = [i for i, row in enumerate(rows[: start + 10]) if i == start or sum(map(bool, map(text, row))) > 1]
    above, below = [rows[i] for i in full if i < start], [i for i in full if i > start]
    levels, end = [rows[start]], start + 1
    while below and len(levels) < _MOST_LEVELS and _continues(joined(levels), rows[below[0]]):
        end = below.pop(0) + 1
        levels.append(rows[end - 1])
    data = rows[below[0]] if below else ()
    while above and len(levels) < _MOST_LEVELS:
        if _unclear(joined([above[-1], *levels]), data) >= _unclear(joined(levels), data):
            break
        levels.insert(0, above.pop())
    return joined(levels), end


def joined(rows: Sequence[Sequence[Any]]) -> list[str]:
    """One name for each column. A name in an upper row reaches over the blanks to its right."""
    names, reaching = [], [""] * len(rows)
    for column in zip_longest(*rows):
        levels = [*map(text, column)]
        if keys := [level for level in levels if key_named(level)]:
            reaching = [
                "" if level in keys else level or old for level, old in zip(levels, reaching, strict=True)
            ]
            names.append(keys[-1])
            continue
        reaching = [level or old for level, old in zip(levels, reaching, strict=True)]
        depth = max((i + 1 for i, level in enumerate(levels) if level), default=0)
        names.append(LEVELS.join(dict.fromkeys(filter(None, reaching[:depth]))))
    return names


def no_header(name: str, found: str) -> DataError:
    """The refusal of a file in which no row is a header."""
    return DataError(
        f"Found no header in {name}: a row that names age, year, deaths and exposure, or a row of years. "
        f"{found}. Give other names as columns={{'age': ..., 'year': ..., 'deaths': ..., 'exposure': ...}}."
    )


def _names_numbers(cell: str) -> bool:
    return bool(known_sex(cell) or quantity_named(split_heading(cell).rest))


def _is_data(row: list[str]) -> bool:
    """Whether a row that could be a header is one of data, whose counts happen to look like years."""
    if any(map(key_named, row)):
        return False
    return bool(re.match(r"[\d<]", next(filter(None, row))) and row[0]) or any(map(is_age, row))


def _continues(header: Sequence[Any], row: Sequence[Any]) -> bool:
    """Whether a row under the header names sexes, quantities or years, and no age."""
    names, cells = [*map(text, header)], [*map(text, row)]
    at = next((i for i, name in enumerate(names) if key_named(name) == "age"), 0)
    if at >= len(cells) or (cells[at] and key_named(cells[at]) in (None, "age")):
        return False
    filled = [cell for cell in cells if cell and not key_named(cell)]
    if len(filled) < 2:
        return False
    if all(map(YEAR.fullmatch, filled)):
        return (
            not any(map(YEAR.search, names)) and sum(map(bool, names)) > 1 and any(map(_names_numbers, names))
        )
    return not any(map(looks_numeric, filled)) and any(map(_names_numbers, filled))


def _unclear(names: list[str], below: Sequence[Any]) -> int:
    """How many columns of numbers share their name with another, or come after the keys and have none."""
    counts = Counter(
        name
        for name in names
        if not is_flag(name)
        and any(_names_numbers(x) or YEAR.fullmatch(x) or is_age(x) for x in name.split(LEVELS))
    )
    only_keys = all(key_named(name) for name in names if name)
    unnamed = (
        sum(not name and looks_numeric(cell) for name, cell in zip_longest(names, below)) if only_keys else 0
    )
    return sum(counts.values()) - len(counts) + unnamed
