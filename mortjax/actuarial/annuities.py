"""Life annuities."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mortjax.actuarial import schedules
from mortjax.actuarial.life_tables import Kind
from mortjax.data.closure import Closure


def annuity(
    rates: Any,
    age: int,
    interest: ArrayLike | Mapping[int, float],
    *,
    timing: Literal["advance", "arrears"] = "advance",
    deferral: int = 0,
    term: int | None = None,
    kind: Kind = "cohort",
    year: int | None = None,
    closure: Closure = "kannisto",
) -> xr.DataArray:
    """Value a payment of one a year while alive, for every draw of the rates.

    The force of mortality is constant within each year of age, so a year's survival is ``exp(-rate)``.

    Parameters
    ----------
    rates, kind, year, closure
        As in `life_table`, but following the cohort by default. A forecast that ends too early is refused
        with the horizon that it needs.
    age
        The exact age at valuation.
    interest
        A flat effective annual rate, such as 0.02, or a curve of spot rates: a sequence for maturities of
        1, 2, ... years, or a mapping or Series from maturity to rate. A curve is interpolated linearly,
        and is flat beyond its ends.
    timing
        Whether each payment falls at the start of its year or at the end.
    deferral
        Years before the first year of payment.
    term
        The greatest number of payments; for life by default.

    Returns
    -------
    xarray.DataArray
        Expected present values, over the rates' dimensions other than age (and year, for a cohort).
    """
    if timing not in ("advance", "arrears"):
        raise ValueError(f"timing must be 'advance' or 'arrears', not {timing!r}.")
    if deferral < 0 or deferral % 1 or (term is not None and (term < 1 or term % 1)):
        raise ValueError("deferral must be a whole number of years from 0, and term one from 1.")
    maturities, spots = _curve(interest)
    first = int(deferral) + (timing == "arrears")
    last = None if term is None else first + int(term) - 1

    rates = schedules.schedule(
        schedules.as_rates(rates), kind, age, year, closure, None if last is None else max(last, 1)
    )
    # A cohort's rates are already closed, or end with its last payment.
    closure = "truncate" if kind == "cohort" else closure
    _, widths, group = schedules.single_years(*schedules.groups(rates, closure), age)
    is_open = np.isinf(widths[-1])
    end = int(max(len(group), maturities[-1], first)) if last is None else last
    end = end if is_open else min(end, len(group))
    times = np.arange(end + 1)
    discount = np.where(times >= first, (1 + np.interp(times, maturities, spots)) ** -times.astype(float), 0)

    values = np.empty(rates.size // rates.sizes["age"])
    for rows, closed in schedules.closed_chunks(rates, closure):
        hazard = closed[:, group[np.minimum(times[:-1], len(group) - 1)]]
        survival = np.exp(-np.cumsum(np.column_stack([np.zeros(len(hazard)), hazard]), axis=1))
        values[rows] = survival @ discount
        if is_open and last is None:
            ratio = np.exp(-closed[:, -1]) / (1 + spots[-1])
            if (ratio >= 1).any():
                raise ValueError(
                    "The annuity is infinite: negative interest outweighs mortality. Give a term."
                )
            values[rows] += survival[:, -1] * discount[-1] * ratio / (1 - ratio)
    schedules.warn_if_missing(values, "annuity value(s)")
    return schedules.labelled(values, rates, age=age).rename("annuity")


def _curve(interest: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(interest, Mapping | pd.Series):
        curve = pd.Series(interest).sort_index()
        maturities, spots = curve.index.to_numpy(dtype=float), curve.to_numpy(dtype=float)
    else:
        spots = np.atleast_1d(np.asarray(interest, dtype=float))
        maturities = np.arange(1.0, len(spots) + 1)
    if spots.ndim != 1 or not spots.size or not (np.abs(spots) < 1).all():
        raise ValueError("interest must be a rate or a curve of rates between -1 and 1; 2% is 0.02.")
    if not 0 < maturities[0] <= maturities[-1] <= 1000:
        raise ValueError("The maturities of an interest curve are years from valuation: 1, 2, 5, ...")
    return np.append(maturities, np.floor(maturities[-1]) + 1), np.append(spots, spots[-1])
