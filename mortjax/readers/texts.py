"""Text files as grids of cells."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice, zip_longest

import numpy as np

from mortjax.errors import DataError
from mortjax.readers.header_rows import HEADER_WITHIN, header_row, is_data
from mortjax.readers.numbers import looks_numeric
from mortjax.readers.options import SPLIT, Options, check_cells
from mortjax.readers.table import Grid, filled

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MANY = 200  # characters of empty cells, which are then passed over unsplit
_EMPTY_ROWS = re.compile(rf'\n[ \t\n;,|"]{{{_MANY},}}\n')
_EMPTY_CELLS = re.compile(rf"[,;\t]{{{_MANY},}}(\n|\Z)?")
_NA = r'"?(?:NA|#N/A|NaN|nan|NULL|\.)"?'
# R puts a name before each row. One with so many digits is no age and no year.
_NA_ROW = re.compile(rf'\n(?:{_NA}|"?(?:\d{{5,}}|NA\.\d+)"?)(?:[ \t;,|]+{_NA})+[ \t;,|]*(?![^\n])')


def decode(name: str, content: bytes, encoding: str | None) -> str:
    """The text of a file, in the given encoding or the one that it appears to have."""
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    head = content[:400]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for codec in [encoding or marked] if encoding or marked else ["utf-8", "cp1252"]:
        try:
            decoded = content.decode(str(codec)).lstrip("\ufeff").rstrip("\x1a\0")
            return decoded.replace("\r\n", "\n").replace("\r", "\n") if "\r" in decoded else decoded
        except (UnicodeDecodeError, LookupError) as error:
            problem = error
    raise DataError(f"Cannot decode {name} as text ({problem}). Save it as UTF-8, or pass encoding=.")


def without_empty_end(decoded: str) -> str:
    """A text up to the end of its last row that holds anything."""
    end = decoded.find("\n", len(decoded.rstrip(' \t\n;,|"')))
    return decoded if end < 0 else decoded[:end]


def text_grid(name: str, decoded: str, options: Options, delimiter: str | None = None) -> Grid:
    """The cells of a text, split at the given delimiter or at the one that shows a table."""
    if re.match(r"\s*<(!doctype|html)", decoded[:200], re.IGNORECASE):
        raise DataError(f"{name} is a web page, perhaps a login page. Log in and download the data again.")
    firsts, pieces = zip(*_pieces(without_empty_end(_NA_ROW.sub("\n", decoded))), strict=True)
    if is_padded := any(mark * _MANY in decoded for mark in ",;\t"):
        pieces = tuple(_EMPTY_CELLS.sub(lambda run: run[0] if run[1] is None else run[1], x) for x in pieces)
    head = list(islice((line for piece in pieces for line in piece[: 2**20].split("\n")), HEADER_WITHIN))
    try:
        delimiter, start = _delimiter(head, delimiter or "\t;,| ", options)
        split = (
            _fields if delimiter == " " and _is_aligned(head, start) else partial(_split, delimiter=delimiter)
        )
        width = max(map(len, split(head[start:])))
        check_cells(sum(piece.count("\n") + 1 for piece in pieces) * width, name, SPLIT)
        if delimiter == " " and start is not None and len(pieces) == 1:
            regular = _regular(pieces[0].split("\n"), start)
            if regular is not None:
                return Grid(name, regular, np.arange(len(regular)) + 1, delimiter=delimiter)
        parts = [list(split(piece.split("\n"))) for piece in pieces]
    except csv.Error as error:
        raise DataError(f"Cannot split {name} into columns: {error}. Is a quote left open?") from None
    for first, piece, part in zip(firsts, pieces, parts, strict=True):
        if len(part) <= piece.count("\n"):
            _refuse_open_quote(name, first, piece.split("\n"), delimiter, width)
    lines = np.concatenate([first + np.arange(len(x)) for first, x in zip(firsts, parts, strict=True)])
    rows = [row for part in parts for row in part]
    if (
        start is not None
        and not is_padded
        and _has_row_names(rows[start], [*filter(None, rows[start + 1 :])])
    ):
        rows[start] = ("", *rows[start])
    check_cells(len(rows) * max(map(len, rows)), name, SPLIT)
    columns = zip_longest(*rows, fillvalue="" if is_padded and delimiter != " " else None)
    cells = np.array(list(columns), dtype=object).reshape(-1, len(rows)).T
    kept = filled(cells).any(axis=1)
    return Grid(name, cells[kept], lines[kept], delimiter=delimiter)


def _refuse_open_quote(name: str, first: int, lines: list[str], delimiter: str, width: int) -> None:
    """Refuse a quoted cell that runs on over rows of numbers, as a note of several lines does not."""
    reader, at = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    for _ in reader:
        inside = (line.split(delimiter) for line in lines[at + 1 : reader.line_num] if '"' not in line)
        if any(len(row) == width and sum(map(looks_numeric, row)) > 1 for row in inside):
            raise DataError(f"{name}, line {first + at} has a quote left open, over rows of data. Remove it.")
        at = reader.line_num


def _pieces(decoded: str) -> Iterator[tuple[int, str]]:
    """The text between long runs of empty rows, and the number of each piece's first line."""
    at, line = 0, 1
    for gap in _EMPTY_ROWS.finditer(decoded):
        yield line, decoded[at : gap.start()]
        at, line = gap.end(), line + decoded.count("\n", at, gap.end())
    yield line, decoded[at:]


