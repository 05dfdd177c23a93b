"""Tables laid out for the eye, in which a label is written once for all the rows below it."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache

import numpy as np

from mortjax.data.labels import is_age, known_sex
from mortjax.readers.header_rows import is_data
from mortjax.readers.headers import KEYS, NAMES, key_named, plain, sex_in, text
from mortjax.readers.headings import YEAR, is_flag, is_year_heading
from mortjax.readers.numbers import holds_numbers, is_blank
from mortjax.readers.table import Table, filled

_SAMPLE = 2000  # rows


def filled_in(table: Table, axes: Collection[int]) -> Table:
    """Repeat outer labels on every row: those of the ``axes``, and any text or key to the left of one."""
    for column, name in enumerate(table.header[: max(axes, default=-1) + 1]):
        is_text = not (is_flag(name) or holds_numbers(table.cells[:, column]))
        is_key = column in axes or any(plain(name) in NAMES[role] for role in KEYS[:3])
        if (is_key or is_text) and 0 < filled(table.cells[:_SAMPLE, column]).mean() < 0.9:
            written = table.each(column, bool)
            data = np.array([is_data(row) for row in table.cells])
            if 2 * written[data].sum() <= data.sum() and written[: data.argmax() + 1].any():
                rows = np.arange(len(data))
                above = np.maximum.accumulate(np.where(written, rows, 0))
                table = table.with_column(column, table.cells[np.where(data, above, rows), column])
    return table


def with_text_named(table: Table) -> Table:
    """Give a name to each column of text that has none, so that ``where=`` can choose by it."""
    texts = [
        not x and filled(table.cells[:, i]).any() and not holds_numbers(table.cells[:, i])
        for i, x in enumerate(table.header)
    ]
    return replace(table, header=[f"column {i + 1}" if texts[i] else x for i, x in enumerate(table.header)])


def with_plain_names(table: Table) -> Table:
    """Unname a second copy of a key, flags that have their neighbour's name, and a corner that names the years."""
    header, is_wide = list(table.header), sum(map(is_year_heading, table.header)) > 1
    for i, name in enumerate(table.header):
        first = table.header.index(name)
        if is_wide and key_named(name) == "year":
            is_spare = not any(map(YEAR.fullmatch, table.labels(i)[1]))
        elif first < i and key_named(name):
            labelled = table.each(
                i, lambda label: bool(is_age(label) or known_sex(label) or YEAR.fullmatch(label))
            )
            is_spare = (table.each(first, str) == table.each(i, str))[labelled].all()
        else:
            is_spare = first < i and table.header[i - 1] == name and not holds_numbers(table.cells[:, i])
        header[i] = "" if is_spare else name
    return table if header == table.header else replace(table, header=header)


def sections(table: Table, axis: str) -> np.ndarray | None:
    """Each row's sex, year or population, if headings that stand alone in their rows divide the table."""
    left = table.cells[:, :2]
    rows = np.flatnonzero(~filled(left).all(axis=1) | (left[:, 0] == left[:, -1]))  # merged cells may repeat
    only = cache(lambda cells: found.pop() if len(found := {*map(text, cells)} - {""}) == 1 else "")
    alone = {row: said for row in rows if not is_blank(said := only(tuple(table.cells[row])))}
    rows, names = np.arange(len(left)), {*table.header} - {""}

    def label(said: str, is_title: bool) -> str | None:
        """A heading is a bare label, unless it is a title above a header."""
        year = YEAR.search(said) if is_title else YEAR.fullmatch(said)
        sex = known_sex(said) or (sex_in(said) if is_title else None)
        return {"sex": sex, "year": year[0] if year else None}.get(axis, said)

    titles = {row for row in alone if names & {*map(text, table.cells[row + 1 : row + 2].ravel())}}
    headings = {row: found for row, said in alone.items() if (found := label(said, row in titles))}
    data = np.delete(rows, list(alone))
    if not headings or not len(data) or min(headings) > data[-1]:
        return None
    first = label(table.title.rpartition("\n")[2], bool(titles))  # the first may stand above the header
    if min(headings) > data[0] and not first:
        return None
    return np.array([first or "", *headings.values()], dtype=object)[
        np.searchsorted([*headings], rows, "right")
    ]
