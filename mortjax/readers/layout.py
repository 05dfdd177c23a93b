"""A layout: where a grid's labels and numbers are, and what they mean, in the form that people write."""

import json
import math
import os
import re
import tomllib
from collections.abc import Container, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from mortjax.data.labels import known_sex
from mortjax.errors import DataError
from mortjax.readers.headers import QUANTITIES, held
from mortjax.readers.options import EXPOSURE_KINDS, check_choice, listing

Layout = dict[str, Any]
AXES = ("age", "year", "born", "sex", "population", "heading")
# The keys, in the order in which they are printed, and the types of their values.
_KEYS: dict[str, Any] = {
    "file": str | int | list,
    "sheets": str | list,
    **dict.fromkeys(("delimiter", "publisher", "header"), str),
    **dict.fromkeys(QUANTITIES, str),
    **dict.fromkeys(AXES, str | int),
    "where": dict,
    "open": bool | str,
    "span": str,
    "missing": str | int | list,
    "scale": int | float | dict,
    **dict.fromkeys(("exposure_kind", "age_kind"), str),
    "year_width": int,
}
_AREA = re.compile(r"([A-Z]{1,3})([1-9]\d*)|([A-Z]{0,3})([1-9]\d*)?:([A-Z]{0,3})([1-9]\d*)?")
_DIGITS = {"year": r"\d{4}", "age": r"\d"}  # that a label must have
_HOW = "Write a column as 'A:A', a row as '4:4', a cell as 'B2' and a range as 'C5:L90', or 'C5:L' to the last row."


class Area(NamedTuple):
    """A rectangle of cells, ends included. Rows count from 1 and columns from 0; an open end is infinite."""

    top: int
    left: int
    bottom: float
    right: float
    is_cell: bool = False

    @property
    def is_column(self) -> bool:
        """Whether labels here run down the rows."""
        return self.left == self.right and not self.is_cell


def area(written: Any) -> Area | None:
    """The cells that ``B2``, ``A:A``, ``4:4`` or ``C5:L90`` names; None for anything else."""
    match = _AREA.fullmatch(str(written).replace("$", "").strip())
    if not match or not any(match.groups()[:4]):
        return None
    left, top, right, bottom = match.groups()[:2] * 2 if match[1] else match.groups()[2:]
    first, last = column_number(left or "A"), column_number(right) if right else math.inf
    found = Area(
        int(top or 1),
        first,
        float(bottom or math.inf),
        last,
        (left, top) == (right, bottom) and bool(left and top),
    )
    return found if found.top <= found.bottom and first <= last else None


def column_number(letters: str) -> int:
    """0 for ``A``, and 26 for ``AA``."""
    return sum((ord(letter) - ord("@")) * 26**i for i, letter in enumerate(reversed(letters))) - 1


