"""SmoothTrend: log rates follow a local linear trend that is smooth in age."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import numpyro
import xarray as xr

from mortjax.bilinear.constraints import bridge
from mortjax.modelling.cells import LEFT_OUT, Cells
from mortjax.modelling.checks import check_choice
from mortjax.modelling.default_priors import log_rate_prior
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.modelling.protocols import Sites, in_zoo
from mortjax.models.trend import surface
from mortjax.models.trend.cohorts import Cohorts
from mortjax.models.trend.fields import TREND
from mortjax.models.trend.shocks import first_sizes, left_out_years
from mortjax.models.trend.surface import Surface
from mortjax.statespace.families import NegativeBinomial

COHORT_SD = 0.03


@dataclass(frozen=True)
class SmoothTrend(Model):
    """A local linear trend in log rates, with shocks that fade. The model to use when the forecast matters.

    ``level(t) = level(t-1) + slope(t-1) + u(t)``, the slope takes steps ``v(t)``, and deaths are negative
    binomial around ``exposure * exp(alpha + level(t) + shock(t))``. ``u``, ``v`` and the shock are smooth in age,
    and their sizes depend on it.

    Parameters
    ----------
    reversion : float
        The share of the gap between the slope and its long-run value that closes in a year at age 70. Young ages
        revert faster. With zero the slope is a pure random walk.
    heavy_tails : bool
        Whether each year's shock is Student-t, so that a war or a pandemic does not bend the trend. A large shock
        then fades over some years.
    cohort : bool
        Whether to add an effect ``gamma`` for each birth cohort.
    """

    reversion: float = TREND.slope_reversion
    heavy_tails: bool = True
    cohort: bool = False

    methods = ("mle", "nuts")
    penalised = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.reversion, Real) and 0 <= self.reversion <= 1):
            raise ValueError(f"reversion must be a number from 0 to 1, not {self.reversion!r}.")
        check_choice("heavy_tails", self.heavy_tails, (False, True))
        check_choice("cohort", self.cohort, (False, True))

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"alpha": ("age",), **surface.dims("")}

    def coords(self, data: xr.Dataset) -> Values:
        cohorts = Cohorts(data["age"].values, data["age_width"].values, int(data["year_width"][0]))
        return {"cohort": cohorts.births(data["year"].values)} if self.cohort else {}

    def define(self, cells: Cells) -> None:
        trend, alpha, values = self.sample(cells)
        deaths = NegativeBinomial(
            cells.counts, alpha + trend.offset(values), trend.loadings, values["sigma_obs"]
        )
        trend.report(values, latent_path("state" + RAW, trend.dynamics(values), deaths), alpha)

    def sample(self, cells: Cells) -> tuple[Surface, Any, Values]:
        """The first part of the program: the surface, the first year's log rates, and the other parameters."""
        first = cells.constants["first_log_rate"]
        alpha = numpyro.sample("alpha", log_rate_prior(first).to_event(1))
        trend = self.surface(cells)
        return trend, alpha, trend.sample()

    def surface(self, cells: Cells) -> Surface:
        """The priors and the dynamics of the level, the slope, the shock and the cohort effect."""
        design = TREND._replace(slope_reversion=self.reversion)
        return Surface(cells, "", COHORT_SD * self.cohort, self.heavy_tails, design=design)

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        # Pool the first years that hold data at each age, and borrow from neighbours where there are none.
        early = cells.weight * (np.cumsum(cells.weight > 0, axis=-2) <= 3)
        died, lived = ((early * array).sum(-2) for array in (cells.deaths, cells.exposure))
        known = lived.reshape(-1, cells.n_ages)[0] > 0
        log_rate = np.minimum(np.log((died + 0.5) / np.where(known, lived, 1)), 0.0)
        inside = np.clip(np.arange(cells.n_ages), *np.flatnonzero(known)[[0, -1]])
        return {"first_log_rate": bridge(log_rate, known)[..., inside], LEFT_OUT: left_out_years(cells)}

    def takes_stacks(self) -> bool:
        return in_zoo(self)

    def site_roles(self) -> Sites:
        return surface.roles("", "alpha", pads=in_zoo(self))

    def start(self, cells: Cells) -> Values:
        first = cells.constants["first_log_rate"]
        return {"alpha": first, "shock_size": first_sizes(cells, np.exp(first)[..., None, :])}
