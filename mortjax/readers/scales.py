"""Improvement scales: yearly falls in q, by age or by year and age."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.labels import MAX_AGE, known_sex, parse_sex
from mortjax.errors import DataError, SlipWarning
from mortjax.readers.grids import opened
from mortjax.readers.headers import KEYS, NAMES, plain, sex_in, text
from mortjax.readers.numbers import read_numbers
from mortjax.readers.options import Options, check_choice, listing, warn
from mortjax.readers.publishers import xtbml
from mortjax.readers.table import Table
from mortjax.readers.tables import contents

# As in "≤ 20" and "2037+", where the nearest age and the last year hold anyway.
_LABEL = re.compile(r"(?:age)?[<>≤≥=\s]*(\d+)(?:\.0)?\s*(?:\+|(?:and|or|&) \w+)?", re.IGNORECASE)
_YEARS = (1800, 2300)
_HIGHEST_LIKELY = 0.1
_NO_YEAR = -1
_COLUMNS = ["sex", "year", "age", "value"]


def read_scale(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    sex: str | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read an improvement scale, such as MP-2020, for `basis`.

    Parameters
    ----------
    source
        An XTbML, CSV or workbook file, or a DataFrame. A table has ages down and years across, or the reverse; or
        a column of ages and one of values, with perhaps columns of years and sexes, or one column for each sex.
    sex
        The one to read, if there are several.
    sheet, decimal, encoding
        As in `read_table`.

    Returns
    -------
    xarray.DataArray ([population], [year], age)
        The share by which q falls from the year before, such as 0.015. Values marked ``%`` are converted. The
        populations are the sexes.
    """
    check_choice("decimal", decimal, (".", ","))
    options = Options(sheets=None if sheet is None else (sheet,), encoding=encoding)
    name, _, content = next(contents(source, options))
    if isinstance(grids := opened(name, content, options), list):
        parts = [_from_cells(name, grid.cells, grid.sheet or "", decimal) for grid in grids]
    else:
        parts = [*_from_document(name, grids)]
    if not (found := [part for part in parts if len(part)]):
        raise DataError(f"Found no scale in {name}. It needs a column headed 'age', or years across the top.")
    return _as_array(name, pd.concat(found), sex).assign_attrs(source=PurePath(name).name)


def _from_document(name: str, document: xtbml.Document) -> Iterator[pd.DataFrame]:
    if not xtbml.is_scale(document):
        raise DataError(
            f"{name} is {document.title!r}, which is no improvement scale. Read a base table with read_table."
        )
    for table in document.root.findall("Table"):
        axes = xtbml.axes_of(table)
        if sorted(axes) not in (["age"], ["age", "year"]):
            raise DataError(f"{name} is by {listing(axes)}, and a scale must be by age, or by age and year.")
        sex = xtbml.sex_of(name, document.title, table) or ""
        rows = _from_cells(name, document.grid(table).cells, "", ".")
        yield rows.assign(sex=sex, value=rows["value"] * xtbml.unit_of(name, table))


def _label(cell: Any) -> int:
    """The whole number in an age or a year; -1 if it is neither."""
    match = _LABEL.fullmatch(text(cell))
    return int(match[1]) if match else -1


