"""Proposing where a table's ages, years and sexes are, and so its layouts, from the names of its columns."""

import re
from collections.abc import Mapping

import numpy as np

from mortjax.data.labels import is_age, known_sex
from mortjax.errors import DataError
from mortjax.readers.headers import (
    KEYS,
    NAMES,
    QUANTITIES,
    STATUS,
    TOTAL,
    held,
    is_other_age,
    key_named,
    may_be_mujeres,
    plain,
    text,
)
from mortjax.readers.headings import LEVELS, YEAR, Heading, is_flag, is_older, is_year_heading, split_heading
from mortjax.readers.layout import Layout, across, columns_at, down, has_ages
from mortjax.readers.meanings import quantity_of
from mortjax.readers.notes import caution
from mortjax.readers.numbers import holds_numbers, looks_numeric
from mortjax.readers.options import Options, listing
from mortjax.readers.outlines import filled_in, sections
from mortjax.readers.quantities import in_long, in_wide, side_by_side
from mortjax.readers.refusals import NoTableError
from mortjax.readers.stacking import rows_where
from mortjax.readers.table import Table


def positions(table: Table, found: Layout, options: Options) -> list[Layout]:
    """The table's layouts. The axes are added to ``found`` as they are met, so that a refusal can show them."""
    asked = {role: table.find(name) for role, name in options.columns.items()}
    published = {role: column for role, column in table.roles.items() if column not in asked.values()}
    named = {role: column for role, column in {**published, **asked}.items() if column is not None}
    keys = _keys(table, named, down(found), options)
    by_age = "year" in keys or ("born" in keys and not any(map(is_year_heading, table.header)))
    axis = "year" if not by_age else "age" if "age" not in keys else None
    headings = _headings(table, axis, {*keys.values(), *named.values()}, options)
    spread = _spread(table, headings)
    if axis and spread:
        found.setdefault("born" if axis == "year" and "born" in across(found) else axis, found["header"])
        if axis == "year" and not keys.keys() & {"age", "born"}:
            keys["age"] = _unnamed_ages(table, spread)
    found |= {role: columns_at([column]) for role, column in keys.items() if role not in found}
    _refuse_without_ages(table, keys, found)
    _warn_of_odd_columns(table, keys, {} if "heading" in options.where else spread)
    table = filled_in(table, keys.values())
    rows = (
        int(re.findall(r"\d+", found["header"])[-1]) + 1,
        _last_row(table, keys, [*spread]) if spread else "",
    )

    table = rows_where(table, options.where)
    if "sex" not in found and (column := _sex_column(table, keys)) is not None:
        found["sex"] = columns_at([column])
    for role, others in (("sex", {"sex"}), ("year", {"year", "born"})):
        if not found.keys() & others and sections(table, role) is not None:
            found[role] = "sections"
    parts = in_wide(table, found, spread, options) if spread else []
    if not parts and not held(named):
        parts = side_by_side(table, found, headings, options)
    parts = parts or in_long(table, found, named, options)
    if any("sex" in across(more | found) for _, more in parts) and may_be_mujeres(table.header):
        raise DataError(
            f"{table.name} has columns headed 'M', where M may stand for mujeres or mulheres. Name those of one sex, "
            "as in columns={'deaths': 'M'} or by their cells in a layout, and say which it is with sex=."
        )

    layouts, labels = [], list(table.header)
    for chosen, more in parts:
        labels += (said := list(more.get("where", {}).values()))
        layouts.append(layout := more | found)
        for quantity, columns in chosen.items():
            name = said[0] if said else table.header[columns[0]]
            layout[quantity_of(table, quantity, name, options)] = columns_at(columns, *rows)
    for role, name in options.columns.items():
        is_across = name == "heading" or (spread and role in ("age", "year"))
        if [*map(plain, table.header)].count(plain(name)) > 1 and table.header.count(name) != 1:
            caution(table.name, f"of its columns called {name!r}, only the first is read.")
        if role in named or is_across or plain(name) in plain(" ".join(labels)):
            (options.unmatched or set()).discard(role)
        elif options.unmatched is None:
            table.column(name)  # which refuses it
    return layouts


def _headings(table: Table, axis: str | None, taken: set[int], options: Options) -> dict[int, Heading]:
    """The parts of the other columns' names, for those that ``where={"heading": ...}`` keeps."""
    headings = {
        i: split_heading(name, axis) for i, name in enumerate(table.header) if name and i not in taken
    }
    if "heading" not in options.where or table.find("heading") is not None:
        return headings
    wanted = {*np.ravel(options.where["heading"]).tolist()}
    if not (kept := {i: x for i, x in headings.items() if wanted & {x.rest, *x.rest.split(LEVELS)}}):
        raise DataError(f"{table.name} has no heading {listing(wanted)}; it has {listing(table.header)}.")
    return kept


def _last_row(table: Table, keys: Mapping[str, int], columns: list[int]) -> int | str:
    """The last row of a wide table with an age or a year, if totals, notes or scratch work follow it."""
    rows = np.flatnonzero(table.each(_inner(keys), lambda x: bool(re.search(r"\d", x) or is_older(x))))
    if not len(rows) or (after := rows[-1] + 1) == len(table.lines):
        return ""
    label = text(table.cells[after, _inner(keys)])
    is_next = "age" in keys and table.lines[after] == table.lines[after - 1] + 1
    is_other = key_named(label) or TOTAL.match(plain(label or table.cells[after, 0]))
    if is_next and not is_other and all(map(looks_numeric, table.cells[after, columns])):
        caution(table.name, f"left out the numbers in line {table.lines[after]}, since {label!r} is no age.")
    return table.lines[rows[-1]]


def _inner(keys: Mapping[str, int]) -> int:
    return keys.get("age", keys.get("year", keys.get("born", 0)))


