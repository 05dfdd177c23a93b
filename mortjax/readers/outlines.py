"""Tables laid out for the eye, in which a label is written once for all the rows below it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mortjax.data.labels import known_sex
from mortjax.readers.headers import KEYS, NAMES, key_named, plain, text
from mortjax.readers.headings import YEAR
from mortjax.readers.numbers import holds_numbers
from mortjax.readers.table import Table


def without_repeated_columns(table: Table) -> Table:
    """Unname a second copy of the ages or years, and a column of flags that has its neighbour's name."""
    header = list(table.header)
    for i, name in enumerate(table.header):
        if name and (first := table.header.index(name)) < i:
            if key_named(name):
                repeated = (table.each(first, str) == table.each(i, str))[
                    table.cells[:, i].astype(bool)
                ].all()
            else:
                repeated = table.header[i - 1] == name and not holds_numbers(table.cells[:, i])
            header[i] = "" if repeated else name
    return table if header == table.header else replace(table, header=header)


def filled_in(table: Table, inner: int) -> Table:
    """Repeat outer labels on every row. ``inner`` is the column that changes from row to row."""
    data = table.each(inner, lambda label: any(map(str.isdigit, label)) and len(label) < 30)
    if inner + 1 < len(table.header):
        blank = ~table.cells[:, inner + 1].astype(bool)
        data[blank] &= table.cells[blank, inner + 1 :].astype(bool).any(axis=1)
    if not data.any():
        return table
    for column, name in enumerate(table.header[:inner]):
        is_key = not name or any(plain(name) in NAMES[role] for role in KEYS)
        if (
            is_key
            and (written := table.each(column, bool))[data].mean() <= 0.5
            and written[: data.argmax() + 1].any()
        ):
            table = replace(table, cells=table.cells.copy())
            table.cells[data, column] = _carried(table.cells[:, column], written)[data]
    roles = set(map(key_named, table.header))
    if "sex" not in roles:
        table = _from_sections(table, data, "sex", known_sex)
    if "year" not in roles and not any(map(YEAR.search, table.header)):
        table = _from_sections(table, data, "year", YEAR.fullmatch)
    return table


def _from_sections(table: Table, data: np.ndarray, role: str, is_label: Callable[[str], Any]) -> Table:
    """A column made of the headings, each alone in its row, that divide the table into sections."""
    labels = np.full(len(data), "", dtype=object)
    for row in np.flatnonzero(~data):
        cells = set(map(text, table.cells[row])) - {""}
        if len(cells) == 1 and is_label(label := cells.pop()):
            labels[row] = label
    written = labels.astype(bool)
    if not written[: data.argmax()].any():
        return table
    return table.with_column(role, _carried(labels, written)).rows(~written)


def _carried(cells: np.ndarray, written: np.ndarray) -> np.ndarray:
    return cells[np.maximum.accumulate(np.where(written, np.arange(len(cells)), 0))]
