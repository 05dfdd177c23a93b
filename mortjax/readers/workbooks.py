"""Excel and OpenDocument workbooks as grids of cells."""

import inspect
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import python_calamine
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from mortjax.errors import DataError
from mortjax.readers import options as limits
from mortjax.readers.formulas import Formulas, warn_if_uncalculated, with_errors_as_text
from mortjax.readers.layout import column_number
from mortjax.readers.options import check_cells, listing
from mortjax.readers.sources import check_unpacked
from mortjax.readers.table import Grid

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STRAY = "Delete any stray values far from the table"
_CHUNK = 2**22
_CELL = re.compile(rb"""<(?:\w+:)?c(?: [^>]*?\br=["']([A-Z]{1,3})(\d+))?(?:[ "'][^>]*)?(?<!/)>\s*<[^/]""")
_ODS_TAG = re.compile(rb"<table:(?:covered-)?(table|table-row|table-cell)(?=[\s/>])([^>]*)")
# From 0.12, calamine warns unless it is told whether to load the merged ranges, which are not used here.
_HAS_MERGED = "load_merged_cells" in inspect.signature(CalamineWorkbook.get_sheet_by_name).parameters
# Only a calamine that has this class can give the errors of an xls file, which are otherwise blank.
_ERROR: Any = getattr(python_calamine, "CellError", ())
_KEEP_ERRORS: dict[str, Any] = {"preserve_errors": True} if _ERROR else {}


def sheet_grids(
    name: str, content: bytes, is_wanted: Callable[[str], bool] = bool
) -> tuple[list[Grid], list[str]]:
    """The grids of the wanted sheets, and the names of all the sheets."""
    try:
        book = CalamineWorkbook.from_filelike(
            io.BytesIO(_screened(name, content) if content[:4] == ZIP else content)
        )
        titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        grids, size = [], 0
        for title in filter(is_wanted, titles):
            sheet = book.get_sheet_by_name(title, **({"load_merged_cells": False} if _HAS_MERGED else {}))
            rows = enumerate(sheet.iter_rows(**_KEEP_ERRORS) if sheet.start else (), 1)
            held = {line: row for line, row in rows if row.count("") < len(row)}
            check_cells(size := size + len(held) * sheet.width, name, "Choose fewer sheets with sheet=")
            cells = np.full((len(held), sheet.end[1] + 1 if sheet.end else 0), "", dtype=object)
            for at, row in enumerate(held.values()):
                cells[at, -len(row) :] = [*map(_value, row)]
            grids.append(Grid(f"{name} [{title}]", cells, np.array(list(held), dtype=int), title))
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise DataError(
            f"Cannot open {name} as an xlsx workbook, or as xls or ods ({error}). Save it again without a "
            "password, or as CSV."
        ) from None
    return grids, titles


def _value(cell: Any) -> Any:
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() else cell
    return cell.value if isinstance(cell, _ERROR) else cell


def _screened(name: str, content: bytes) -> bytes:
    """A zipped workbook that is within the limits. Calamine fills the whole rectangle around a sheet's values."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_unpacked(archive, name, limits.MAX_FILE_BYTES)
    if binary := [part for part in archive.namelist() if part.endswith("workbook.bin")]:
        raise DataError(f"{name} is a binary workbook, with {listing(binary)}. Save it as .xlsx or CSV.")
    formulas = Formulas()
    for part in archive.namelist():
        if part == "content.xml":
            _check_repeats(name, formulas.watch(_chunks(archive, part)))
        elif part.lower().endswith(".xml") and "sheet" in part.lower():
            _check_extent(name, formulas.watch(_chunks(archive, part)))
    if formulas.blank_or_zero:
        warn_if_uncalculated(name, archive)
    return with_errors_as_text(archive) if formulas.failed else content


def _chunks(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """A part's XML, in pieces that end between rows where they can."""
    rest = b""
    with archive.open(part) as stream:
        while chunk := stream.read(_CHUNK):
            whole, end, rest = (rest + chunk).rpartition(b"row>")
            whole, rest = (whole + end, rest) if end else (rest, b"")
            yield whole
    yield rest


def _check_extent(name: str, chunks: Iterator[bytes]) -> None:
    """Check the rectangle around an xlsx sheet's values."""
    height = width = 1
    for chunk in chunks:
        letters, rows = map(set, zip(*_CELL.findall(chunk), (b"A", b"1"), strict=True))
        width = max(width, *(column_number(x.decode()) + 1 for x in letters))
        height = max(height, *(int(x or 0) for x in rows))
        if b"" in rows:  # cells without an address follow one another
            counts = [len(re.findall(rb"<(?:\w+:)?c\b", row)) for row in chunk.split(b"row>")]
            height, width = height + sum(map(bool, counts)), max(width, *counts)
        check_cells(height * width, name, _STRAY)


def _check_repeats(name: str, chunks: Iterator[bytes]) -> None:
    """OpenDocument writes a row or a cell once with a count of repeats, and calamine holds every sheet at once."""
    earlier = row = column = height = width = 0
    for tag, attributes in (found for chunk in chunks for found in _ODS_TAG.findall(chunk)):
        repeats = int(match[1]) if (match := re.search(rb"""-repeated=["'](\d+)""", attributes)) else 1
        if tag == b"table":
            earlier, row, height, width = earlier + height * width, 0, 0, 0
        elif tag == b"table-row":
            row, column = row + repeats, 0
        else:
            column += repeats
            if b"value" in attributes:
                height, width = row, max(width, column)
                check_cells(earlier + height * width, name, _STRAY)
