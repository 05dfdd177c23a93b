"""DataFrames, and the files that pandas reads into them: Parquet and Stata."""

import io
import re
import warnings

import numpy as np
import pandas as pd

from mortjax.errors import DataError
from mortjax.readers import r_objects
from mortjax.readers.header_rows import is_header, joined, no_header
from mortjax.readers.headers import text
from mortjax.readers.options import Options, check_cells, listing
from mortjax.readers.table import Table


def load_frames(name: str, content: bytes) -> dict[str | None, pd.DataFrame] | None:
    """The tables in a Parquet, Stata or R file; None for any other kind."""
    if name.lower().endswith(r_objects.SUFFIXES):
        objects = r_objects.load_objects(name, content)
        return {key: item for key, item in objects.items() if isinstance(item, pd.DataFrame)}
    return None if (frame := load_frame(name, content)) is None else {None: frame}


def load_frame(name: str, content: bytes) -> pd.DataFrame | None:
    """The table in a Parquet or Stata file; None for any other kind."""
    if content.startswith(b"PAR1"):
        kind, load = "Parquet", _parquet
    elif content.startswith(b"<stata_dta>") or re.search(r"\.dta(\.\w+)?$", name, re.IGNORECASE):
        kind, load = "Stata", _stata
    else:
        return None
    try:
        return load(name, content)
    except DataError:
        raise
    except Exception as error:  # a damaged file raises whatever the parser trips over
        raise DataError(f"Cannot read {name} as a {kind} file ({error!r}). Save it again.") from None


def _parquet(name: str, content: bytes) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError(f"Reading {name} needs pyarrow: pip install pyarrow.") from None
    file = parquet.ParquetFile(io.BytesIO(content))
    check_cells(file.metadata.num_rows * file.metadata.num_columns, name)
    return file.read(use_pandas_metadata=True).to_pandas()


def _stata(name: str, content: bytes) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)  # old files are Latin-1, which pandas falls back on
        return pd.read_stata(io.BytesIO(content))


def frame_table(frame: pd.DataFrame, options: Options, name: str = "the DataFrame") -> Table:
    """A DataFrame, with its index as leading columns."""
    levels = [frame.columns.get_level_values(i) for i in range(frame.columns.nlevels)]
    names = joined(
        [["" if text(cell).startswith("Unnamed: ") else cell for cell in level] for level in levels]
    )
    header = [text(key) if text(key) not in names else "" for key in frame.index.names] + names
    if not is_header(header, options.columns):
        raise no_header(name, f"Its columns are {listing(frame.columns)}")
    cells = np.hstack([part.astype(object).to_numpy() for part in (frame.index.to_frame(index=False), frame)])
    return Table(name, header, np.where(pd.isna(cells), "", cells), np.arange(len(frame)) + 1)
