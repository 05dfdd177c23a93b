"""Which column is which, in long tables, wide tables and HMD's layout of one column for each sex."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mortjax.data.labels import known_sex
from mortjax.data.reading import headers
from mortjax.data.reading.headers import NAMES, QUANTITIES, plain, text
from mortjax.data.reading.numbers import looks_numeric
from mortjax.data.reading.options import Options, listing
from mortjax.data.reading.sheets import Table
from mortjax.errors import DataError

_VALUE = "value"


class Measure(NamedTuple):
    """A column of numbers; None where its name does not say."""

    column: int
    quantity: str | None
    sex: str | None = None


class Layout(NamedTuple):
    """The columns of a long table."""

    keys: dict[str, int]  # of age, year, sex and population
    measures: list[Measure]
    others: list[int]


def column_named(table: Table, name: str) -> int:
    """The position of the column that the caller named."""
    for spelling in (text, plain):
        if spelling(name) in (names := [spelling(cell) for cell in table.header]):
            return names.index(spelling(name))
    raise DataError(f"{table.name} has no column {name!r}; it has {listing(filter(None, table.header), 20)}.")


def as_long(table: Table, options: Options) -> Table:
    """A wide table, with years or ages across the top, as one row for each cell; a long table as it is."""
    names = [plain(name) for name in table.header]
    age, year = ({*NAMES[role], plain(options.columns.get(role, role))} for role in ("age", "year"))
    if not age & set(names) and year & set(names):
        across, down = "age", "year"
        spread = [i for i, name in enumerate(table.header) if re.search(r"\d", name)]
    else:
        across, down = "year", "age"
        spread = (
            []
            if year & set(names)
            else [i for i, name in enumerate(table.header) if headers.is_year_column(name)]
        )
    if not spread:
        return table

    header = table.header[: spread[0]]
    if not (age | year) & set(names[: spread[0]]):
        unnamed = [i for i in range(spread[0]) if not any(names[i] in usual for usual in NAMES.values())]
        if not unnamed:
            raise DataError(f"{table.name} has years across the top, but no column of ages before them.")
        header[unnamed[-1]] = options.columns.get(down, down)
    labels = table.cells[:, next(i for i, name in enumerate(header) if plain(name) in age | year)]
    last = max((row for row, label in enumerate(labels) if re.search(r"\d", text(label))), default=-1)
    table = table.rows(np.arange(len(labels)) <= last)  # what follows is totals, notes and scratch work
    refuse_long_rows(table)

    described = [i for i in range(spread[-1], len(names)) if names[i] in NAMES["sex"] + NAMES["population"]]
    rows, count = len(table.cells), len(spread)
    cells = np.column_stack(
        [
            np.repeat(table.cells[:, [*range(len(header)), *described]], count, axis=0),
            np.tile(np.array(table.header, dtype=object)[spread], rows),
            table.cells[:, spread].ravel(),
        ]
    )
    header = [*header, *(table.header[i] for i in described), options.columns.get(across, across), _VALUE]
    return replace(table, header=header, cells=cells, lines=np.repeat(table.lines, count))


def refuse_long_rows(table: Table) -> None:
    """Refuse rows with numbers beyond the header, since their columns have slipped."""
    for column in table.cells[:, len(table.header) :].T:
        for row in np.flatnonzero(column.astype(bool)):
            if looks_numeric(column[row]):
                raise DataError(
                    f"{table.at(row)} has more values than the header has names. A number with a separator "
                    "inside, such as 1,234, must be in quotes."
                )


def find_layout(table: Table, options: Options) -> Layout:
    """Give each column its role: as the caller said, or else by its usual name."""
    names = [plain(name) for name in table.header]
    roles = {role: column_named(table, name) for role, name in options.columns.items()}
    life_table = bool({"mx", "nmx"} & set(names)) and bool({"lx", "qx", "nqx"} & set(names))
    for role, usual in NAMES.items():
        if role in roles or (life_table and role in ("deaths", "exposure")):
            continue
        for name in usual:
            found = [i for i, other in enumerate(names) if other == name and i not in roles.values()]
            if name in NAMES["population"] and name in NAMES["exposure"]:  # a head count, or a name
                found = [i for i in found if _holds_numbers(table.cells[:, i]) == (role == "exposure")]
            if len(found) > 1:
                raise DataError(
                    f"{table.name} has two columns called {table.header[found[0]]!r}. Rename one."
                )
            if found:
                roles[role] = found[0]
                break

    measures = [Measure(roles.pop(quantity), quantity) for quantity in QUANTITIES if quantity in roles]
    if len(measures) == len(QUANTITIES):
        measures.pop()  # rates follow from the counts
    free = [i for i in range(len(names)) if names[i] and i not in roles.values()]
    if not measures and "sex" not in roles:
        for i in free:
            if sex := known_sex(names[i]) or headers.sex_in(table.header[i]):
                measures.append(Measure(i, headers.quantity_in(table.header[i]), sex))
    if not measures:
        measures = [Measure(i, None) for i in free if names[i] in (_VALUE, "obsvalue", "count")][:1]
    if "age" not in roles or not measures:
        lacking = "age" if "age" not in roles else "deaths"
        hint = " Probabilities (qx) are not central rates; convert them first." if "qx" in names else ""
        raise DataError(
            f"{table.name} has no column for {lacking}; it has {listing(filter(None, table.header), 20)}. "
            f"Name it with columns={{{lacking!r}: ...}}.{hint}"
        )
    used = {measure.column for measure in measures}
    codes = {f"{name}code" for name in names if name}  # CDC WONDER repeats each column as a code
    return Layout(roles, measures, [i for i in free if i not in used and names[i] not in codes])


def _holds_numbers(column: np.ndarray) -> bool:
    return any(map(looks_numeric, column[:: max(len(column) // 200, 1)]))
