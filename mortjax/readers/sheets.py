"""Text files and workbooks as grids of cells under a header."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from mortjax.errors import DataError
from mortjax.readers import options as limits
from mortjax.readers.header_rows import HEADER_WITHIN, header_row, no_header, whole_header
from mortjax.readers.headers import text
from mortjax.readers.options import Options, check_cells, listing
from mortjax.readers.sources import check_unpacked
from mortjax.readers.table import Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_tables(name: str, content: bytes, options: Options) -> list[Table]:
    """The tables of a text file or an xlsx workbook."""
    if content.startswith(b"PK\x03\x04"):
        return _workbook(name, content, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old-style or encrypted Excel file. Save it as .xlsx or CSV.")
    decoded = decode(name, content, options.encoding)
    if re.match(r"\s*<(!doctype|html)", decoded[:200], re.IGNORECASE):
        raise DataError(f"{name} is a web page, perhaps a login page. Log in and download the data again.")
    lines = (re.sub(r"\r\n?", "\n", decoded) if "\r" in decoded else decoded).split("\n")
    table = _from_lines(name, lines, options)
    if table is None:
        raise no_header(
            name, next((f"It starts with {line[:80]!r}" for line in lines if line.strip()), "It is empty")
        )
    return [table]


def decode(name: str, content: bytes, encoding: str | None) -> str:
    """The text of a file, in the given encoding or the one that it appears to have."""
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    head = content[:400]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for codec in [encoding or marked] if encoding or marked else ["utf-8", "cp1252"]:
        try:
            return content.decode(str(codec)).lstrip("\ufeff").rstrip("\x1a\0")
        except (UnicodeDecodeError, LookupError) as error:
            problem = error
    raise DataError(f"Cannot decode {name} as text ({problem}). Save it as UTF-8, or pass encoding=.")


def _from_lines(name: str, lines: list[str], options: Options) -> Table | None:
    head = lines[:HEADER_WITHIN]
    for delimiter in "\t;,| ":
        if not any(delimiter in line for line in head):
            continue
        try:
            start = header_row(list(_split(head, delimiter)), options)
            if start is not None:
                table = _regular_table(name, lines, start) if delimiter == " " else None
                table = table or _table(name, list(_split(lines, delimiter)), start)
                return replace(table, title="\n".join(map(text, lines[:start])), delimiter=delimiter)
        except csv.Error as error:
            raise DataError(f"Cannot split {name} into columns: {error}. Is a quote left open?") from None
    return None


def _regular_table(name: str, lines: list[str], start: int) -> Table | None:
    """HMD's own files, in which every line has the same number of words, split in one pass."""
    joined = " \0 ".join(lines[start:]).rstrip(" \0") + " \0"
    words, width = joined.split(), len(lines[start].split()) + 1
    ends = words[width - 1 :: width]
    if len(words) % width or len(ends) < 2 or set(ends) != {"\0"} or joined.count("\0") != len(ends):
        return None
    if any(mark in joined for mark in '",;'):
        return None
    cells = np.fromiter(words, object, len(words)).reshape(-1, width)[1:, :-1]
    return Table(name, words[: width - 1], cells, np.arange(len(cells)) + start + 2)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Sequence[str]]:
    if delimiter == " ":  # stripping undoes a trip through one column of a spreadsheet
        return (tuple(line.rstrip(",;").replace('"', "").split()) for line in lines)
    return map(tuple, csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _table(name: str, rows: Sequence[Sequence[Any]], start: int) -> Table:
    header, end = whole_header(rows, start)
    body = rows[end:]
    lengths = np.fromiter(map(len, body), int, len(body))
    if not lengths.any():
        raise DataError(f"{name} has a header but no rows of data.")
    check_cells(len(body) * int(lengths.max()), name)
    cells = np.array(list(zip_longest(*body)), dtype=object).T  # short rows end in None
    if np.median(lengths[lengths > 0]) == len(header) + 1 and any(map(text, cells[:50, len(header)])):
        by_row_name = header[0] and len(set(cells[lengths > 0, 0])) == (lengths > 0).sum()
        header = ["", *header] if by_row_name else header  # R's write.table leaves the row names unnamed
    cells = np.hstack([cells, np.full((len(cells), max(len(header) - cells.shape[1], 0)), None)])
    title = "\n".join(" ".join(map(text, row)).strip() for row in rows[:start])
    return Table(name, header, cells, np.arange(len(body)) + end + 1, title).rows(lengths > 0)


def _workbook(name: str, content: bytes, options: Options) -> list[Table]:
    tables = []
    sheets = sheet_rows(name, content, options.sheets)
    for sheet, rows in sheets.items():
        label, start = f"{name} [{sheet}]", header_row(rows, options)
        if start is not None:
            table: Table | None = _table(label, rows, start)
        else:  # text pasted into a single column
            table = _from_lines(label, [text(row[0]) if row else "" for row in rows], options)
        if table is not None:
            tables.append(replace(table, sheet=sheet))
    if not tables:
        raise no_header(name, f"Its sheets are {listing(sheets)}")
    return tables


def sheet_rows(name: str, content: bytes, wanted: Sequence[str] | None) -> dict[str, list[list[Any]]]:
    """The cells of a workbook's sheets, by title."""
    try:
        import openpyxl
    except ImportError:
        raise DataError(f"Reading {name} needs openpyxl: pip install openpyxl.") from None
    try:
        check_unpacked(zipfile.ZipFile(io.BytesIO(content)), name, limits.MAX_FILE_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and charts
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if unknown := set(wanted or ()) - set(sheets):
                raise DataError(f"{name} has no sheet {listing(unknown)}; it has {listing(sheets, 20)}.")
            return {title: _cells(name, sheets[title]) for title in wanted or sheets}
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise DataError(
            f"Cannot open {name} as an xlsx workbook ({error}). Save it again, or as CSV."
        ) from None


def _cells(name: str, sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # the stated size is often wrong, and sometimes vast
    rows, width = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append(["" if cell is None else cell for cell in row])
        width = max(width, len(row))
        check_cells(len(rows) * width, name)
    return [row + [""] * (width - len(row)) for row in rows]
