"""Tables on disk, in which names from users' data stay text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mortjax.runtime.files import atomic_path

_LONGEST_NAME = 50


def file_names(names: Iterable[str], longest: int = _LONGEST_NAME) -> dict[str, str]:
    """For each name a safe name for a file or a sheet, distinct from the others even where case is ignored."""
    safe: dict[str, str] = {}
    taken = set()
    for name in names:
        stem = candidate = re.sub(r"[^\w-]+", "_", name).strip("_-")[:longest] or "unnamed"
        number = 1
        while candidate.casefold() in taken:
            number += 1
            candidate = f"{stem}-{number}"
        taken.add(candidate.casefold())
        safe[name] = candidate
    return safe


def write_csv(table: pd.DataFrame, path: Path) -> str:
    """Write UTF-8, with an apostrophe before any text that a spreadsheet would run as a formula."""
    text = {
        name: column.astype(str).str.replace(r"^(?=\s*[=+\-@]|[\t\r])", "'", regex=True).mask(column.isna())
        for name, column in table.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    content = table.assign(**text).to_csv(index=False, float_format="%.7g")
    with atomic_path(path) as scratch:
        # Excel needs the byte-order mark to read anything beyond ASCII.
        scratch.write_bytes(content.encode("utf-8" if content.isascii() else "utf-8-sig"))
    return path.name


def write_workbook(sheets: Mapping[str, Iterable[Sequence[Any]]], path: Path) -> None:
    """Write each sheet's rows to an xlsx file. No text becomes a formula, and NaN is an empty cell."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)

    def cell(sheet: Any, content: Any) -> Any:
        if not isinstance(content, str):
            return None if pd.isna(content) else content
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", content))
        text.data_type, text.quotePrefix = "s", True  # the prefix keeps it text when someone edits the cell
        return text

    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.column_dimensions["A"].width = 18
        for row in rows:
            sheet.append([cell(sheet, content) for content in row])
    with atomic_path(path) as scratch:
        book.save(scratch)
