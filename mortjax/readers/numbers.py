"""Numbers written with either decimal mark, and with or without thousands separators."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortjax.data.labels import MAX_AGE
from mortjax.errors import DataError
from mortjax.readers.headers import text
from mortjax.readers.layout import as_text
from mortjax.readers.notes import caution, note
from mortjax.readers.options import warn
from mortjax.readers.table import Table

_BLANK = frozenset(
    ["", ".", "..", "...", "\u2026", "-", "\u2013", "\u2014", ":", "na", "n/a", "#n/a", "nan", "null", "none"]
)
_WITHHELD = frozenset(
    ["suppressed", "not applicable", "not available", "missing", "unreliable", "[x]", "[c]", "[z]"]
)
# Eurostat's letters, such as p for provisional, or a footnote's star.
_FLAG = re.compile(
    r"(?<=[\d:])(\s+[bcdefimnprsuz]{1,4}|\s*[bcdefimnprsuz]{0,4}[@|][A-Z]|\s*[(\[][a-z]{1,3}[)\]]|\s*\*+)$"
)
_FULL_WIDTH = {code + 0xFEE0: code for code in map(ord, "0123456789.,")}
_DASHES = ("-", "\u2013", "\u2014")
_SPACING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def looks_numeric(cell: object) -> bool:
    """Whether a cell is a number under some convention."""
    return bool(re.fullmatch(r"[-+]?[\s.,']*\d[\d\s.,']*([eE][-+]?\d+)?", _bare(cell)))


def is_blank(cell: str) -> bool:
    """Whether a cell's text only says that there is nothing."""
    return cell.casefold() in _BLANK


def is_endless(cell: str) -> bool:
    """Whether an age group's width or last age is a blank, a word or a code such as -1."""
    return not 0 <= _to_float(_bare(cell).replace(",", "."), ".") <= MAX_AGE


def read_numbers(table: Table, columns: Sequence[int], decimal: str | None) -> np.ndarray:
    """``(row, column)`` floats, with NaN for blank and withheld cells. The columns share one decimal mark."""
    cells = table.cells[:, columns].ravel()
    if decimal != ",":
        try:
            values = _plain_floats(cells)
        except (TypeError, ValueError):
            pass
        else:
            dotted = (cell for cell in cells if isinstance(cell, str) and "." in cell and cell != ".")
            first = next(dotted, None)
            if first is None or not _AMBIGUOUS.fullmatch(first.strip()):
                return values.reshape(-1, len(columns))

    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    written = {i: _bare(cell) for i, cell in enumerate(distinct) if not isinstance(cell, int | float)}
    if any(_FLAG.search(text(distinct[i])) for i in written):
        note(table.name, "numbers that carry a flag, such as p for provisional, are used as they are.")
    if dashes := [i for i, cell in written.items() if cell in _DASHES]:
        if table.facts.dash_is_zero:
            written |= dict.fromkeys(dashes, "0")
        else:
            caution(table.name, "dashes are treated as missing. If they stand for none, replace them with 0.")
    withheld = [i for i, cell in written.items() if cell.casefold() in _WITHHELD]
    numbers = {i: cell for i, cell in written.items() if cell.casefold() not in _BLANK | _WITHHELD}

    def where(i: int) -> str:
        row, column = divmod(int((codes == i).argmax()), len(columns))
        return f"{table.at(row)}: {text(distinct[i])!r} under {table.header[columns[column]]!r}"

    mark = decimal or _decimal_mark(list(numbers.values()))
    if mark is None:
        for i, cell in numbers.items():
            if _AMBIGUOUS.fullmatch(cell) and ("," in cell or table.delimiter != ","):
                raise DataError(
                    f"{where(i)} is ambiguous: its {cell[-4]!r} may be a decimal mark or a thousands "
                    "separator, and no other number shows which. Pass decimal='.' or decimal=','."
                )
        mark = "."
    values = np.array([np.nan if i in written else cell for i, cell in enumerate(distinct)], dtype=float)
    for i, cell in numbers.items():
        values[i] = _to_float(cell, mark)
        if np.isnan(values[i]):
            mark_it = (
                f" If it stands for no value, pass layout='{as_text([{'missing': text(distinct[i])}])}'."
            )
            raise DataError(
                f"{where(i)} is not a number with {mark!r} as decimal mark. Correct it, or leave it blank."
                + mark_it * (not re.search(r"\d", cell))
            )
    if withheld:
        kinds = " or ".join(sorted({written[i] for i in withheld}))
        warn(
            f"{table.name}: {np.isin(codes, withheld).sum()} value(s) marked {kinds} are treated as missing."
        )
    return values[codes].reshape(-1, len(columns))


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """Floats for judging what a column holds, with NaN for whatever is not plainly a number."""
    written = [_bare(cell) for cell in cells]
    mark = _decimal_mark([cell for cell in written if looks_numeric(cell)]) or "."
    return np.array([_to_float(cell, mark) for cell in written])


def holds_numbers(column: np.ndarray) -> bool:
    """Whether any of a sample of a column's cells is a number."""
    return any(map(looks_numeric, column[:: max(len(column) // 200, 1)]))


def _bare(cell: object) -> str:
    return _SPACING.sub("", _FLAG.sub("", text(cell).translate(_FULL_WIDTH)))


def _to_float(cell: str, mark: str) -> float:
    if not (_WRITTEN[mark].fullmatch(cell) and looks_numeric(cell)):
        return np.nan
    return float(cell.replace("," if mark == "." else ".", "").replace(",", "."))


def _plain_floats(cells: np.ndarray) -> np.ndarray:
    try:
        return cells.astype(float)
    except ValueError:
        return np.where((cells == ".") | (cells == ""), np.nan, cells).astype(float)


def _decimal_mark(numbers: Sequence[str]) -> str | None:
    """The mark shown by most of the first numbers that can be read in only one way."""
    votes = []
    for cell in numbers:
        if not cell.isdigit():
            marks = [mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(cell)]
            votes += marks if len(marks) == 1 else []
            if len(votes) > 100:
                break
    return max(".,", key=votes.count) if votes else None
