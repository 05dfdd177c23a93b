"""The first step: any file becomes grids of cells."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortjax.errors import DataError, SlipWarning
from mortjax.readers.frames import AS_FRAME, frame_format, frame_grid, load_objects, object_grids
from mortjax.readers.header_rows import HEADER_WITHIN, header_row
from mortjax.readers.headers import text
from mortjax.readers.layout import Layout, matches
from mortjax.readers.options import Options, listing, warn
from mortjax.readers.publishers import soa, xtbml
from mortjax.readers.table import Grid, filled
from mortjax.readers.texts import decode, text_grid
from mortjax.readers.workbooks import XLS, ZIP, sheet_grids

_PACKED = re.compile(r",\w+\\time", re.IGNORECASE)


def read_grids(
    name: str, content: bytes | pd.DataFrame, options: Options, layouts: Sequence[Layout] = ()
) -> list[Grid]:
    """A grid for each sheet or object that ``sheet=`` and the layouts ask for, or the one of any other table."""
    found = opened(name, content, options, layouts)
    return found if isinstance(found, list) else [xtbml.read(name, found, options)]


def opened(
    name: str, content: bytes | pd.DataFrame, options: Options, layouts: Sequence[Layout] = ()
) -> list[Grid] | xtbml.Document:
    """Those grids, or a document of the Society of Actuaries, among whose tables ``sheet=`` chooses by number."""
    if isinstance(content, pd.DataFrame):
        return [_unpacked(frame_grid(content, name))]
    delimiter = next((layout["delimiter"] for layout in layouts if "delimiter" in layout), None)
    stated = [layout.get("sheets", "*") for layout in layouts] or ["*"]

    def is_wanted(sheet: str) -> bool:
        return matches(sheet, options.sheets or "*") and any(matches(sheet, names) for names in stated)

    if kind := frame_format(name, content):
        objects = load_objects(name, content, kind)
        titles = [key for key in objects if key]
        grids = [
            x
            for key, item in objects.items()
            if not key or is_wanted(key)
            for x in object_grids(name, key, item)
        ]
    elif content.startswith((ZIP, XLS)):
        sheets, titles = sheet_grids(name, content, is_wanted)
        if len(titles) == 1 and not sheets:  # sheet= may be the number of a table in it
            sheets, _ = sheet_grids(name, content, lambda _: True)
        grids = [_unpasted(grid, options, delimiter) for grid in sheets]
    elif xtbml.is_xml(content):
        return xtbml.parse(name, content, options.encoding)
    else:
        grids, titles = [text_grid(name, decode(name, content, options.encoding), options, delimiter)], []

    is_numbered = options.sheets and not any(matches(title, options.sheets) for title in titles)
    is_unaided = not (layouts or options.columns or options.sheets)
    if len(grids) == 1 and (is_numbered or is_unaided) and (export := soa.document(grids[0])):
        return export
    asked = [*(options.sheets or ()), *(x for names in stated for x in np.ravel(names).tolist() if x != "*")]
    if titles and (absent := [x for x in asked if not any(matches(title, x) for title in titles)]):
        raise DataError(f"{name} has no sheet {listing(absent)}; it has {listing(titles, 20)}.")
    if asked and not titles and options.unmatched is None:
        if not options.sheets:
            raise DataError(f"{name} has no sheets, so take the key sheets out of its layout.")
        warn(f"{name} has no sheets, so sheet= was not used.", SlipWarning)
    if not grids:
        raise DataError(
            f"{name} holds no sheet, data frame, labelled matrix, StMoMoData or demogdata object. {AS_FRAME}"
        )
    return [*map(_unpacked, grids)]


def _unpasted(grid: Grid, options: Options, delimiter: str | None) -> Grid:
    """A sheet, or the table in the text that was pasted into its first column."""
    if not grid.cells.size or filled(grid.cells[:, 1:]).any(axis=1).mean() > 0.1:
        return grid
    lines = np.full(grid.lines[-1], "", dtype=object)
    lines[grid.lines - 1] = [text(cell).replace("\n", " ") for cell in grid.cells[:, 0]]
    split = replace(text_grid(grid.name, "\n".join(lines), options, delimiter), sheet=grid.sheet)
    own, pasted = (header_row(x.cells[:HEADER_WITHIN], options) is not None for x in (grid, split))
    return split if delimiter or (pasted and not own) else grid


def _unpacked(grid: Grid) -> Grid:
    """Split a column that packs several keys, as Eurostat's ``freq,unit,sex,age,geo\\TIME_PERIOD`` does."""
    for (_, column), cell in np.ndenumerate(grid.cells[:20]):
        if isinstance(cell, str) and _PACKED.search(cell):
            count = cell.count(",") + 1
            keys = [[*text(x).split(",", count - 1), *[""] * count][:count] for x in grid.cells[:, column]]
            parts = grid.cells[:, :column], np.array(keys, dtype=object), grid.cells[:, column + 1 :]
            return replace(grid, cells=np.hstack(parts))
    return grid