def column_letters(number: int) -> str:
    """The inverse of `column_number`."""
    return (column_letters(number // 26 - 1) if number >= 26 else "") + chr(ord("A") + number % 26)


def columns_at(columns: Iterable[int], top: Any = "", bottom: Any = "") -> str:
    """How a layout names some rows of some columns."""
    chosen = set(columns)
    firsts, lasts = (sorted(i for i in chosen if i + step not in chosen) for step in (-1, 1))
    return ",".join(
        f"{column_letters(first)}{top}:{column_letters(last)}{bottom}"
        for first, last in zip(firsts, lasts, strict=True)
    )


def down(layout: Layout) -> dict[str, int]:
    """The column of each axis whose labels run down the rows."""
    areas = {axis: area(layout.get(axis)) for axis in AXES}
    return {axis: cells.left for axis, cells in areas.items() if cells and cells.is_column}


def across(layout: Layout) -> dict[str, Area]:
    """The rows of each axis whose labels run across the columns."""
    areas = {axis: area(layout.get(axis)) for axis in AXES}
    return {axis: cells for axis, cells in areas.items() if cells and cells.left < cells.right}


def numbers(layout: Layout, width: int) -> dict[str, tuple[list[int], list[tuple[int, float]]]]:
    """The columns and the spans of rows that hold each quantity, in a grid of this width."""
    found = {}
    for quantity in held(layout):
        areas = [cells for part in layout[quantity].split(",") if (cells := area(part))]
        spans, sides = {(x.top, x.bottom) for x in areas}, {(x.left, x.right) for x in areas}
        if len(spans) * len(sides) > len(areas):
            raise DataError(
                f"The ranges of {quantity} differ in both rows and columns. Give each its own layout."
            )
        columns = {i for left, right in sides for i in range(left, int(min(right + 1, width)))}
        found[quantity] = sorted(columns), sorted(spans)
    return found


def is_whole(layout: Layout) -> bool:
    """Whether a layout says where the numbers are. One that does not only corrects the proposed layout."""
    return bool(held(layout))


def scale_of(layout: Layout, quantity: str) -> float:
    """What a quantity's numbers are multiplied by."""
    scale = layout.get("scale", 1)
    return scale.get(quantity, 1) if isinstance(scale, dict) else scale


def has_years(axes: Container[str]) -> bool:
    """Whether a layout, or a table's roles, give calendar years or years of birth."""
    return "year" in axes or "born" in axes


def has_ages(axes: Container[str]) -> bool:
    """Whether they give ages, or both kinds of year, which imply them."""
    return "age" in axes or ("year" in axes and "born" in axes)


def parse_layouts(given: Any) -> list[Layout]:
    """Checked layouts, from a mapping, its TOML text, a file of that text, or a list of these."""
    if isinstance(given, list | tuple):
        return [layout for item in given for layout in parse_layouts(item)]
    if isinstance(given, Mapping):
        return [_checked(dict(given))]
    try:
        is_text = isinstance(given, str) and given.lstrip().startswith(("{", "["))
        written = given if is_text else Path(os.path.expanduser(given)).read_text("utf-8-sig")
        return parse_layouts(tomllib.loads(f"layout = {written.strip()}")["layout"])
    except (OSError, TypeError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise DataError(
            f'Cannot read the layout ({error}). Write it as {{rate = "B2:K", age = "A:A", year = "1:1"}}, or name '
            "a file that holds such text."
        ) from None


def _checked(layout: Layout) -> Layout:
    for key, value in layout.items():
        if key not in _KEYS:
            raise DataError(f"A layout has no key {key!r}. Its keys are {listing(_KEYS, len(_KEYS))}.")
        if not (isinstance(value, _KEYS[key]) and _suits(key, value)):
            how = f" {_HOW}" * (key in (*QUANTITIES, *AXES, "header", "open", "span"))
            raise DataError(f"A layout cannot have {key} = {_toml(value)}.{how}")
    check_choice("exposure_kind", layout.get("exposure_kind"), (*EXPOSURE_KINDS, "triangles"))
    check_choice("age_kind", layout.get("age_kind"), ("last_birthday", "reached"))
    return layout


def _suits(key: str, value: Any) -> bool:
    cells = area(value)
    if key in QUANTITIES:
        return all(map(area, value.split(",")))
    if key in AXES and cells is None:
        # A lone letter or a small number is a column or a row that lacks its colon.
        is_label = known_sex(value) if key == "sex" else re.search(_DIGITS.get(key, ""), str(value))
        return value in ("sheet", "sections") or bool(len(str(value)) > 1 and is_label)
    if key in (*AXES, "header"):
        return cells is not None and (cells.bottom < math.inf or (cells.is_column and key != "header"))
    if key == "scale":
        scales = value if isinstance(value, dict) else {"rate": value}
        return all(
            q in QUANTITIES and isinstance(x, int | float) and 0 < x < math.inf for q, x in scales.items()
        )
    if key in ("open", "span"):
        return isinstance(value, bool) or bool(cells and cells.is_column)
    return len(value) == 1 if key == "delimiter" else key != "year_width" or value > 0


def matches(name: str, patterns: Any) -> bool:
    """Whether a name is one of some names or patterns such as ``20*``."""
    listed = patterns if isinstance(patterns, list | tuple) else [patterns]
    return any(name == str(pattern) or fnmatchcase(name, str(pattern)) for pattern in listed)


def as_text(layouts: Sequence[Layout]) -> str:
    """Layouts as `parse_layouts` takes them, with those that differ only in their sheet or file merged."""
    for key in ("sheets", "file"):
        merged: dict[str, Layout] = {}
        for layout in layouts:
            rest = {name: layout[name] for name in _KEYS if name in layout and name != key}
            names = merged.setdefault(_toml(rest), rest | {key: []})[key]
            names += [layout[key]] if key in layout and layout[key] not in names else []
        layouts = [x | {key: x[key][0] if len(x[key]) == 1 else x[key]} for x in merged.values()]
    lines = [_toml({key: layout[key] for key in _KEYS if layout.get(key, []) != []}) for layout in layouts]
    return lines[0] if len(lines) == 1 else "[\n" + "".join(f"  {line},\n" for line in lines) + "]"


def _toml(value: Any) -> str:
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    keys = [key if re.fullmatch(r"[a-z_]+", str(key)) else _toml(key) for key in value]
    return "{" + ", ".join(f"{key} = {_toml(x)}" for key, x in zip(keys, value.values(), strict=True)) + "}"
