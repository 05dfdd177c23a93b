"""The Society of Actuaries' CSV and Excel exports, which spell out the same fields as its XTbML."""

from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from mortjax.readers.headers import text
from mortjax.readers.publishers.xtbml import Document, axes_of
from mortjax.readers.table import Grid, filled

_HEADER = "Row\\Column"


def document(grid: Grid) -> Document | None:
    """An export's fields as XTbML, and its tables with their cells left in place. None for any other grid."""
    if grid.cells.size < 2 or text(grid.cells[0, 0]) != "Table Name:":
        return None
    keys = [text(cell).rpartition("->")[2].rstrip(": #") for cell in grid.cells[:, 0]]
    starts, headers = ([i for i, key in enumerate(keys) if key == x] for x in ("Table", _HEADER))
    if not len(starts) == len(headers) == keys.count("AxisName") > 0:
        return None

    def add(parent: Element, rows: range, column: int, *names: str) -> None:
        for row in (row for row in rows if keys[row] in names):
            SubElement(parent, keys[row].replace(" ", "")).text = text(grid.cells[row, column])

    root, grids = Element("XTbML"), {}
    add(SubElement(root, "ContentClassification"), range(starts[0]), 1, "Table Name", "Content Type")
    for start, header, end in zip(starts, headers, [*starts[1:], len(keys)], strict=True):
        meta, fields = SubElement(table := SubElement(root, "Table"), "MetaData"), range(start, header)
        add(meta, fields, 1, "Table Description", "Scaling Factor")
        for column in np.flatnonzero(filled(grid.cells[keys.index("AxisName", start)]))[1:]:
            add(SubElement(meta, "AxisDef"), fields, column, "AxisName", "MinScaleValue", "Increment")
        cells = grid.cells[header:end, : filled(grid.cells[header]).sum()].copy()
        cells[0, 0], *across = axes_of(table) or ["age"]
        if not across:
            cells[0, 1:] = "value"
        grids[table] = replace(grid, cells=cells, lines=grid.lines[header:end], sheet=None)
    return Document(root, grids.__getitem__)
