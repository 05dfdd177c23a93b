"""StMoMoData and demogdata objects, saved from R with saveRDS or save."""

import io
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortjax.data.labels import infer_age_widths, known_sex, parse_age
from mortjax.errors import DataError
from mortjax.readers.block import Block, period_widths
from mortjax.readers.head_counts import between_counts

SUFFIXES = (".rds", ".rda", ".rdata")


def load_objects(name: str, content: bytes) -> dict[str | None, Any]:
    """The objects in an R file, by name; the one object of an RDS file has none."""
    try:
        import rdata
    except ImportError:
        raise DataError(f"Reading {name} needs the rdata package: pip install rdata.") from None
    workspace = content.startswith(b"RD")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # R classes arrive as plain lists, as wanted
            parsed = rdata.parser.parse_file(io.BytesIO(content), extension=".rda" if workspace else ".rds")
            loaded = rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates})
    except Exception as error:  # rdata has no error type of its own
        raise DataError(f"Cannot read {name} as an R data file ({error!r}). Save it again.") from None
    return {str(key): value for key, value in loaded.items()} if workspace else {None: loaded}


def _dates(days: Any, _: Any) -> Any:
    return pd.to_datetime(np.ma.filled(np.ma.array(days, dtype=float), np.nan).clip(max=1e5), unit="D")


def object_blocks(name: str, key: str | None, item: Any, exposure_kind: str | None) -> Iterator[Block]:
    """The blocks of a StMoMoData or demogdata object; none for anything else."""
    for block in _blocks(name, key, item):
        if block.quantity == "exposure":
            stated = "initial" if _word(item.get("type")) == "initial" else "central"
            block = replace(block, kind=exposure_kind or stated)
        yield between_counts(block, block)


def _blocks(name: str, key: str | None, item: Any) -> Iterator[Block]:
    if not isinstance(item, Mapping):
        return
    place = _word(item.get("label")) or key
    if {"Dxt", "Ext", "ages", "years"} <= set(item):
        deaths, exposure = _matrix(item["Dxt"]), _matrix(item["Ext"])
        sex = known_sex(_word(item.get("series")))
        for quantity, values in (("deaths", deaths), ("exposure", exposure)):
            yield _block(name, quantity, values, _ages(item["Dxt"], item["ages"]), item["years"], sex, place)
    elif {"rate", "age", "year"} <= set(item):
        if (kind := _word(item.get("type"))) not in (None, "mortality"):
            raise DataError(f"{name} holds {kind} rates, not mortality.")
        for quantity, field in (("rate", "rate"), ("exposure", "pop")):
            for series, values in (item.get(field) or {}).items():
                sex = known_sex(series)
                ages = _ages(values, item["age"])
                yield _block(
                    name, quantity, _matrix(values), ages, item["year"], sex, place if sex else str(series)
                )


def _word(value: Any) -> str | None:
    return None if value is None or not np.size(value) else str(np.ravel(value)[0])


def _matrix(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.array(values, dtype=float), np.nan).T


def _ages(matrix: Any, ages: Any) -> np.ndarray:
    """Lower bounds and widths; only the matrix's row names show an open group."""
    parsed = np.array([parse_age(age) for age in np.ravel(ages)])
    names = matrix.coords.get(matrix.dims[0]) if hasattr(matrix, "coords") else None
    if names is not None and str(names.values[-1]).endswith("+"):
        parsed[-1, 1] = np.inf
    return parsed


def _block(
    name: str,
    quantity: str,
    values: np.ndarray,
    ages: np.ndarray,
    years: Any,
    sex: str | None,
    place: str | None,
) -> Block:
    lower, years = ages[:, 0].astype(int), np.ravel(years).astype(int)
    if values.shape != (len(years), len(lower)):
        raise DataError(
            f"{name} lists {len(lower)} ages and {len(years)} years, but its matrix is {values.T.shape}."
        )
    year_widths = period_widths(years, np.full(len(years), np.nan))
    return Block(
        quantity, values, years, year_widths, lower, infer_age_widths(lower, ages[:, 1]), name, sex, place
    )
