"""Wide tables, with years, ages or sexes across the top, as one row for each cell."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from mortjax.data.labels import is_age, known_sex
from mortjax.errors import DataError
from mortjax.readers.headers import KEYS, NAMES, QUANTITIES, plain, quantity_named, text
from mortjax.readers.headings import LEVELS, YEAR, Heading, is_year_heading, split_heading
from mortjax.readers.notes import caution
from mortjax.readers.numbers import holds_numbers, looks_numeric
from mortjax.readers.options import Options, check_cells, listing
from mortjax.readers.outlines import filled_in, without_repeated_columns
from mortjax.readers.table import Table

HEADING = "heading"  # the column for what the names across the top say besides year, age and sex


def as_long(table: Table, options: Options) -> Table:
    """A table with a column each for age and year, and for sex if the columns of numbers differ in it."""
    table = without_repeated_columns(table)
    named = table.named(options)
    age, year = (table.find(named[role]) if role in named else None for role in ("age", "year"))
    age = _usual(table, "age") if age is None else age
    year = _usual(table, "year") if year is None else year
    years_across = sum(map(is_year_heading, table.header)) > 1
    if year is not None and years_across and not table.each(year, lambda x: bool(YEAR.fullmatch(x))).any():
        header = list(table.header)
        header[year], year = "", None  # the corner names the row of years, not the column below it
        table = replace(table, header=header)

    across = "year" if year is None else "age" if age is None else None
    taken = {table.find(name) for name in named.values()}
    headings = {
        i: split_heading(name, across) for i, name in enumerate(table.header) if name and i not in taken
    }
    spread = {i: heading for i, heading in headings.items() if heading.label}
    if any(not heading.rest for heading in spread.values()):  # so "Change since 2010" is no column of data
        spread = {i: h for i, h in spread.items() if not h.rest or is_year_heading(table.header[i])}
    elif len(spread) < 2 and not any(is_year_heading(table.header[i]) for i in spread):
        spread = {}
    if across is None or not spread:
        table = table if age is None else filled_in(table, age)
        return _stacked(table, headings, named)

    down, inner = ("age", age) if across == "year" else ("year", year)
    if inner is None:
        inner = _unnamed_ages(table, spread)
        table = replace(
            table, header=[*table.header[:inner], named.get(down, down), *table.header[inner + 1 :]]
        )
    return _melted(filled_in(table, inner), spread, inner, named.get(across, across), set(named.values()))


def refuse_long_rows(table: Table) -> None:
    """Refuse rows with numbers beyond the header, since their columns have slipped."""
    for column in table.cells[:, len(table.header) :].T:
        for row in np.flatnonzero(column.astype(bool)):
            if looks_numeric(column[row]):
                raise DataError(
                    f"{table.at(row)} has more values than the header has names. A number with a separator "
                    "inside, such as 1,234, must be in quotes."
                )


def _usual(table: Table, role: str) -> int | None:
    names = [plain(name) for name in table.header]
    return next((names.index(name) for name in NAMES[role] if name in names), None)


def _unnamed_ages(table: Table, spread: dict[int, Heading]) -> int:
    """The column of ages: one with labels such as 85+, or else the last unnamed one before the years."""
    unnamed = [
        i
        for i, name in enumerate(table.header)
        if i not in spread and not any(plain(name) in usual for usual in NAMES.values())
    ]
    ages = [i for i in unnamed if table.each(i, is_age).mean() > 0.5]
    labelled = [i for i in ages if table.each(i, lambda x: is_age(x) and not looks_numeric(x)).any()]
    for found in (
        labelled,
        [i for i in ages if i < min(spread)],
        ages,
        [i for i in unnamed if i < min(spread)],
    ):
        if found:
            return found[-1]
    raise DataError(f"{table.name} has years across the top, but no column of ages.")


def _melted(table: Table, spread: dict[int, Heading], inner: int, across: str, named: set[str]) -> Table:
    labels = table.cells[:, inner]
    last = max((row for row, label in enumerate(labels) if re.search(r"\d", text(label))), default=-1)
    if last < 0:
        raise DataError(f"{table.name} has no ages or years under {table.header[inner]!r}.")
    table = table.rows(np.arange(len(labels)) <= last)  # what follows is totals, notes and scratch work
    refuse_long_rows(table)
    kept = [
        i
        for i, name in enumerate(table.header)
        if i not in spread
        and (
            i < min(spread) or i == inner or name in named or any(plain(name) in NAMES[role] for role in KEYS)
        )
    ]
    parts = dict(zip((across, "sex", HEADING), zip(*spread.values(), strict=True), strict=True))
    parts = {name: values for name, values in parts.items() if any(values)}
    rows, count = len(table.cells), len(spread)
    check_cells(rows * count, table.name)
    cells = np.column_stack(
        [
            np.repeat(table.cells[:, kept], count, axis=0),
            *(np.tile(np.array(values, dtype=object), rows) for values in parts.values()),
            table.cells[:, list(spread)].ravel(),
        ]
    )
    # An unnamed column of text gets a name, so that where= can choose by it.
    names = [table.header[i] or ("" if holds_numbers(table.cells[:, i]) else f"column {i + 1}") for i in kept]
    long = replace(table, header=[*names, *parts, "value"], cells=cells, lines=np.repeat(table.lines, count))
    return long.knowing(columns={"value": "value", **({"sex": "sex"} if "sex" in parts else {})})


def _stacked(table: Table, headings: dict[int, Heading], named: dict[str, str]) -> Table:
    """Groups of columns side by side, such as deaths and exposure for each sex, one above the other."""
    groups: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for i, (_, sex, rest) in headings.items():
        levels = rest.split(LEVELS)
        name = next((x for x in levels if quantity_named(x) or x in named.values()), levels[-1])
        if name and (LEVELS in table.header[i] or (sex and quantity_named(name))):
            group = groups[known_sex(sex) or "", LEVELS.join(x for x in levels if x != name)]
            # Only the case tells lx from Lx.
            if group.setdefault(name if len(name) < 5 else name.casefold(), i) != i:
                raise DataError(f"{table.name} has two columns called {table.header[i]!r}. Rename one.")
    held = {key: set(map(quantity_named, group)) - {None} for key, group in groups.items()}
    groups = {key: group for key, group in groups.items() if held[key] or group.keys() & set(named.values())}
    grouped = {i for group in groups.values() for i in group.values()}
    others = [i for i in range(len(table.header)) if i not in grouped]
    of_everyone = {plain(table.header[i]) for i in others if holds_numbers(table.cells[:, i])}
    if (
        not groups
        or any(of_everyone & set(NAMES[quantity]) for quantity in QUANTITIES)
        or any(table.find(named[quantity]) is not None for quantity in QUANTITIES if quantity in named)
    ):
        return table

    refuse_long_rows(table)
    if short := [key for key in groups if any(held[key] < other for other in held.values())]:
        caution(
            table.name, f"left out {listing(' '.join(key).strip() for key in short)}, for lack of a column."
        )
        groups = {key: group for key, group in groups.items() if key not in short}
    shared = [i for i in others if not (quantity_named(table.header[i]) and holds_numbers(table.cells[:, i]))]
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    labels = [at for at in (0, 1) if len({key[at] for key in groups} - {""}) > at]
    padded = np.column_stack([table.cells, np.full(len(table.cells), "", dtype=object)])
    cells = np.vstack(
        [
            np.column_stack(
                [
                    padded[:, [*shared, *(group.get(name, -1) for name in names)]],
                    np.tile(np.array([key[at] for at in labels], dtype=object), (len(padded), 1)),
                ]
            )
            for key, group in groups.items()
        ]
    )
    header = [*(table.header[i] for i in shared), *names, *(("sex", HEADING)[at] for at in labels)]
    return replace(table, header=header, cells=cells, lines=np.tile(table.lines, len(groups)))
