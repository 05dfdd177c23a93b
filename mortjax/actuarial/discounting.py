"""Discount factors from a flat rate of interest or a curve of spot rates."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mortjax.data.plausibility import warn_of_long_span, warn_of_percentage

Interest: TypeAlias = ArrayLike | Mapping[int, float]


def by_maturity(interest: object) -> pd.Series | None:
    """The spot rates of a curve that labels its maturities."""
    if isinstance(interest, xr.DataArray) and interest.indexes:
        return interest.to_series()
    return pd.Series(interest) if isinstance(interest, Mapping | pd.Series) else None


class Curve(NamedTuple):
    """Effective annual spot rates, linear between their maturities and flat beyond the ends."""

    maturities: np.ndarray
    spots: np.ndarray

    @classmethod
    def of(cls, interest: Interest, name: str = "interest") -> "Curve":
        """The curve behind the argument ``interest`` of `annuity`."""
        try:
            if (given := by_maturity(interest)) is not None:
                # JSON gives the maturities as text, which would put "10" before "2".
                given = given.rename(float).sort_index()
                maturities, spots = given.index.to_numpy(dtype=float), given.to_numpy(dtype=float)
            else:
                spots = np.atleast_1d(np.asarray(interest, dtype=float))
                maturities = np.arange(1.0, len(spots) + 1)
        except (TypeError, ValueError):
            spots = np.array([np.nan])
        if spots.ndim != 1 or not spots.size or not (np.abs(spots) < 1).all():
            raise ValueError(f"{name} must be a rate or a curve of rates between -1 and 1; 2% is 0.02.")
        if not 0 < maturities[0] <= maturities[-1] <= 1000:
            raise ValueError(f"The maturities of the {name} curve are years from valuation: 1, 2, 5, ...")
        if not np.diff(maturities).all():
            raise ValueError(f"The {name} curve gives a maturity twice. Keep one rate for each.")
        warn_of_percentage(name, spots)
        warn_of_long_span(f"{name}: maturity", maturities[-1])
        return cls(maturities, spots)

    @property
    def flat_from(self) -> int:
        """The first year, counted from 0, whose force of interest all later years share."""
        return int(np.ceil(self.maturities[-1]))

    def forces(self, years: int) -> np.ndarray:
        """The forward force of interest ``(years,)`` in each year from valuation."""
        return np.diff(self.log_growth(np.arange(years + 1)))

    def log_growth(self, times: np.ndarray) -> np.ndarray:
        """The log of what one grows to by these times, at a force that is constant within each year."""
        if len(self.spots) == 1:
            return times * np.log1p(self.spots[0])
        whole = np.arange(np.ceil(times.max()) + 1)
        return np.interp(times, whole, whole * np.log1p(np.interp(whole, self.maturities, self.spots)))
