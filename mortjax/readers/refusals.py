"""What a refusal adds to its cause: the first rows as they were seen, and how far the layout got."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers.headers import text
from mortjax.readers.layout import Layout, area, as_text, column_letters, has_ages, has_years, is_whole
from mortjax.readers.table import Grid

_ROWS, _COLUMNS, _LETTERS = 9, 10, 20


class NoTableError(DataError):
    """A grid holds no table of mortality that can be found. In a workbook, that sheet is passed over."""


class Seen:
    """The top of each grid that has been met, with its layout as far as that is known."""

    def __init__(self) -> None:
        self.grids: list[tuple[Grid, Layout, str | int | None]] = []
        self.file: str | int | None = None  # what a layout calls the file being read, if there are several

    def add(self, grid: Grid, layout: Layout) -> None:
        """Keep enough of a grid to show, and a layout that may still grow."""
        top = replace(grid, cells=grid.cells[:250, :_COLUMNS].copy(), lines=grid.lines[:250])
        self.grids.append((top, layout, self.file))

    def explain(self, error: DataError) -> DataError:
        """The error, followed by the grid that it names, if it names one."""
        said = str(error)
        named = [x for x in self.grids if x[0].name in said or f"{x[0].name[:-1]} to " in said]
        if not named:
            return error
        grid, layout, file = max(reversed(named), key=lambda x: len(x[0].name))
        needed = {"the numbers": is_whole, "the ages": has_ages, "the years": has_years}
        lacking = ", ".join(name for name, has in needed.items() if not has(layout))
        cure = "If that is wrong, pass it corrected as layout=."
        if lacking:
            example = '{deaths = "C2:C", exposure = "D2:D", age = "B:B", year = "A:A"}'
            cure = (
                f"Not found: {lacking}. Any table can be read by naming its cells, as in layout='{example}'."
            )
        if file is not None:
            key = as_text([{"file": file}])[:-1]
            said, cure = (x.replace("layout='{", f"layout='{key}, ") for x in (said, cure))
        found = f"Found: {as_text([layout]) if layout else 'nothing'}"
        return DataError(
            "\n".join([said, "The first rows, as they were seen:", _shown(grid, layout), found, cure])
        )


def _shown(grid: Grid, layout: Layout) -> str:
    header = area(layout.get("header"))
    last = int(np.searchsorted(grid.lines, header.bottom)) + 4 if header else 0
    rows = slice(max(last - _ROWS - 3, 0), max(last, _ROWS))
    cells = [
        ["".join(filter(str.isprintable, " ".join(text(x).split()))) for x in row] for row in grid.cells[rows]
    ]
    if not cells:
        return "(none)"
    frame = pd.DataFrame(cells, grid.lines[rows], [*map(column_letters, range(grid.cells.shape[1]))])
    return frame.to_string(max_colwidth=_LETTERS if frame.shape[1] > 1 else 5 * _LETTERS)
