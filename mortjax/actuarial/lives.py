"""The force of mortality that one life, or a pair of lives, meets in each year from valuation."""

from typing import Any

import numpy as np
import xarray as xr

from mortjax.actuarial import schedules
from mortjax.data.closure import Closure
from mortjax.errors import DataError

_CERTAIN_DEATH = 1e30  # finite, so that no formula meets infinity over infinity


def forces(
    rates: xr.DataArray, age: int, kind: str, year: int | None, closure: Closure, span: int | None
) -> xr.DataArray:
    """Forces of mortality ``(..., time)`` for a life aged exactly ``age``, whose last holds for ever.

    Only the first ``span`` years are needed, or all if it is None. Whoever outlives a table that is not open
    dies at its end.
    """
    if kind == "cohort" and "year" not in rates.coords:  # a table by age alone holds for every year
        kind = "period"
    rates = schedules.schedule(rates, kind, age, year, closure, span)
    # A cohort's rates are already closed, or end with its last payment.
    closure = "truncate" if kind == "cohort" else closure
    _, widths, group = schedules.single_years(*schedules.groups(rates, closure), age)
    shape = (rates.size // rates.sizes["age"], len(group) + int(np.isfinite(widths[-1])))
    found = np.full(shape, _CERTAIN_DEATH)
    for rows, closed in schedules.closed_chunks(rates, closure):
        found[rows, : len(group)] = closed[:, group]
    return schedules.labelled(found, rates).rename(age="time")


def lengthened(force: Any, years: int) -> Any:
    """The first ``years`` of forces ``(..., time)``."""
    return force[..., np.minimum(np.arange(years), force.shape[-1] - 1)]


def paired(first: xr.DataArray, second: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Two lives' forces over the same years and draws. A lone draw, as of a fixed table, goes with every draw."""
    if "year" in first.coords and "year" in second.coords:
        starts = [int(life["year"].min()) for life in (first, second)]
        if starts[0] != starts[1]:
            raise DataError(
                f"The two lives' rates start in {starts[0]} and {starts[1]}. Value both in one year with year=."
            )
    for dim in set(first.dims[:-1]) & set(second.dims[:-1]):
        if dim != "year" and first.sizes[dim] == 1 and not first[dim].equals(second[dim]):
            first = first.isel({dim: 0}, drop=True)
        elif dim != "year" and second.sizes[dim] == 1 and not first[dim].equals(second[dim]):
            second = second.isel({dim: 0}, drop=True)
        elif not np.array_equal(first[dim], second[dim]):
            raise DataError(
                f"The two lives' rates differ along {dim!r}, so they cannot be paired. Forecast both with the "
                "same draws= and horizon=, or select each life's population from one forecast."
            )
    years = max(first.sizes["time"], second.sizes["time"])
    return lengthened(first, years), lengthened(second, years)
