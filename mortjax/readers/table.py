"""A grid of cells under a header, whatever kind of file it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers.facts import Facts
from mortjax.readers.headers import plain, text
from mortjax.readers.options import Options, listing


@dataclass(frozen=True)
class Table:
    """Cells under a header. A cell is None only past the end of a row that is too short."""

    name: str
    header: list[str]
    cells: np.ndarray  # (row, column) objects
    lines: np.ndarray  # each row's number in the file
    title: str = ""
    delimiter: str | None = None
    sheet: str | None = None
    facts: Facts = field(default_factory=Facts)
    _labels: dict[int, tuple[np.ndarray, list[str]]] = field(default_factory=dict, init=False)

    def labels(self, column: int) -> tuple[np.ndarray, list[str]]:
        """For each row an index into the distinct labels of a column, and those labels."""
        if column not in self._labels:
            codes, distinct = pd.factorize(self.cells[:, column])
            blank = [""] if (codes < 0).any() else []
            self._labels[column] = np.where(codes < 0, len(distinct), codes), [*map(text, distinct), *blank]
        return self._labels[column]

    def rows(self, keep: np.ndarray) -> "Table":
        """The table with only the rows in a mask."""
        return self if keep.all() else replace(self, cells=self.cells[keep], lines=self.lines[keep])

    def with_column(self, name: str, values: Any) -> "Table":
        """The table with a column replaced, or added after the named ones."""
        if name in self.header:
            cells = self.cells.copy()
            cells[:, self.header.index(name)] = values
            return replace(self, cells=cells)
        cells = np.insert(self.cells, len(self.header), np.array(values, dtype=object), axis=1)
        return replace(self, header=[*self.header, name], cells=cells)

    def knowing(self, **facts: Any) -> "Table":
        """The table with more facts. Columns are added to those already known."""
        facts["columns"] = {**self.facts.columns, **facts.get("columns", {})}
        return replace(self, facts=replace(self.facts, **facts))

    def find(self, *names: str) -> int | None:
        """The position of the first of these columns that the table has. An exact spelling comes first."""
        return next((i for name in names if (i := position(self.header, name)) is not None), None)

    def column(self, name: str) -> int:
        """The position of a column that must be there."""
        if (found := self.find(name)) is None:
            raise DataError(
                f"{self.name} has no column {name!r}; it has {listing(filter(None, self.header), 20)}."
            )
        return found

    def named(self, options: Options) -> dict[str, str]:
        """The names of columns by role: the caller's, or else the publisher's."""
        given = {
            role: name
            for role, name in options.columns.items()
            if options.unmatched is None or self.find(name) is not None
        }
        return {role: name for role, name in self.facts.columns.items() if name not in given.values()} | given

    def each(self, column: int, parse: Callable[[str], Any]) -> np.ndarray:
        """Apply ``parse`` to a column, once for each distinct label, and put the line into its errors."""
        codes, labels = self.labels(column)
        results = []
        for code, label in enumerate(labels):
            try:
                results.append(parse(label))
            except DataError as error:
                raise DataError(f"{self.at((codes == code).argmax())}: {error}") from None
        return np.array(results)[codes]

    def footer(self) -> str:
        """The text of the rows that hold a remark in place of data."""
        remarks = self.cells[~self.cells[:, 1:3].astype(bool).any(axis=1)]
        return " ".join(map(text, remarks[remarks.astype(bool)]))

    def at(self, row: Any) -> str:
        """Where a row is, for messages."""
        return f"{self.name}, line {self.lines[row]}"


def position(names: Sequence[str], name: str) -> int | None:
    """Where a name is among others, in its exact spelling or else without case and punctuation."""
    for spelling in (text, plain):
        if spelling(name) in (spelt := [spelling(other) for other in names]):
            return spelt.index(spelling(name))
    return None
