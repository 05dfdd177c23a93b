"""A simulated pension fund, for trying `from_records` without anyone's personal data."""

from numbers import Integral, Real

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.selection import split_populations
from mortjax.data.validation import observed_rates, validate
from mortjax.errors import DataError, SlipWarning
from mortjax.readers.options import warn

_RETIREMENT = (60, 67)
_HIGHEST_RATIO = 10
_RETIRING_FOR = 35  # years before the records start, so that they hold all ages from the first day


def example_records(
    nation: xr.Dataset, members: int = 20_000, *, years: int = 10, ratio: float = 0.85, seed: int = 0
) -> pd.DataFrame:
    """Simulate the pensioners of a fund whose death rates are a fixed multiple of a nation's.

    Parameters
    ----------
    nation
        Mortality data by single years and ages, from age 60 or below. Members are shared between its populations.
    members
        How many people ever retire. Those who die before the records start are left out.
    years
        The records cover this many years, up to the end of the nation's data.
    ratio
        The members' force of mortality over the nation's crude rate.
    seed
        The same seed gives the same records.

    Returns
    -------
    pandas.DataFrame
        One row for each ``member``: ``sex``, the dates ``dob``, ``start`` and ``end`` (blank for the living),
        ``status`` (``"alive"`` or ``"dead"``) and the yearly ``pension``.
    """
    nation = validate(nation)
    ages = nation["age"].values
    if ages[0] > _RETIREMENT[0] or (np.diff(ages) != 1).any() or nation["year_width"][0] != 1:
        raise DataError(
            f"The nation's data must be by single years and ages, from {_RETIREMENT[0]} or below."
        )
    if not all(isinstance(x, Integral) for x in (members, years)) or not isinstance(ratio, Real):
        raise ValueError("members and years must each be one whole number, and ratio one number.")
    if not (members >= 1 and 1 <= years <= nation.sizes["year"] and 0 < ratio < np.inf):
        raise ValueError(f"members and ratio must be positive, and years from 1 to {nation.sizes['year']}.")
    if ratio > _HIGHEST_RATIO:
        warn(
            f"ratio={ratio:g} is a multiple. For {ratio:g}%, pass ratio={ratio / 100:g}.",
            SlipWarning,
        )
    rng, parts = (
        np.random.default_rng(seed),
        split_populations(nation.isel(year=slice(-years, None))).values(),
    )
    # The oldest ages may have no exposure, and then take the rate of the last age that has.
    force = ratio * np.stack([pd.DataFrame(observed_rates(part).values).ffill(axis=1) for part in parts])
    if np.isnan(force).any():
        raise DataError(f"The nation's data have gaps in the last {years} years. Choose other years.")
    first, group = int(nation["year"][-years]), rng.integers(len(parts), size=members)
    retired = rng.uniform(first - _RETIRING_FOR, first + years, members)
    born = retired - rng.uniform(*_RETIREMENT, members)

    death, allowance = np.full(members, np.inf), rng.standard_exponential(members)
    for year in range(first - _RETIRING_FOR, first + years):
        birthday = year + born % 1
        for start, end in ((year, birthday), (birthday, year + 1)):
            age = np.floor((start + end) / 2 - born).astype(int)
            rate = force[group, max(year - first, 0), np.clip(age - ages[0], 0, len(ages) - 1)]
            start = np.maximum(start, retired)
            hazard = rate * np.maximum(end - start, 0)
            dies = np.isinf(death) & (allowance < hazard)
            death[dies] = start[dies] + allowance[dies] / rate[dies]
            allowance -= hazard

    table = pd.DataFrame(
        {
            "sex": np.array([part["sex"].item() if "sex" in part.coords else "total" for part in parts])[
                group
            ],
            "dob": _dates(born),
            "start": _dates(np.maximum(retired, first)),
            "end": _dates(np.minimum(death, first + years)).where(np.isfinite(death)),
            "status": np.where(np.isfinite(death), "dead", "alive"),
            "pension": rng.lognormal(9, 0.7, members).round(),
        }
    )[death >= first]
    table.insert(0, "member", np.arange(len(table)) + 1)
    return table.reset_index(drop=True)


def _dates(times: np.ndarray) -> pd.DatetimeIndex:
    """The days that hold ``times``, which are in calendar years with a fraction."""
    year = (np.floor(times) - 1970).astype(int).astype("datetime64[Y]")
    start, end = year.astype("datetime64[D]"), (year + 1).astype("datetime64[D]")
    return pd.DatetimeIndex(start + (times % 1 * (end - start).astype(int)).astype(int))
