"""Excel and OpenDocument workbooks as grids of cells."""

import inspect
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from mortjax.errors import DataError
from mortjax.readers import options as limits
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
            rows = enumerate(sheet.iter_rows() if sheet.start else (), 1)
            held = {line: row for line, row in rows if row.count("") < len(row)}
            check_cells(size := size + len(held) * sheet.width, name, "Choose fewer sheets with sheet=")
            cells = np.full((len(held), sheet.end[1] + 1 if sheet.end else 0), "", dtype=object)
            for at, row in enumerate(held.values()):
                cells[at, -len(row) :] = [
                    int(x) if isinstance(x, float) and x.is_integer() else x for x in row
                ]
            grids.append(Grid(f"{name} [{title}]", cells, np.array(list(held), dtype=int), title))
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise DataError(
            f"Cannot open {name} as an xlsx workbook, or as xls or ods ({error}). Save it again without a "
            "password, or as CSV."
        ) from None
    return grids, titles


def _screened(name: str, content: bytes) -> bytes:
    """A zipped workbook that is within the limits. Calamine fills the whole rectangle around a sheet's values."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_unpacked(archive, name, limits.MAX_FILE_BYTES)
    if binary := [part for part in archive.namelist() if part.endswith("workbook.bin")]:
        raise DataError(f"{name} is a binary workbook, with {listing(binary)}. Save it as .xlsx or CSV.")
    has_errors = False
    for part in archive.namelist():
        if part == "content.xml":
            _check_repeats(name, _chunks(archive, part))
        elif part.lower().endswith(".xml") and "sheet" in part.lower():
            has_errors |= _check_extent(name, _chunks(archive, part))
    if not has_errors:
        return content
    # Calamine makes a cell such as #DIV/0! blank. As text, it is reported with its line.
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as rewritten:
        for part in archive.namelist():
            rewritten.writestr(part, archive.read(part).replace(b' t="e"', b' t="str"'))
    return copy.getvalue()


def _chunks(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """A part's XML, in pieces that end between rows where they can."""
    rest = b""
    with archive.open(part) as stream:
        while chunk := stream.read(_CHUNK):
            whole, end, rest = (rest + chunk).rpartition(b"row>")
            whole, rest = (whole + end, rest) if end else (rest, b"")
            yield whole
    yield rest


def _check_extent(name: str, chunks: Iterator[bytes]) -> bool:
    """Check the rectangle around an xlsx sheet's values, and say whether any is an error."""
    height = width = 1
    has_errors = False
    for chunk in chunks:
        letters, rows = map(set, zip(*_CELL.findall(chunk), (b"A", b"1"), strict=True))
        width = max(width, *(column_number(x.decode()) + 1 for x in letters))
        height = max(height, *(int(x or 0) for x in rows))
        if b"" in rows:  # cells without an address follow one another
            counts = [len(re.findall(rb"<(?:\w+:)?c\b", row)) for row in chunk.split(b"row>")]
            height, width = height + sum(map(bool, counts)), max(width, *counts)
        check_cells(height * width, name, _STRAY)
        has_errors |= b' t="e"' in chunk
    return has_errors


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