def _from_cells(name: str, cells: np.ndarray, sheet: str, decimal: str | None) -> pd.DataFrame:
    """The rows of the table that follows the first header, which are none if there is no header."""
    labels = np.vectorize(_label, otypes=[int])(cells) if cells.size else np.zeros((0, 0), int)
    is_year, is_age = (labels >= _YEARS[0]) & (labels <= _YEARS[1]), (labels >= 0) & (labels <= MAX_AGE)
    for top in range(len(cells) - 1):
        header, body = [plain(cell) for cell in cells[top]], slice(top + 1, None)
        keys = {
            key: header.index(word) for key in KEYS[:3] for word in reversed(NAMES[key]) if word in header
        }
        if is_year[top].any() and (is_age[top + 1, : is_year[top].argmax()]).any():
            keys, across = keys | {"age": keys.get("age", int(is_age[top + 1].argmax()))}, "year"
        elif is_age[top, 1:].sum() > 1 and is_year[top + 1, 0] and not is_year[top, 0]:
            keys, across = {"year": 0}, "age"
        elif "age" in keys and is_age[top + 1, keys["age"]]:
            across = "sex"
        else:
            continue
        down = keys["year" if across == "age" else "age"]
        rows = np.arange(len(cells))[body][labels[body, down] >= 0]
        wanted = {"year": is_year[top], "age": is_age[top], "sex": [bool(text(cell)) for cell in cells[top]]}[
            across
        ]
        columns = [i for i in np.flatnonzero(wanted).tolist() if i not in keys.values()]
        above = " ".join(map(text, cells[: top + 1].ravel()))
        title = " ".join(map(text, cells[:top].ravel()))
        sex = sex_in(sheet) or sex_in(title) or sex_in(PurePath(name).name) or ""
        heads: Any = [sex_in(text(x)) for x in cells[top, columns]]
        if across == "sex" and len(columns) != 1 and not (heads and all(heads)):
            raise DataError(f"{name} must have one column of improvements, or one for each sex or year.")
        table = Table(name, cells[rows][:, columns], rows + 1, header=[""] * len(columns))
        found = pd.DataFrame({"value": _numbers(table, above, decimal).ravel(), "sex": sex, "year": _NO_YEAR})
        for key, column in keys.items():
            own = [parse_sex(cell) for cell in cells[rows, column]] if key == "sex" else labels[rows, column]
            found[key] = np.repeat(own, len(columns))
        if across != "sex" or all(heads):
            found[across] = np.tile(heads if across == "sex" else labels[top, columns], len(rows))
        return found[_COLUMNS]
    return pd.DataFrame(columns=_COLUMNS)


def _numbers(table: Table, above: str, decimal: str | None) -> np.ndarray:
    written = table.cells.astype(str)
    marked = np.char.endswith(written, "%")
    bare = np.where(marked, np.char.rstrip(written, "% "), table.cells)
    values = read_numbers(replace(table, cells=bare), range(len(table.header)), decimal)
    in_percent = re.search("%|per ?cent", above, re.IGNORECASE) and (abs(values) > _HIGHEST_LIKELY).any()
    return values / np.where(marked | bool(in_percent), 100, 1)


def _as_array(name: str, rows: pd.DataFrame, sex: str | None) -> xr.DataArray:
    if sex is not None:
        if not (kept := rows["sex"].isin([parse_sex(sex), ""])).any():
            raise DataError(f"{name} has no scale for sex={sex!r}; it has {listing(rows['sex'].unique())}.")
        rows = rows[kept].assign(sex=known_sex(sex))
    if rows.duplicated(_COLUMNS[:3]).any() or len(set(rows["year"] == _NO_YEAR)) > 1:
        raise DataError(
            f"{name} holds several scales for the same lives. Choose one with sheet=, or keep only one."
        )
    scale = (
        rows.astype({"sex": object}).set_index(_COLUMNS[:3])["value"].astype(float).sort_index().to_xarray()
    )
    if (gaps := scale.isnull()).any():
        _, year, age = (
            scale[dim].values[at] for dim, at in zip(scale.dims, np.argwhere(gaps.values)[0], strict=True)
        )
        raise DataError(f"{name} has no value at age {age}{f' in {year}' * int(year > 0)}. Write 0 for none.")
    for dim in ("year", "age"):
        if (np.diff(scale[dim]) > 1).any():
            warn(f"{name} skips some {dim}s. Each takes the value of the one before it.")
    if (most := float(abs(scale).max())) >= 1:
        raise DataError(
            f"{name} has a yearly improvement of {most:g}, where 1.5% is 0.015. If the values are percentages, put "
            "% in the header."
        )
    if float(abs(scale).median()) > _HIGHEST_LIKELY:
        warn(
            f"{name} has improvements of up to {most:.0%} a year. If they are percentages, put % in the header.",
            SlipWarning,
        )
    if (scale <= 0).all() and scale.any():
        warn(
            f"{name} has no value above zero, so mortality never falls under it. If it writes a fall as negative, as "
            "the Australian Life Tables do, use -read_scale(...).",
            SlipWarning,
        )
    scale = scale.isel(year=0, drop=True) if scale["year"][0] == _NO_YEAR else scale
    sexes = scale["sex"].values.astype(str)
    if len(sexes) > 1:
        scale = scale.rename(sex="population").assign_coords(population=sexes, sex=("population", sexes))
    else:
        scale = scale.isel(sex=0, drop=True).assign_coords({"sex": sexes[0]} if sexes[0] else {})
    return scale.rename("improvement")
