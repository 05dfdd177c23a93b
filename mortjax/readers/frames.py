"""Parquet, Stata and R files as DataFrames, and DataFrames as grids."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.labels import known_sex
from mortjax.errors import DataError
from mortjax.readers.headers import text
from mortjax.readers.options import LAST_YEAR, SPLIT, check_cells
from mortjax.readers.table import Facts, Grid

_EXTRAS = {"Parquet": "pyarrow", "Stata": "pandas", "R data": "rdata"}
AS_FRAME = "In R, save an array or a ratetable x as the data frame as.data.frame.table(x)."


def frame_format(name: str, content: bytes = b"") -> str | None:
    """Which of these programs wrote a file, if any did."""
    if name.lower().endswith((".rds", ".rda", ".rdata")):
        return "R data"
    if content.startswith(b"<stata_dta>") or re.search(r"\.dta(\.\w+)?$", name, re.IGNORECASE):
        return "Stata"
    return "Parquet" if content.startswith(b"PAR1") else None


def load_objects(name: str, content: bytes, kind: str) -> dict[str | None, Any]:
    """The objects in a file. Only those of an R workspace have names."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # old Stata files are Latin-1, as pandas assumes
            warnings.simplefilter("ignore", UserWarning)  # R classes arrive as plain lists, as wanted
            if kind == "R data":
                return _r_objects(content)
            return {None: pd.read_stata(io.BytesIO(content)) if kind == "Stata" else _parquet(name, content)}
    except ImportError:
        raise DataError(f"Reading {name} needs {_EXTRAS[kind]}: pip install {_EXTRAS[kind]}.") from None
    except DataError:
        raise
    except Exception as error:  # a damaged file raises whatever the parser trips over
        cure = f"Save it again. {AS_FRAME}" if kind == "R data" else "Save it again."
        raise DataError(f"Cannot read {name} as a {kind} file ({error!r}). {cure}") from None


def _parquet(name: str, content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    check_cells(file.metadata.num_rows * file.metadata.num_columns, name, SPLIT)
    return file.read(use_pandas_metadata=True).to_pandas()


def _r_objects(content: bytes) -> dict[str | None, Any]:
    from rdata import conversion, parser

    def dates(days: Any, _: Any) -> Any:
        return pd.to_datetime(_floats(days).clip(max=1e5), unit="D")

    workspace = content.startswith(b"RD")
    parsed = parser.parse_file(io.BytesIO(content), extension=".rda" if workspace else ".rds")
    loaded = conversion.convert(parsed, {**conversion.DEFAULT_CLASS_MAP, "Date": dates})
    return {str(key): value for key, value in loaded.items()} if workspace else {None: loaded}


def frame_grid(frame: pd.DataFrame, name: str, sheet: str | None = None, **facts: Any) -> Grid:
    """A DataFrame as it is shown: the names of its columns on top, and its index as leading columns."""
    levels = [[*map(text, frame.columns.get_level_values(i))] for i in range(frame.columns.nlevels)]
    keys = ["" if text(key) in levels[-1] else text(key) for key in frame.index.names]
    header = [[*keys, *("" if x.startswith("Unnamed: ") else x for x in level)] for level in levels]
    if not all(map(pd.api.types.is_hashable, frame.head(200).to_numpy(object).flat)):
        frame = frame.map(lambda x: x if pd.api.types.is_hashable(x) else str(x))  # Parquet may nest lists
    kept = np.ones(len(frame), dtype=bool)
    if frame.index.name is None and pd.api.types.is_integer_dtype(frame.index):
        # An empty row is still one of missing cells if its number could be an age or a year.
        kept = (frame.index <= LAST_YEAR) | (frame.notna() & (frame != "")).any(axis=1).to_numpy(bool)
    frame, lines = frame[kept], np.flatnonzero(np.append([True] * len(header), kept)) + 1
    body = np.hstack([part.astype(object).to_numpy() for part in (frame.index.to_frame(index=False), frame)])
    cells = np.vstack([np.array(header, dtype=object), np.where(pd.isna(body), "", body)])
    return Grid(name, cells, lines, sheet, facts=Facts(**facts))


def object_grids(name: str, key: str | None, item: Any) -> Iterator[Grid]:
    """The grids of a data frame, a labelled matrix, or a StMoMoData or demogdata object; none for anything else."""
    if isinstance(item, xr.DataArray) and item.ndim == 2:
        item = pd.DataFrame(item.to_pandas()).rename_axis(index=None)
    if isinstance(item, pd.DataFrame):
        yield frame_grid(item, name, key)
    if not isinstance(item, Mapping):
        return
    place, kind = _word(item.get("label")) or key, _word(item.get("type"))
    if {"Dxt", "Ext", "ages", "years"} <= set(item):
        matrices = {
            "deaths": item["Dxt"],
            "initial exposure" if kind == "initial" else "exposure": item["Ext"],
        }
        frame = _long(name, matrices, item["ages"], item["years"], known_sex(_word(item.get("series"))))
        yield frame_grid(frame, name, place=place)
    elif {"rate", "age", "year"} <= set(item):
        if kind not in (None, "mortality"):
            raise DataError(f"{name} holds {kind} rates, not mortality.")
        for series, rates in item["rate"].items():
            people = (item.get("pop") or {}).get(series)
            matrices = {"mx": rates} | ({} if people is None else {"exposure": people})
            frame = _long(name, matrices, item["age"], item["year"], known_sex(series))
            yield frame_grid(frame, name, place=place if known_sex(series) else str(series))


def _long(name: str, matrices: dict[str, Any], ages: Any, years: Any, sex: str | None) -> pd.DataFrame:
    """Matrices by age and year as columns. Only their row names show an open group."""
    ages, years = np.ravel(ages).tolist(), np.ravel(years)
    for matrix in matrices.values():
        if np.shape(matrix) != (len(ages), len(years)):
            raise DataError(
                f"{name} lists {len(ages)} ages and {len(years)} years, but its matrix is {np.shape(matrix)}."
            )
        last = str(matrix[matrix.dims[0]].values[-1]) if isinstance(matrix, xr.DataArray) else ""
        if last.endswith("+"):
            ages[-1] = last
    index = pd.MultiIndex.from_product([ages, years], names=["age", "year"])
    columns = {quantity: _floats(matrix).ravel() for quantity, matrix in matrices.items()}
    return pd.DataFrame(columns | ({"sex": sex} if sex else {}), index)


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.array(values, dtype=float), np.nan)


def _word(value: Any) -> str | None:
    return None if value is None or not np.size(value) else str(np.ravel(value)[0])