def _keys(table: Table, named: dict[str, int], stated: dict[str, int], options: Options) -> dict[str, int]:
    """The columns of age, year, sex and population: as the caller or the publisher said, or by their names."""
    keys = {role: column for role, column in named.items() if role in KEYS} | stated
    taken = {*named.values(), *stated.values(), *map(table.find, options.sum_over)}
    names = {i: name for i, name in enumerate(table.header) if i not in taken}
    for role in (role for role in (*KEYS, "born") if role not in keys):
        usual = ([i for i in names if plain(names[i]) == name] for name in NAMES[role])
        found = ([i for i in some if not _is_head_count(table, i)] for some in usual)
        like = sorted((i for i in names if key_named(names[i]) == role), key=lambda i: is_other_age(names[i]))
        best = next(filter(None, found), like[:1])
        if len(best) > 1:
            raise DataError(
                f"{table.name} has two columns called {names[best[0]]!r}, which differ. If each is part of a table of "
                "its own, state a layout for each. Otherwise say which is meant, as in "
                f"""layout='{{{role} = "{columns_at(best[:1])}"}}'."""
            )
        keys |= dict.fromkeys([role], best[0]) if best else {}
    if not (keys.keys() & {"age", "year"} or table.header[0]) and table.each(0, is_year_heading).mean() > 0.5:
        keys["year"] = 0
    if "born" in keys.keys() - stated.keys() and not any(map(YEAR.fullmatch, table.labels(keys["born"])[1])):
        del keys["born"]  # it names the row of years, or groups that are no years
    if "age" in keys and ("year" in keys or options.year) and "born" not in stated:
        keys.pop("born", None)  # it may still tell Lexis triangles apart
    return keys


def _is_head_count(table: Table, column: int) -> bool:
    """Whether a column called "population" holds numbers, and not names."""
    return plain(table.header[column]) in NAMES["exposure"] and holds_numbers(table.cells[:, column])


def _sex_column(table: Table, keys: Mapping[str, int]) -> int | None:
    """Under any name or none, a column of nothing but sexes is the sex."""
    data = table.each(_inner(keys), lambda label: bool(is_age(label) or YEAR.fullmatch(label)))
    for i in range(len(table.header)):
        if i not in keys.values() and not looks_numeric(table.cells[len(table.cells) // 2, i]):
            labels = set(table.each(i, str)[data])
            sexes = set(map(known_sex, labels))
            if None not in sexes and (
                {"female", "male"} <= sexes or (sexes - {"total"} and min(map(len, labels)) > 2)
            ):
                return i
    return None


def _spread(table: Table, headings: dict[int, Heading]) -> dict[int, Heading]:
    """The columns that are each of one year, or of one age."""
    spread = {i: heading for i, heading in headings.items() if heading.label}
    if any(not heading.rest for heading in spread.values()):  # so "Change since 2010" is no column of data
        kept = {i: h for i, h in spread.items() if not h.rest or is_year_heading(table.header[i])}
        years = {heading.label for heading in kept.values()}
        return kept | {i: h for i, h in spread.items() if STATUS.fullmatch(h.rest) and h.label not in years}
    return spread if len(spread) > 1 or any(is_year_heading(table.header[i]) for i in spread) else {}


def _warn_of_odd_columns(table: Table, keys: Mapping[str, int], spread: Mapping[int, Heading]) -> None:
    """Warn of numbers among the columns of years or ages whose own heading is none, as when it is mistyped."""
    end = max(spread) + 2 * ("age" not in keys) if spread else 0  # an open group may follow the last age
    last = max((heading.label for heading in spread.values()), default="")
    later = (i for i, name in enumerate(table.header) if (year := YEAR.search(name)) and year[0][:4] > last)
    end = max([end, *(i + 1 for i in later if last.isdigit() and "age" in keys)])  # as "Projected 2020" is
    among = range(len(table.header))[max(keys.values(), default=0) + 1 : end]
    other = re.compile(f"total|all|sum|code|^({TOTAL.pattern})$")
    named = (i for i in among if i not in spread and not other.search(plain(table.header[i])))
    if odd := [i for i in named if not is_flag(table.header[i]) and holds_numbers(table.cells[:, i])]:
        caution(
            table.name,
            f"left out the numbers in {columns_at(odd)}, which have no year or age above them. To read them, "
            "head each with its year or age alone.",
        )


def _unnamed_ages(table: Table, spread: dict[int, Heading]) -> int:
    """The column of ages: one with labels such as 85+, or else the last unnamed one before the years."""
    unnamed = [
        i
        for i, name in enumerate(table.header)
        if i not in spread and not any(plain(name) in NAMES[role] for role in (*KEYS, *QUANTITIES))
    ]
    ages = [i for i in unnamed if table.each(i, is_age).mean() > 0.5]
    labelled = [i for i in ages if table.each(i, lambda x: is_age(x) and not looks_numeric(x)).any()]
    left = [[i for i in some if i < min(spread)] for some in (ages, unnamed)]
    if found := labelled or left[0] or ages or left[1]:
        return found[-1]
    raise NoTableError(f"{table.name} has years in its header, but no column was found to hold ages.")


def _refuse_without_ages(table: Table, keys: Mapping[str, int], found: Layout) -> None:
    if not has_ages(found):
        raise NoTableError(
            f"{table.name} has no column with a usual name for age; it has "
            f"{listing(filter(None, table.header), 20)}. Name it with columns={{'age': ...}}."
        )
    if "age" in keys and not any(map(is_age, labels := table.labels(keys["age"])[1])):
        raise NoTableError(
            f"{table.name} has no ages, such as 40, 1-4 or 85+, in {found.pop('age')}: it has {listing(labels, 3)}."
        )
