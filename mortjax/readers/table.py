"""A grid of cells, whatever kind of file it came from, and the table under its header."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers.headers import plain, text
from mortjax.readers.layout import area
from mortjax.readers.options import listing


@dataclass(frozen=True)
class Facts:
    """What a publisher's conventions add to a table. Each is left at its default where nothing is known."""

    publisher: str | None = None  # if known, bare years are single years and overlapping ages are subtotals
    quantity: str | None = None
    exposure_kind: str | None = None
    scale: float = 1.0  # 1000 for counts in thousands
    sex: str | None = None
    place: str | None = None
    last_age_open: bool = False
    dash_is_zero: bool = False
    repeats_rows: bool = False
    flags_breaks: bool = False  # a b after a number starts a new series
    partial_years: tuple[int, ...] = ()
    suppressed: tuple[int, int] | None = None  # the fewest and most deaths behind the word "Suppressed"
    absent: Callable[[int], tuple[int, int]] | None = None  # and, by year, those of a cell that has no row
    by_year: Callable[["Table", pd.DataFrame], pd.DataFrame] | None = None  # sums the records of weeks


@dataclass(frozen=True)
class Grid:
    """The rows of a file or a sheet that are not empty. A cell is None only past the end of a short row."""

    name: str
    cells: np.ndarray  # (row, column) objects
    lines: np.ndarray  # each row's number in the file
    sheet: str | None = None
    delimiter: str | None = None
    facts: Facts = field(default_factory=Facts)

    def between(self, top: float, bottom: float) -> np.ndarray:
        """The rows with these numbers and those between."""
        return self.cells[np.searchsorted(self.lines, top) : np.searchsorted(self.lines, bottom, "right")]


@dataclass(frozen=True, kw_only=True)
class Table(Grid):
    """The rows of a grid that are under a header."""

    header: list[str]
    title: str = ""
    # The column of each axis and quantity, as far as they are known; "value" is for numbers of any quantity.
    roles: Mapping[str, int] = field(default_factory=dict)
    chosen_by: frozenset[str] = frozenset()  # the keys of where= that its rows already meet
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

    def with_column(self, column: int, values: Any) -> "Table":
        """The table with other cells in a column."""
        cells = self.cells.copy()
        cells[:, column] = values
        return replace(self, cells=cells)

    def with_roles(self, **columns: int | None) -> "Table":
        """The table with a role for each of these columns that it has."""
        return replace(self, roles={**self.roles, **{x: i for x, i in columns.items() if i is not None}})

    def knowing(self, **facts: Any) -> "Table":
        """The table with more facts."""
        return replace(self, facts=replace(self.facts, **facts))

    def find(self, *names: str) -> int | None:
        """The position of the first of these columns that the table has, by name or as in ``C:C``."""
        for name in names:
            if (cells := area(name)) and cells.is_column and ":" in name and cells.left < len(self.header):
                return cells.left
            if (found := position(self.header, name)) is not None:
                return found
        return None

    def column(self, name: str) -> int:
        """The position of a column that must be there."""
        if (found := self.find(name)) is None:
            raise DataError(
                f"{self.name} has no column {name!r}; it has {listing(filter(None, self.header), 20)}."
            )
        return found

    def others(self) -> list[int]:
        """The named columns that have no role."""
        codes = {f"{plain(name)}code" for name in self.header if name}  # CDC WONDER repeats each as a code
        named = (i for i, name in enumerate(self.header) if plain(name) and plain(name) not in codes)
        return [i for i in named if i not in self.roles.values() or i == self.roles.get("heading")]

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

    def distinct(self, *names: str) -> list[str]:
        """The labels in the first of these columns that the table has; none if it has none."""
        return [] if (column := self.find(*names)) is None else self.labels(column)[1]

    def footer(self) -> str:
        """The text of the rows that hold a remark in place of data."""
        remarks = self.cells[~self.cells[:, 1:3].astype(bool).any(axis=1)]
        return " ".join(map(text, remarks[remarks.astype(bool)]))

    def at(self, row: Any) -> str:
        """Where a row is, for messages."""
        return f"{self.name}, line {self.lines[row]}"


def filled(cells: np.ndarray) -> np.ndarray:
    """A mask of the cells that hold anything."""
    return cells.astype(bool) | (cells == 0)


def position(names: Sequence[str], name: str) -> int | None:
    """Where a name is among others, in its exact spelling or else without case and punctuation."""
    for spelling in (text, plain):
        if spelling(name) in (spelt := [spelling(other) for other in names]):
            return spelt.index(spelling(name))
    return None
