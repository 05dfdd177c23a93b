"""Finding the header among titles and notes, and joining one that takes several rows."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from mortjax.data.labels import is_age, known_sex, parse_age
from mortjax.readers.headers import NAMES, key_named, plain, quantity_named, scale_in, text
from mortjax.readers.headings import LEVELS, YEAR, is_flag, is_year_heading, split_heading
from mortjax.readers.numbers import looks_numeric
from mortjax.readers.options import Options

HEADER_WITHIN = 200  # rows
_MOST_LEVELS = 8
# The headers of publishers who name the age elsewhere.
_PUBLISHED = ({"refdate", "value"}, {"zeitcode", "zeit"}, {"timecode", "time"}, {"year", "week", "sex"})
Rows = Any  # a sequence, or an array, of rows of cells


def header_row(rows: Rows, options: Options) -> int | None:
    """The position of the row that names the columns."""
    found, with_numbers = None, 0
    for here, cells in enumerate(map(_texts, rows)):
        # A title can look like a header, but then the real one follows before any data.
        if _is_header(cells, options) and (
            found is None or not (_is_under(rows[found], cells) or _continues(rows[found], cells))
        ):
            found, with_numbers = here, with_numbers + is_data(cells)
        elif found is not None and is_data(cells):
            break
    return None if with_numbers > _MOST_LEVELS else found  # so many are data, with labels such as "Age Group"


def header_span(rows: Rows, start: int, options: Options) -> tuple[int, int]:
    """The positions of the first and the last row of the header that the row at ``start`` belongs to."""
    # Empty rows and lone remarks may stand between the rows of a header.
    full = [i for i, row in enumerate(rows[: start + 12]) if i == start or _count(row) > 1]
    first = last = full.index(start)

    def names(first: int) -> list[str]:
        return joined([rows[i] for i in full[first : last + 1]])

    while (
        last + 1 < len(full)
        and last - first < _MOST_LEVELS
        and _continues(names(first), rows[full[last + 1]])
    ):
        last += 1
    data = rows[full[last + 1]] if last + 1 < len(full) else ()
    given = {*map(plain, options.columns.values())}
    reach = range(first, max(last - _MOST_LEVELS, -1), -1)
    return full[min(reach, key=lambda top: _unclear(names(top), data, given), default=first)], full[last]


def joined(rows: Rows) -> list[str]:
    """One name for each column. A name in an upper row reaches over the blanks to its right."""
    rows = [row for i, row in enumerate(rows) if _count(row) > 1 or i in (0, len(rows) - 1)]
    rows = [*(_left_aligned(row, _texts(rows[-1])) for row in rows[:-1]), *rows[-1:]]
    names, reaching = [], [""] * len(rows)
    for column in zip_longest(*rows):
        if all(cell is None for cell in column):
            break
        levels = _texts(column)
        keys = sorted(filter(key_named, levels), key=lambda name: plain(name) != "years")  # it may be a unit
        top = next((i for i, level in enumerate(levels) if level and level != reaching[i]), len(levels))
        if keys and not any(map(quantity_named, levels)):
            reaching = ["" if new in keys else new or old for new, old in zip(levels, reaching, strict=True)]
            names.append(keys[-1])
            continue
        reaching = [*reaching[:top], *levels[top:]]  # a new name ends the reach of those below it
        depth = max((i + 1 for i, level in enumerate(levels) if level), default=0)
        names.append(LEVELS.join(dict.fromkeys(filter(None, reaching[:depth]))))
    return names


def _left_aligned(row: Sequence[Any], below: list[str]) -> Sequence[Any]:
    """A row with each name at the start of its block, if it has one name somewhere over each repeated block."""
    first = next((name for name in below if name and not key_named(name) and below.count(name) > 1), None)
    starts = [i for i, name in enumerate(below) if name == first]
    named = [i for i, name in enumerate(_texts(row)) if name and not key_named(name)]
    if [bisect(starts, i) - 1 for i in named] != list(range(len(starts))):
        return row
    moved = dict.fromkeys(named, "") | {start: row[i] for start, i in zip(starts, named, strict=True)}
    return [moved.get(i, cell) for i, cell in enumerate(row)]


def is_data(row: Sequence[Any]) -> bool:
    """Whether a row has a number and something beside it."""
    return len(held := [x for x in row if x not in ("", None)]) > 1 and any(map(looks_numeric, held))


def _texts(row: Sequence[Any]) -> list[str]:
    """Cells as text, with words mended that were hyphenated to fit."""
    return [re.sub(r"-\s*\n\s*(?=[a-zß-ÿ])", "", text(cell)) for cell in row]


def _count(row: Sequence[Any]) -> int:
    return sum(map(bool, map(text, row)))


def _is_header(row: list[str], options: Options) -> bool:
    """Whether a row names the columns of a long table, or the years or the ages of a wide one."""
    cells = [cell for cell in row if cell]
    if len(cells) < 2:
        return False
    names = {plain(cell) for cell in cells}
    roles = {
        role for role, usual in NAMES.items() if names & {*usual, plain(options.columns.get(role, usual[0]))}
    }
    roles |= {*filter(None, map(key_named, cells))}
    dated = sum(bool(YEAR.search(cell)) and len(cell) < 12 for cell in cells)
    if roles & {"age", "born"} and (
        len(roles) > 1 or dated > 1 or "value" in names or any(map(_names_numbers, cells))
    ):
        return True
    if "year" in roles and any(map(_names_numbers, cells)) and not re.search(r"\d", "".join(cells)):
        return True  # the ages may be in another row of the header
    if any(names >= published for published in _PUBLISHED) or any(
        re.search(r"\w\\time", x, re.I) for x in cells
    ):
        return True
    for at, cell in enumerate(cells[:-2]):
        if key_named(cell) in ("year", "born") or plain(cell) == plain(options.columns.get("year", "year")):
            ages = [x for x in cells[at + 1 :] if split_heading(x, "age").label and not YEAR.search(x)]
            if len(ages) >= max(2, (len(cells) - at - 1) / 2):
                return True
    if len(cells) > 4 and not row[0] and all(map(is_age, cells)):  # a matrix with years down and no names
        return len({*np.diff([parse_age(cell)[0] for cell in cells[2:]])} - {1, 5}) == 0
    years = [cell for cell in cells if is_year_heading(cell)]
    numbers = [cell for cell in cells if re.fullmatch(r"[xX]?[\d.,+ \u2013-]+", cell)]
    return len(years) >= max(2 - ("age" in roles), 0.8 * len(numbers))


def _names_numbers(cell: str) -> bool:
    heading = split_heading(cell)
    return bool(known_sex(cell) or quantity_named(heading.rest) or (heading.sex and not cell.isascii()))


def _is_under(header: Sequence[Any], row: list[str]) -> bool:
    """Whether a row is one of data, whose counts look like years or whose labels are words such as "age"."""
    cells = [cell for cell in row if cell]
    ages = [cell for name, cell in zip(_texts(header), row, strict=False) if key_named(name) == "age"]
    is_alike = len(ages) == 1 and _count(row[1:]) <= _count(header[1:])  # not ages across, under their name
    if any(map(is_age, ages)) and (is_alike or "x" in cells):
        return True  # AR is then a place and not a year, and x a hidden number
    if any(map(key_named, cells)):
        is_pivot = key_named(row[0]) and row[0] == header[0]  # whose index is named in each row of its header
        is_long = _count(header) > 7 and len(row) == len(header) and not is_pivot
        return is_long and is_data(cells) and not is_data(header)
    is_wide = is_data(header) and any(map(key_named, _texts(header)))
    return is_wide or bool(re.match(r"[\d<]", cells[0]) and row[0]) or any(map(is_age, cells))


def _continues(header: Sequence[Any], row: Sequence[Any]) -> bool:
    """Whether a row under the header names sexes, quantities, units or years, and no age."""
    names, cells = _texts(header), _texts(row)
    at = next((i for i, name in enumerate(names) if key_named(name) == "age"), 0)
    label = cells[at] if at < len(cells) else "none"
    if "age" in map(key_named, cells) or (
        label and not key_named(label) and plain(label) != plain(names[at])
    ):
        return False
    held = [cell for i, cell in enumerate(cells) if cell and not key_named(cell) and i != at]
    has_unit = any(scale_in(cell, quantity) != 1 for cell in held for quantity in ("deaths", "rate"))
    if has_unit and all(len(cell) < 30 and not looks_numeric(cell) for cell in held):
        return True
    if len(held) < 2:
        return False
    if all(map(is_age, held)) and label in ("", names[at]) and "age" not in map(key_named, names):
        return "year" in map(key_named, names) and not any(map(is_age, names))
    if all(map(YEAR.fullmatch, held)):
        return not any(map(YEAR.search, names)) and _count(names) > 1 and any(map(_names_numbers, names))
    return not any(map(looks_numeric, held)) and (any(map(_names_numbers, held)) or _unclear(names, row) > 0)


def _unclear(names: list[str], below: Sequence[Any], given: Collection[str] = ()) -> int:
    """How many columns of numbers share their name with another, or come after the keys and have none."""
    counts = Counter(
        name
        for name in names
        if not is_flag(name)
        and any(
            _names_numbers(x) or YEAR.fullmatch(x) or is_age(x) or plain(x) in given
            for x in name.split(LEVELS)
        )
    )
    only_keys = all(key_named(name) for name in names if name)
    unnamed = sum(not name and looks_numeric(cell) for name, cell in zip_longest(names, below)) * only_keys
    return sum(counts.values()) - len(counts) + unnamed
