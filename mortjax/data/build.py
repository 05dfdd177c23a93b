"""Mortality data from plain arrays."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mortjax.data.age_pattern import warn_of_age_pattern
from mortjax.data.labels import infer_age_widths, parse_age, parse_year, without_shared_ends
from mortjax.data.order import warn_of_order
from mortjax.data.plausibility import warn_of_units
from mortjax.data.validation import DIMS, validate
from mortjax.errors import DataError


def from_arrays(
    deaths: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    *,
    ages: Iterable[Any],
    years: Iterable[Any],
    rates: ArrayLike | None = None,
    sex: str | Sequence[str] | None = None,
    populations: Sequence[str] | None = None,
    open_ended: bool = False,
    label: str | None = None,
) -> xr.Dataset:
    """Build mortality data from arrays laid out as in R, with ages in rows and years in columns.

    Parameters
    ----------
    deaths, exposure
        Deaths and person-years, ``(age, year)``, or ``(population, age, year)`` with ``populations``.
        NaN marks a missing cell.
    ages
        One entry per row: lower bounds, or labels such as ``"1-4"`` and ``"85+"``.
    years
        One entry per column: the first year of each period, or labels such as ``"1990-1994"``.
    rates
        Central death rates, in place of ``deaths``. Without ``exposure`` they suit the Gaussian models only.
    sex
        ``"female"``, ``"male"`` or ``"total"``, or one for each population. Life tables use it at age 0.
    populations
        Names along the first axis of three-dimensional arrays.
    open_ended
        Whether the last age group includes all older ages.
    label
        A title for plots and summaries.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure``, or ``rate``, over ``([population], year, age)``.
    """
    if (deaths is None) == (rates is None) or (deaths is not None and exposure is None):
        raise DataError("Give deaths and exposure, or rates= with or without exposure.")
    if not (np.iterable(ages) and np.iterable(years)):
        raise DataError(
            "ages and years must list the label of each row and each column, as range(60, 90) does."
        )
    ages, years = (labels.values if isinstance(labels, xr.DataArray) else labels for labels in (ages, years))
    age, age_width = np.array([parse_age(age) for age in ages]).reshape(-1, 2).T
    year, year_width = np.array([parse_year(year) for year in years]).reshape(-1, 2).T
    age_width, year_width = without_shared_ends(age, age_width), without_shared_ends(year, year_width)
    order = np.argsort(age)
    age_width[order] = infer_age_widths(age[order], age_width[order])
    if open_ended:
        age_width[order[-1:]] = np.inf

    coords: dict[str, Any] = {"age": age, "age_width": ("age", age_width), "year": year}
    if not np.isnan(year_width).all():
        coords["year_width"] = ("year", np.nan_to_num(year_width, nan=1))
    shape: tuple[int, ...] = (len(age), len(year))
    if populations is not None:
        coords["population"] = [str(name) for name in populations]
        shape = (len(populations), *shape)
    if isinstance(sex, str):
        coords["sex"] = sex
    elif sex is not None:
        if populations is None or len(sex) != len(populations):
            raise DataError("Give one sex, or one for each name in populations=.")
        coords["sex"] = ("population", list(sex))

    given = {"deaths": deaths, "exposure": exposure, "rate": rates}
    for name, values in given.items():
        warn_of_order(
            name, values, {dim: list(coords[dim]) for dim in ("population", "age", "year") if dim in coords}
        )
    arrays = {name: _by_year(name, values, shape) for name, values in given.items() if values is not None}
    if "rate" in arrays and "exposure" in arrays:
        arrays["deaths"] = arrays.pop("rate") * arrays["exposure"]
    variables = {name: (DIMS[-len(shape) :], values) for name, values in arrays.items()}
    data = validate(xr.Dataset(variables, coords, {"label": label} if label else {}))
    warn_of_units(data)
    warn_of_age_pattern(data)
    return data


def _by_year(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        if isinstance(values, pd.DataFrame):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        array: np.ndarray = np.ma.filled(np.ma.array(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.shape != shape:
        axes = "(age, year)" if len(shape) == 2 else "(population, age, year)"
        hint = " Transpose it." if array.shape == (*shape[:-2], shape[-1], shape[-2]) else ""
        if array.ndim == 3 and len(shape) == 2:
            hint = " Name the first axis with populations=."
        raise DataError(f"{name} has shape {array.shape}, but the labels call for {axes} = {shape}.{hint}")
    return np.swapaxes(array, -1, -2).copy()
