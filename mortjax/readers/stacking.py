"""Applying a layout: a grid becomes a long table, with a column for each axis and for each quantity."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortjax.data.labels import known_sex
from mortjax.errors import DataError
from mortjax.readers.header_rows import joined
from mortjax.readers.headers import place_in_sheet, plain, quantity_named, text
from mortjax.readers.headings import LEVELS, YEAR, label_in, split_heading
from mortjax.readers.layout import AXES, Layout, across, area, columns_at, down, numbers
from mortjax.readers.numbers import looks_numeric
from mortjax.readers.options import SPLIT, Options, check_cells, listing
from mortjax.readers.outlines import filled_in, sections
from mortjax.readers.table import Grid, Table, filled

_Groups = dict[tuple[str, ...], dict[str, int]]


def stacked(grid: Grid, table: Table, layout: Layout, options: Options) -> list[Table]:
    """The long table of each set of rows that the layout names; ``table`` is the grid under its header."""
    roles, ranges = down(layout), numbers(layout, len(table.header))
    roles |= {key: cells.left for key in ("open", "span") if (cells := area(layout.get(key)))}
    spent = {i for columns, _ in ranges.values() for i in columns}
    last = max([*roles.values(), *spent])
    choosing = {*map(table.column, layout.get("where", {}))}
    table = filled_in(_with_faults(replace(table, roles=roles), last), {*down(layout).values(), *choosing})
    for axis, labels in {x: sections(table, x) for x in AXES if layout.get(x) == "sections"}.items():
        if labels is None:
            raise DataError(f"{table.name} has no row that holds nothing but a {axis}, to head a section.")
        table = _with_axis(table, axis, labels)
    table = rows_where(rows_where(table, layout.get("where", {})), options.where)

    if marks := [*map(text, np.ravel(layout.get("missing", [])).tolist())]:
        for i in spent:
            table = table.with_column(i, np.where(table.each(i, marks.__contains__), "", table.cells[:, i]))

    by_rows: dict[tuple, dict[str, list[int]]] = defaultdict(dict)
    for quantity, (columns, spans) in ranges.items():
        by_rows[tuple(spans)][quantity] = columns
    parts = []
    for rows, chosen in by_rows.items():
        part = table.rows(np.any([(table.lines >= top) & (table.lines <= end) for top, end in rows], axis=0))
        _refuse_other_header(grid, part, layout, spent)
        part = _long(
            part, _groups(grid, part, layout, chosen, options), list(across(layout)), spent | choosing
        )
        for axis in ("age", "year", "born", "heading"):
            if axis not in part.roles and (label := constant(grid, layout, axis)):
                part = _with_axis(part, axis, label)
        parts.append(part)
    return parts


def constant(grid: Grid, layout: Layout, axis: str) -> str | None:
    """An axis's label if the whole table has one: in a cell, in the sheet's name, or in the layout itself."""
    given, cell = str(layout.get(axis, "")), area(layout.get(axis))
    if given == "sheet":
        said = grid.sheet or ""
    elif cell and cell.is_cell:
        said = "".join(map(text, grid.between(cell.top, cell.top)[:, cell.left : cell.left + 1].ravel()))
    else:
        label = None if cell or given == "sections" else given.removeprefix("=") or None
        return label and (known_sex(label) if axis == "sex" else label)
    year, rest = (match := YEAR.search(said)) and match[0], YEAR.sub("", said)
    sex, place = known_sex(label_in(rest, "sex", ["sex"])), said if cell else place_in_sheet(rest)
    if not (label := {"year": year, "born": year, "sex": sex, "population": place}.get(axis, said)):
        raise DataError(
            f"The layout has {axis} = {given!r}, but in {grid.name} that is {said!r}, which names none."
        )
    return label


def rows_where(table: Table, where: Mapping[str, Any]) -> Table:
    """The rows that have the wanted labels. A column that the table lacks is passed over."""
    for name, wanted in where.items():
        if name not in table.chosen_by and (column := table.find(name)) is not None:
            found = table.each(column, str)
            values = [*map(text, wanted if pd.api.types.is_list_like(wanted) else [wanted])]
            labels = table.labels(column)[1]  # in which R's whole numbers end in .0
            values = [f"{x}.0" if x not in labels and f"{x}.0" in labels else x for x in values]
            if absent := sorted(set(values) - set(labels)):
                held = listing(filter(None, np.unique(found)))
                raise DataError(f"{table.name} has no {listing(absent)} under {name!r}; it has {held}.")
            table = replace(table.rows(np.isin(found, values)), chosen_by=table.chosen_by | {name})
    return table


def refuse_ragged(table: Table) -> None:
    """Refuse a long table whose rows were cut short, or had numbers beyond the header."""
    faults = table.cells[:, len(table.header) :]
    if (short := pd.isna(faults).any(axis=1)).any():
        raise DataError(
            f"{table.at(short.argmax())} has fewer values than the header. Is the file cut short?"
        )
    if (slipped := filled(faults).any(axis=1)).any():
        raise DataError(
            f"{table.at(slipped.argmax())} has more values than the header has names. A number with a separator "
            "inside, such as 1,234, must be in quotes."
        )


def one_table(parts: list[Table]) -> Table:
    """Long tables with the same roles, one above the other, in the columns that they share."""
    first = parts[0]
    if len(parts) == 1:
        return first
    names = [first.header[i] for i in first.others() if i not in first.roles.values()]
    shared = [name for name in names if all(name in part.header for part in parts)]
    columns = [[*map(x.roles.__getitem__, first.roles), *map(x.header.index, shared), -1] for x in parts]
    return replace(
        first,
        name=first.name if first.name == parts[-1].name else f"{first.name[:-1]} to {parts[-1].sheet}]",
        header=[first.header[i] for i in columns[0][:-1]],
        cells=np.vstack([part.cells[:, some] for part, some in zip(parts, columns, strict=True)]),
        lines=np.concatenate([part.lines for part in parts]),
        roles={role: i for i, role in enumerate(first.roles)},
    )


def _refuse_other_header(grid: Grid, table: Table, layout: Layout, columns: set[int]) -> None:
    """Refuse rows under a second header that names the ``columns`` otherwise than the first."""
    inner, rows = table.roles.get("age", table.roles.get("year")), area(layout.get("header"))
    if inner is None or rows is None:
        return

    def meant(row: np.ndarray) -> list[str]:
        return [quantity_named(x) or known_sex(x) or plain(x) for x in map(text, row[[*columns]])]

    first = [*map(meant, grid.between(rows.top, rows.bottom))]
    data = table.each(inner, lambda label: any(map(str.isdigit, label)))
    amid = np.logical_or.accumulate(data) & np.logical_or.accumulate(data[::-1])[::-1]  # not units or notes
    for at in np.flatnonzero(amid & (table.each(inner, plain) == plain(table.header[inner]))):
        names = meant(table.cells[at])
        is_header = any(names) if table.header[inner] else len(names) > 1 and all(map(YEAR.fullmatch, names))
        if is_header and names not in first:
            raise DataError(
                f"{table.at(at)} starts a table whose columns are named otherwise than in the one above. State a "
                "layout for each."
            )


def _with_faults(table: Table, last: int) -> Table:
    """One column beyond the header, with any number that slipped there, or None if a row ends before ``last``."""
    width = len(table.header)
    faults = np.full(len(table.cells), "", dtype=object)
    for row, column in np.argwhere(filled(beyond := table.cells[:, width:])):
        faults[row] = beyond[row, column] if looks_numeric(beyond[row, column]) else faults[row]
    # Spaces cannot mark a blank, so any cell that a row lacks may have moved the others.
    faults[pd.isna(table.cells[:, width - 1 if table.delimiter == " " else last])] = None
    return replace(table, cells=np.column_stack([table.cells[:, :width], faults]))


def _with_axis(table: Table, axis: str, labels: Any) -> Table:
    cells = np.insert(table.cells, len(table.header), np.array(labels, dtype=object), axis=1)
    return replace(table, header=[*table.header, axis], cells=cells).with_roles(**{axis: len(table.header)})


def _groups(
    grid: Grid, table: Table, layout: Layout, chosen: dict[str, list[int]], options: Options
) -> _Groups:
    """For each combination of the labels across the top, the column of each quantity."""
    axes = across(layout)
    names: dict[str, list[str]] = {}
    for axis, rows in axes.items():
        is_header = rows == area(layout.get("header"))  # in which a publisher may have changed the names
        written = table.header if is_header else joined(grid.between(rows.top, rows.bottom))
        cells = pd.Series([x or None for x in written]).reindex(range(len(table.header)))
        names[axis] = cells.ffill().fillna("").tolist()
    groups: _Groups = defaultdict(dict)
    for quantity, columns in chosen.items():
        labels = [
            _labels([names[axis][i] for i in columns], axis, [x for x in axes if axes[x] == axes[axis]])
            for axis in axes
        ]
        for column, *key in zip(columns, *labels, strict=True):
            if (other := groups[tuple(key)].setdefault(quantity, column)) != column:
                raise DataError(
                    f"{table.name} has {quantity} in both {columns_at([other])} and {columns_at([column])}, and "
                    "nothing was found to tell them apart. State a layout that names one, or the row that says "
                    "which sex, year or population each is for."
                )
    if "sex" in axes and options.sexes:
        at = list(axes).index("sex")
        if set(options.sexes) <= {key[at] for key in groups}:
            return {key: group for key, group in groups.items() if key[at] in options.sexes}
    return groups


def _labels(names: list[str], axis: str, shared: list[str]) -> list[str]:
    """What the names of one quantity's columns say of an axis, when their rows also give the ``shared`` axes."""
    labels = [label_in(name, axis, shared) for name in names]
    if axis == "sex":
        return [known_sex(label) or label for label in labels]
    common = set.intersection(*({*label.split(LEVELS)} for label in labels))  # such as the quantity's name
    return [LEVELS.join(x for x in label.split(LEVELS) if x not in common) or label for label in labels]


