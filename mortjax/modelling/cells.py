"""The data as a compiled program sees them."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from mortjax.data.validation import covariates_of
from mortjax.errors import MissingCovariateError
from mortjax.statespace.families import NO_DATA, Counts
from mortjax.statespace.weights import year_weights

_STATIC = {"static": True}
#: A model may keep in this constant which years its user left out. Cross-validation adds none to them.
LEFT_OUT = "left_out"


class _Covariates(dict):
    def __missing__(self, name: str) -> Any:
        raise MissingCovariateError(
            f"The model needs the covariate {name!r}. To fit, add it to the data with no missing value, as in "
            f"data[{name!r}] = ('year', values). To forecast, pass covariates={{{name!r}: future_values}}."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """Deaths and exposure on a grid ``([population], year, age)``, as an argument of compiled functions.

    Calendar years and names are left out, so that data of one shape share one compiled program.

    Attributes
    ----------
    counts : Counts
        Arrays ``(year, population * age)``, which is what the observation families take.
    ages, widths : tuple
        Lower bounds and widths of the age groups, in years. An open group is infinitely wide.
    step : int
        Years from one period to the next.
    n_populations : int or None
        ``None`` when the grid has no population axis.
    horizon : int
        How many of the years, at the end, are being forecast. They have zero weight.
    has_counts : bool
        False for rates alone, which appear as deaths over an exposure of one.
    constants : dict of arrays
        What the model's ``prepare`` returned.
    fixed : dict of arrays
        Parameters that the user holds at given values.
    step_scale : array (year - 1,) or None
        Where some years count in part, how much wider than usual each step of the path may be.
    others : dict of arrays
        The values behind ``covariates``.
    stacked : bool
        Whether every array has a first axis of separate populations. A program never sees such cells.
    """

    counts: Counts
    ages: tuple[int, ...] = field(metadata=_STATIC)
    widths: tuple[float, ...] = field(metadata=_STATIC)
    step: int = field(default=1, metadata=_STATIC)
    n_populations: int | None = field(default=None, metadata=_STATIC)
    horizon: int = field(default=0, metadata=_STATIC)
    has_counts: bool = field(default=True, metadata=_STATIC)
    constants: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)
    step_scale: Any = None
    others: dict[str, Any] = field(default_factory=dict)
    stacked: bool = field(default=False, metadata=_STATIC)

    @classmethod
    def from_data(cls, data: xr.Dataset, weights: Any = 1.0, stacked: bool = False) -> "Cells":
        """The cells of validated data, with these ``weights`` where observed and zero elsewhere."""
        has_counts = "deaths" in data
        deaths = data.variables["deaths" if has_counts else "rate"].values
        exposure = data.variables["exposure"].values if has_counts else np.ones_like(deaths)
        grids = deaths, exposure, weights * (np.isfinite(deaths) & (exposure > 0))
        return cls(
            Counts.build(*(grids if stacked else map(by_year, grids))),
            ages=tuple(data.variables["age"].values.tolist()),
            widths=tuple(data.variables["age_width"].values.tolist()),
            step=int(data.variables["year_width"].values[0]),
            n_populations=None if stacked else data.sizes.get("population"),
            has_counts=has_counts,
            others={name: one.values for name, one in covariates_of(data).items()},
            stacked=stacked,
        )

    @property
    def covariates(self) -> dict[str, Any]:
        """The data's other variables, by year, age or both, in that order. Years being forecast are included."""
        return _Covariates(self.others)

    @property
    def n_years(self) -> int:
        """The number of periods, those being forecast included."""
        return self.counts.weight.shape[-2]

    @property
    def n_fitted(self) -> int:
        """The number of periods up to the last one of the data."""
        return self.n_years - self.horizon

    @property
    def n_ages(self) -> int:
        """The number of age groups."""
        return len(self.ages)

    @property
    def deaths(self) -> Any:
        """Deaths ``([population], year, age)``, zero where the weight is."""
        return self.grid(self.counts.events)

    @property
    def exposure(self) -> Any:
        """Person-years ``([population], year, age)``, one where the weight is zero."""
        return self.grid(self.counts.exposure)

    @property
    def weight(self) -> Any:
        """Each cell's weight in the likelihood, ``([population], year, age)``."""
        return self.grid(self.counts.weight)

    @property
    def year_weight(self) -> np.ndarray:
        """Each period's weight in the time series, from zero to one. Not for use inside a program."""
        return year_weights(self.weight).reshape(-1, self.n_years).max(0)

    @property
    def log_rate(self) -> Any:
        """Log crude rates ``([population], year, age)``, with one death standing in for none."""
        return self.grid(self.counts.log_rate)

    def grid(self, rows: Any, series: int = 1) -> Any:
        """Arrange an observation's values, one row a step, as ``([population], year, [age])``.

        With several ``series`` the rows run through one population after another. Rows before the
        first year of the data, and series before the first population, are dropped.
        """
        if self.stacked:
            return rows
        if series > 1:
            return rows.reshape(series, -1, *rows.shape[1:])[
                -(self.n_populations or series) :, -self.n_years :
            ]
        rows = rows[-self.n_years :]
        if self.n_populations is None:
            return rows
        if rows.ndim == 1:
            return rows[None]
        return rows.reshape(self.n_years, self.n_populations, -1).swapaxes(0, 1)

    def pad(self, values: Any, axis: int = 0, fill: float = 0.0) -> Any:
        """Lengthen ``values`` along ``axis`` by the years being forecast."""
        widths = [(0, 0)] * np.ndim(values)
        widths[axis] = (0, self.horizon)
        return jnp.pad(values, widths, constant_values=fill)

    def reweighted(self, weight: np.ndarray) -> "Cells":
        """These cells with other weights ``([population], year, age)``."""
        rows = weight if self.stacked else by_year(weight)
        return replace(self, counts=Counts.build(self.counts.events, self.counts.exposure, rows))

    def extended(self, horizon: int) -> "Cells":
        """These cells followed by ``horizon`` periods with no data."""
        shape = (*self.counts.weight.shape[:-2], horizon, self.counts.weight.shape[-1])
        arrays = (
            np.concatenate([a, np.full(shape, x)], -2) for a, x in zip(self.counts, NO_DATA, strict=True)
        )
        return replace(self, counts=Counts(*arrays), horizon=horizon)


def by_year(grid: Any) -> Any:
    """Arrange ``([population], year, age)`` as ``(year, population * age)``."""
    return grid if grid.ndim == 2 else grid.swapaxes(0, 1).reshape(grid.shape[1], -1)
