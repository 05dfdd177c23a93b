"""SmoothTrend: log rates follow a local linear trend that is smooth in age."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax.scipy.linalg import block_diag

from ..statespace.dynamics import Dynamics
from ..statespace.families import NegativeBinomial
from .base import Model, Values
from .cells import Cells
from .checks import check_choice
from .primitives import RAW, latent_path
from .priors import RootInverseGamma
from .smooth_trend_basis import AgeBasis

#: For each field: years of age between knots, and the prior medians of its yearly sd and its length scale.
FIELDS = {"level": (7.0, 0.015, 15.0), "slope": (14.0, 0.002, 25.0), "shock": (14.0, 0.015, 40.0)}
FIRST_SLOPE, FIRST_SLOPE_SD, FIRST_SLOPE_LENGTH = -0.01, 0.02, 25.0
DEGREES = 3.0


@dataclass(frozen=True)
class SmoothTrend(Model):
    """A local linear trend in log rates, with passing shocks. The model to use when the forecast matters.

    ``level(t) = level(t-1) + slope(t-1) + u(t)``, ``slope(t) = slope(t-1) + v(t)``, and deaths are negative
    binomial around ``exposure * exp(alpha + level(t) + shock(t))``. ``u``, ``v`` and the shock are smooth in age.

    Parameters
    ----------
    heavy_tails : bool
        Whether each year's shock is Student-t, so that a war or a pandemic does not bend the trend.
    """

    heavy_tails: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("heavy_tails", self.heavy_tails, (False, True))

    @property
    def methods(self) -> tuple[str, ...]:
        return ("mle", "nuts")

    @property
    def penalised(self) -> bool:
        return True

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return {
            "alpha": ("age",),
            "last_level": ("age",),
            "last_slope": ("age",),
            "shock_size": ("year",),
            "shock": ("year",),
        }

    def define(self, cells: Cells) -> None:
        bases = {name: AgeBasis(cells.ages, cells.widths, field[0]) for name, field in FIELDS.items()}
        level, slope, shock = bases.values()
        alpha = numpyro.sample("alpha", dist.Normal(cells.constants["first_log_rate"], 2.0).to_event(1))
        young = numpyro.sample("young_ratio", dist.LogNormal(np.log(1.5), 0.5))

        def noise(name: str, periods: float) -> Any:
            """The Cholesky factor of a field's covariance at its knots, over one period."""
            _, size, length = FIELDS[name]
            sigma = numpyro.sample(f"sigma_{name}", dist.LogNormal(np.log(size * periods), 0.7))
            return sigma * bases[name].factor(
                numpyro.sample(f"length_{name}", dist.LogNormal(np.log(length), 0.5)), young
            )

        step = cells.step
        factors = [noise("level", step**0.5), noise("slope", step**1.5), noise("shock", step**-0.5)]
        sigma_obs = numpyro.sample("sigma_obs", dist.LogNormal(np.log(0.015), 0.7)) * level.youth_scale(young)

        trend, d = level.size + slope.size, level.size + slope.size + shock.size
        by_state = jnp.where(np.arange(d) < trend, 1.0, self._shock_sizes(cells)[:, None])
        transition = np.diag(np.arange(d) < trend).astype(float)
        transition[: level.size, level.size : trend] = slope.at_knots_of(level)
        first_mean = np.repeat([0.0, FIRST_SLOPE * step, 0.0], [level.size, slope.size, shock.size])
        first_slope = FIRST_SLOPE_SD * step * slope.factor(FIRST_SLOPE_LENGTH, 1.0)
        first_scale = by_state[0, :, None] * block_diag(factors[0], first_slope, factors[2])
        dynamics = Dynamics(
            first_mean, first_scale, transition, np.zeros(d), by_state[..., None] * block_diag(*factors)
        )
        loadings = np.hstack([level.matrix, 0 * slope.matrix, shock.matrix])
        path = latent_path(
            "state" + RAW, dynamics, NegativeBinomial(cells.counts, alpha, loadings, sigma_obs)
        )

        last = path[cells.n_fitted - 1]
        numpyro.deterministic("last_level", alpha + level.matrix @ last[: level.size])
        numpyro.deterministic("last_slope", slope.matrix @ last[level.size : trend] / step)
        numpyro.deterministic("shock", path[:, trend:] @ shock.matrix.mean(0))

    def _shock_sizes(self, cells: Cells) -> Any:
        """A Student-t is a normal whose standard deviation is drawn afresh each year."""
        if not self.heavy_tails:
            return np.ones(cells.n_years)
        prior = RootInverseGamma(DEGREES / 2, DEGREES / 2)
        sizes = numpyro.sample("shock_size", prior.expand([cells.n_fitted]).to_event(1))
        if not cells.horizon:
            return sizes
        return jnp.append(
            sizes, numpyro.sample("future_shock_size" + RAW, prior.expand([cells.horizon]).to_event(1))
        )

    def prepare(self, cells: Cells, data: xr.Dataset) -> Values:
        # Pool the first years that hold data at each age, and borrow from neighbours where there are none.
        early = cells.weight * (np.cumsum(cells.weight > 0, axis=0) <= 3)
        lived, ages = (early * cells.exposure).sum(0), np.arange(cells.n_ages)
        known = lived > 0
        log_rate = np.log(((early * cells.deaths).sum(0)[known] + 0.5) / lived[known])
        return {"first_log_rate": np.interp(ages, ages[known], np.minimum(log_rate, 0.0))}

    def start(self, cells: Cells) -> Values:
        return {"alpha": cells.constants["first_log_rate"], "shock_size": 1.0}