def _long(table: Table, groups: _Groups, axes: list[str], spent: set[int]) -> Table:
    """A row for each row and group of columns. Columns that are not ``spent`` stay if they describe whole rows."""
    first = {quantity: column for group in reversed(groups.values()) for quantity, column in group.items()}
    is_wide = bool({"age", "year", "born"} & {*axes})

    def describes_rows(i: int, name: str) -> bool:
        heading = split_heading(name, "age" if "age" in axes else "year")
        is_part = (axes and heading.sex) or (is_wide and (heading.label or i > min(first.values())))
        return i in table.roles.values() or not (i in spent or is_part or not name)

    kept = [i for i, name in enumerate(table.header) if describes_rows(i, name)]
    names = [table.header[i] for i in kept] + axes
    check_cells(len(table.cells) * len(groups), table.name, SPLIT)
    cells = np.full((len(table.cells), len(groups), len(names) + len(first) + 1), "", dtype=object)
    cells[..., [*range(len(kept)), -1]] = table.cells[:, None, [*kept, -1]]
    for at, (key, group) in enumerate(groups.items()):
        cells[:, at, len(kept) : len(names)] = key
        for i, quantity in enumerate(first, len(names)):
            cells[:, at, i] = table.cells[:, group[quantity]] if quantity in group else ""
    return replace(
        table,
        header=names + [label_in(table.header[i], "heading", axes) or key for key, i in first.items()],
        cells=cells.reshape(-1, cells.shape[2]),
        lines=np.repeat(table.lines, len(groups)),
        roles={role: kept.index(i) for role, i in table.roles.items()}
        | {role: i for i, role in enumerate([*axes, *first], len(kept))},
    )