def _delimiter(head: list[str], candidates: str, options: Options) -> tuple[str, int | None]:
    """The first delimiter that shows a header, and its row; else the one that shows most rows of numbers."""
    best, counts = candidates[0], {"": 0}
    for delimiter in (x for x in candidates if any(x in line for line in head)):
        rows = list(_split(head, delimiter))
        count = sum(map(is_data, rows))
        if len(counts) == 1 or count > 2 * max(counts.values()):  # prose splits at commas and spaces too
            best = delimiter
        start = header_row(rows, options) if count else None
        # The commas of a table in spaces may be its decimal marks.
        if start is not None and (best == delimiter or (best == "," and _is_even(rows[start:], count))):
            return delimiter, start
        counts[delimiter] = count
    return best, None


def _is_even(rows: list[Sequence[str]], count: int) -> bool:
    """Whether most of the ``count`` rows of numbers are as long as the header, or have a row name too."""
    return 2 * sum(len(row) - len(rows[0]) in (0, 1) and is_data(row) for row in rows) > max(count, 4)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Sequence[str]]:
    if delimiter != " ":
        return map(tuple, csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    return map(_words, lines)


def _words(line: str) -> Sequence[str]:
    """A line that went through one column of a spreadsheet may be quoted whole, and end in separators."""
    line = line.rstrip(",;")
    if '"' not in line or re.fullmatch(r'"[^"]*"', line):
        return line.strip('"').split()
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def _fields(lines: Iterable[str]) -> Iterator[Sequence[str]]:
    return (re.split(r"\s{2,}", line.strip()) for line in lines)


def _is_aligned(head: list[str], start: int | None) -> bool:
    """Whether wider gaps part the columns, and single spaces only the words of labels such as ``85 and over``."""
    lines = [
        line for i, line in enumerate(head[start:]) if (start is not None and not i) or is_data(line.split())
    ]
    widths, words = {*map(len, _fields(lines))}, {len(line.split()) for line in lines}
    is_tight = re.search(r'"|\d \d(?!\d\d\b)', "\n".join(lines))  # some columns are one space apart
    return len(widths) == 1 and min(widths) > 1 and len(words) > 1 and not is_tight


def _regular(lines: list[str], start: int) -> np.ndarray | None:
    """HMD's own files, in which every line from the header on has the same number of words, split in one pass."""
    joined = " \0 ".join(lines[start:]).rstrip(" \0") + " \0"
    words, width = joined.split(), len(lines[start].split()) + 1
    ends = words[width - 1 :: width]
    if len(words) % width or set(ends) != {"\0"} or joined.count("\0") != len(ends):
        return None
    if any(mark in joined for mark in '",;'):
        return None
    titles = np.full((start, width - 1), None)
    titles[:, 0] = lines[:start]
    return np.vstack([titles, np.fromiter(words, object, len(words)).reshape(-1, width)[:, :-1]])


def _has_row_names(header: Sequence[str], body: list[Sequence[str]]) -> bool:
    """Whether the header lacks a name for a first column of distinct labels, as R's write.table leaves it."""
    if not body or not header[0] or np.median([*map(len, body)]) != len(header) + 1:
        return False
    is_distinct = len({row[0] for row in body}) == len(body)
    return is_distinct and any("".join(row[len(header) :]).strip() for row in body[:50])
