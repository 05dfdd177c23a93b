"""What demographers print beside life expectancy: disparity, the modal age, and a gap by age."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from mortjax.actuarial import schedules
from mortjax.actuarial.life_tables import life_table
from mortjax.errors import DataError, DataWarning

#: Childhood has a mode of its own, which is not the one meant.
_ADULT = 10


def _split_table(source: Any, **options: Any) -> xr.Dataset:
    """A life table whose open group is split, since the deaths in one such as 85+ do not come at a constant rate."""
    rates = schedules.as_rates(source)
    grid = schedules.grid_of(rates, options.get("closure", "kannisto"))
    if grid.spreads_open_group and options.get("kind", "period") == "period":
        oldest = schedules.by_single_ages(rates, grid).sel(age=slice(grid.ages[-1], None))
        source = xr.concat([rates.isel(age=slice(-1)), oldest], "age", coords="minimal", compat="override")
    return life_table(source, radix=1, **options)


def disparity(rates: Any, age: int | None = None, **options: Any) -> xr.DataArray:
    """Life disparity, or e-dagger: the mean life expectancy that is lost at death, in years.

    Parameters
    ----------
    rates, age, **options
        As in `life_table`.

    Returns
    -------
    xarray.DataArray
        Over the rates' dimensions other than age.
    """
    table = _split_table(rates, age=age, **options)
    now, later = table["ex"], table["ex"].shift(age=-1, fill_value=0)
    # Those in an open group have the same expectancy whenever they die.
    lost = now + (later - now) * table["ax"] / table["age_width"]
    return (table["dx"] * lost).sum("age", skipna=False).rename("disparity").assign_attrs(units="years")


def modal_age(rates: Any, **options: Any) -> xr.DataArray:
    """The adult age at which a life table's deaths are most dense, by Kannisto's parabola through three groups.

    Crude rates give a noisy mode, so prefer fitted ones.

    Parameters
    ----------
    rates, **options
        As in `life_table`.

    Returns
    -------
    xarray.DataArray
        An exact age, over the rates' dimensions other than age.
    """
    table = _split_table(rates, **options)
    table = table.isel(age=(table["age"] >= _ADULT).values & np.isfinite(table["age_width"].values))
    if table.sizes["age"] < 3:
        raise DataError("A modal age needs three adult age groups or more. Add older ages.")
    density = (table["dx"] / table["age_width"]).transpose(..., "age")
    middles, heights = (table["age"] + table["age_width"] / 2).values, density.values
    peak = heights.argmax(-1)
    near = np.clip(peak, 1, len(middles) - 2)[..., None] + np.arange(-1, 2)
    if count := int(((peak != near[..., 1]) & ~np.isnan(heights).any(-1)).sum()):
        warnings.warn(
            f"In {count} table(s) deaths are most dense at the first or the last age, so the mode may lie beyond "
            "it. Add more ages.",
            DataWarning,
            stacklevel=2,
        )
    x, y = middles[near], np.take_along_axis(heights, near, -1)
    slopes, between = np.diff(y) / np.diff(x), (x[..., 1:] + x[..., :-1]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        vertex = between[..., 0] - slopes[..., 0] * np.diff(between)[..., 0] / np.diff(slopes)[..., 0]
    mode = np.where((peak == near[..., 1]) & np.isfinite(vertex), vertex, middles[peak])
    like = density.isel(age=0).drop_vars(["age", "age_width"])
    return like.copy(data=np.where(np.isnan(heights).any(-1), np.nan, mode)).rename("modal_age")


def decompose(first: Any, second: Any, age: int | None = None, **options: Any) -> xr.DataArray:
    """Split the gap in life expectancy, ``second`` less ``first``, into the years that each age contributes.

    This is Arriaga's method, averaged over both directions, so that swapping the two only changes the signs.

    Parameters
    ----------
    first, second
        Rates as in `life_table`, with the same ages. Any other dimensions that they share must match.
    age : int, optional
        That of the life expectancy; by default the first.
    **options
        As in `life_table`.

    Returns
    -------
    xarray.DataArray (..., age)
        Over the ages of the closed table. Its sum over them is the gap.
    """
    one, other = (life_table(rates, age=age, radix=1, **options) for rates in (first, second))
    try:
        one, other = xr.align(one, other, join="exact")
    except ValueError:
        raise DataError(
            "The two sets of rates differ in their ages, years, populations or draws. Select the same ages, and "
            "one of each of the others, as with .sel(year=2019)."
        ) from None
    ahead = (one["lx"] + other["lx"]) / 2 * (other["ex"] - one["ex"])
    return (
        (ahead - ahead.shift(age=-1, fill_value=0))
        .transpose(..., "age")
        .rename("contribution")
        .assign_attrs(units="years")
    )
