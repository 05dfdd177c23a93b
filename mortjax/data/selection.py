"""Choosing ages, years and sexes, and putting populations side by side."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.labels import parse_sex, span_label
from mortjax.errors import DataError

Span = tuple[int | None, int | None] | Iterable[int]


def span_ends(span: Span | None, name: str) -> tuple[int | None, int | None]:
    """The first and last value of a ``(first, last)`` pair or a range, both included; None is no limit."""
    if span is None:
        return None, None
    values: list[Any] = list(span) if isinstance(span, Iterable) and not isinstance(span, str) else []
    whole = all(
        x is None or (isinstance(x, int | float | np.number) and float(x).is_integer()) for x in values
    )
    pair = len(values) == 2 and (None in values or (whole and values[0] <= values[1]))
    if not (values and whole and (pair or (None not in values and (np.diff(values) == 1).all()))):
        raise DataError(
            f"{name}= must be (first, last) with first <= last, or a range in steps of one: {span!r}."
        )
    first, last = (None if x is None else int(x) for x in (values[0], values[-1]))
    return first, last


def within(lower: np.ndarray, widths: np.ndarray, span: Span | None, name: str, source: str) -> np.ndarray:
    """A mask of the groups that start inside ``span``, which must not reach past the data."""
    first, last = span_ends(span, name)
    start, end = lower.min(), (lower + widths - 1).max()
    keep = (lower >= (start if first is None else first)) & (lower <= (end if last is None else last))
    if (first is not None and first < start) or (last is not None and last > end) or not keep.any():
        held = f"{start} to {span_label(lower.max(), widths[lower.argmax()])}"
        raise DataError(f"{name}=({first}, {last}) reaches past {source}, which has {name} {held}.")
    return keep


def sex_list(sex: str | Sequence[str]) -> list[str]:
    """Canonical names for one sex or several."""
    sexes = [parse_sex(one) for one in (sex if isinstance(sex, list | tuple) else [sex])]
    if not sexes or len(set(sexes)) < len(sexes):
        raise DataError(f"sex= must name each sex once; got {sex!r}.")
    return sexes


def population_name(place: str, sex: str | None, *, places: int, sexes: int) -> str:
    """``SWE``, ``male`` or ``SWE male``: whatever tells a population from the others."""
    if sexes == 1:
        return place
    return str(sex) if places == 1 else f"{place} {sex}"


def split_populations(data: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each population on its own, by name; data without that dimension go by their label."""
    if "population" not in data.dims:
        name = data["population"].item() if "population" in data.coords else data.attrs.get("label", "data")
        return {str(name): data}
    names = data["population"].values
    return {
        str(name): data.isel(population=i, drop=False).drop_vars("population") for i, name in enumerate(names)
    }
