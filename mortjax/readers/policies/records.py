"""A table of records, from a DataFrame or a file, whose faults are reported by row."""

import csv
import io
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortjax.errors import DataError, SlipWarning
from mortjax.readers.frames import frame_format, load_objects
from mortjax.readers.header_rows import HEADER_WITHIN
from mortjax.readers.headers import text
from mortjax.readers.notes import caution, note
from mortjax.readers.options import Options, listing
from mortjax.readers.policies.epochs import EXCEL, Epoch, epoch_of
from mortjax.readers.sources import find_sources
from mortjax.readers.table import position
from mortjax.readers.texts import decode, without_empty_end
from mortjax.readers.workbooks import XLS, ZIP, sheet_grids

_SHOWN = 5  # rows in a message


@dataclass(frozen=True)
class Records:
    """A DataFrame whose index names the rows: a file's line numbers, or the caller's own labels."""

    name: str
    frame: pd.DataFrame
    unit: str = "row"
    epoch: Epoch = EXCEL  # of dates that are written as counts of days

    def column(self, name: Any) -> pd.Series:
        """A column, in any letter case."""
        found = position([*map(text, self.frame.columns)], text(name))
        if found is None:
            raise DataError(f"{self.name} has no column {name!r}; it has {listing(self.frame.columns, 20)}.")
        return hashable(self.frame.iloc[:, found])

    def labels(self, name: Any) -> tuple[np.ndarray, list[str]]:
        """For each row an index into the distinct labels of a column, and those labels as text."""
        codes, distinct = pd.factorize(self.column(name), use_na_sentinel=False)
        return codes, ["" if pd.isna(label) else text(label) for label in np.asarray(distinct, dtype=object)]

    def rows(self, which: np.ndarray) -> str:
        """The first few of the rows in a mask or a list of positions, for messages."""
        positions = np.flatnonzero(which) if which.dtype == bool else which
        more = f" and {len(positions) - _SHOWN:,} more" if len(positions) > _SHOWN else ""
        shown = ", ".join(map(str, self.frame.index[positions[:_SHOWN]]))
        return f"{self.unit}{'s' * (len(positions) > 1)} {shown}{more}"

    def refuse(self, wrong: np.ndarray, fault: str, cure: str) -> None:
        """Raise an error that names the rows in a mask, if there are any."""
        if wrong.any():
            raise DataError(f"{self.name}, {self.rows(wrong)}: {fault}. {cure}.")

    def warn(self, doubtful: np.ndarray, fault: str, cure: str) -> None:
        """Warn of the rows in a mask, if there are any."""
        if doubtful.any():
            caution(self.name, f"in {self.rows(doubtful)}, {fault}. {cure}.", SlipWarning)


def hashable(column: pd.Series) -> pd.Series:
    """A column with any lists or dicts as text, so that pandas can tell its cells apart."""
    if column.dtype != object or not pd.api.types.infer_dtype(column).startswith("mixed"):
        return column
    return column.map(lambda cell: cell if pd.api.types.is_hashable(cell) else str(cell))


def load_records(table: Any, repetitive: Sequence[str], encoding: str | None) -> Records:
    """The records in a DataFrame or a file. The ``repetitive`` columns have few labels, and mark the header."""
    if isinstance(table, Records):
        return table
    if isinstance(table, pd.DataFrame):
        keys = [name for name in table.index.names if name in repetitive and name not in table.columns]
        return Records("the DataFrame", table.reset_index(keys) if keys else table)
    if not isinstance(table, str | os.PathLike):
        raise DataError(f"Cannot read records from a {type(table).__name__}. Pass a DataFrame or a path.")
    source = find_sources(table, Options())[0]
    content = source.read()
    if kind := frame_format(source.name, content):
        frames = [x for x in load_objects(source.name, content, kind).values() if isinstance(x, pd.DataFrame)]
        suited = [x for x in frames if len(frames) == 1 or _header([[*x]], repetitive) is not None]
        if len(suited) != 1:
            raise DataError(
                f"{source.name} must have one data frame with the columns {listing(repetitive)}, and has "
                f"{len(suited)}. Save the records alone."
            )
        return Records(
            source.name,
            suited[0].set_axis(pd.RangeIndex(len(suited[0])) + 1),
            "row",
            epoch_of(source.name, content),
        )
    if content.startswith((ZIP, XLS)):
        frame = _from_workbook(source.name, content, repetitive)
    else:
        frame = _from_text(
            source.name, without_empty_end(decode(source.name, content, encoding)).encode(), repetitive
        )
    # Empty rows and remarks have at most one cell.
    filled = sum(
        (frame.iloc[:, i].notna() & (frame.iloc[:, i] != "")).to_numpy(dtype=int)
        for i in range(frame.shape[1])
    )
    dated = Records(source.name, frame).column(repetitive[0]).astype("category")
    starts_with_digit = np.append(
        [text(label)[:1].isdigit() for label in dated.cat.categories], False
    ).astype(bool)
    kept = (np.asarray(filled) > 1) | starts_with_digit[dated.cat.codes]
    if (remarks := ~kept & (np.asarray(filled) == 1)).any():
        lines = Records(source.name, frame, "line").rows(remarks)
        note(source.name, f"left out {lines}, taken for remarks since each has only one cell.")
    return Records(source.name, frame[kept], "line", epoch_of(source.name, content))


def _header(rows: Any, names: Sequence[str]) -> int | None:
    found = (
        i
        for i, row in enumerate(rows)
        if sum(position([*map(text, row)], name) is not None for name in names) > 1
    )
    return next(found, None)


def _from_text(name: str, content: bytes, repetitive: Sequence[str]) -> pd.DataFrame:
    head = content[:200_000].decode(errors="ignore").splitlines()[:HEADER_WITHIN]
    for delimiter in "\t;,|":
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in head]
        if (start := _header(rows, repetitive)) is None:
            continue
        kinds: dict[Any, Any] = defaultdict(lambda: str)
        kinds |= {
            rows[start][i]: "category" for key in repetitive if (i := position(rows[start], key)) is not None
        }
        try:
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=delimiter,
                skiprows=start,
                dtype=kinds,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError as error:
            raise DataError(f"Cannot split {name} into columns: {error} Is a quote missing?") from None
        if not isinstance(frame.index, pd.RangeIndex):
            raise DataError(
                f"The rows of {name} have more values than its header has names. Name every column."
            )
        return frame.set_axis(pd.RangeIndex(len(frame)) + start + 2)
    raise DataError(f"Found no header in {name} with the columns {listing(repetitive)}.")


def _from_workbook(name: str, content: bytes, repetitive: Sequence[str]) -> pd.DataFrame:
    grids = sheet_grids(name, content)[0]
    starts = [(x, at) for x in grids if (at := _header(x.cells[:HEADER_WITHIN], repetitive)) is not None]
    if len(starts) != 1:
        raise DataError(
            f"{name} must have one sheet with the columns {listing(repetitive)}, and has {len(starts)}. Load the "
            "records with pandas.read_excel, and pass the DataFrame."
        )
    ((grid, start),) = starts
    return pd.DataFrame(
        grid.cells[start + 1 :], grid.lines[start + 1 :], [*map(text, grid.cells[start])], dtype=object
    )
