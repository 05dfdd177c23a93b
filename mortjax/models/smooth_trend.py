"""SmoothTrend: log rates follow a local linear trend that is smooth in age."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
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
from .default_priors import formerly, log_rate_prior
from .primitives import RAW, latent_path
from .priors import RootInverseGamma
from .protocols import Sites
from .smooth_trend_basis import AgeBasis

#: For each field: years of age between knots, and log-normal priors (median, sd) of its yearly sd and length scale.
FIELDS = {
    "level": (7.0, (0.015, 0.7), (15.0, 0.5)),
    "slope": (14.0, (0.002, 0.5), (40.0, 0.3)),
    "shock": (14.0, (0.015, 0.7), (40.0, 0.5)),
}
FIRST_SLOPE_SD, FIRST_SLOPE_LENGTH = 0.02, 25.0
#: The long-run slope fades to nothing between these ages, where mortality has hardly fallen.
FADE = (85.0, 110.0)
DEGREES = 3.0


@dataclass(frozen=True)
class SmoothTrend(Model):
    """A local linear trend in log rates, with passing shocks. The model to use when the forecast matters.

    ``level(t) = level(t-1) + slope(t-1) + u(t)``, the slope takes steps ``v(t)``, and deaths are negative
    binomial around ``exposure * exp(alpha + level(t) + shock(t))``. ``u``, ``v`` and the shock are smooth in age.

    Parameters
    ----------
    reversion : float
        The share of the gap between each age's slope and the common ``long_run_slope`` that closes in a year.
        With zero the slope is a pure random walk.
    heavy_tails : bool
        Whether each year's shock is Student-t, so that a war or a pandemic does not bend the trend.
    """

    reversion: float = 0.03
    heavy_tails: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.reversion, Real) and 0 <= self.reversion <= 1):
            raise ValueError(f"reversion must be a number from 0 to 1, not {self.reversion!r}.")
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
        first = cells.constants["first_log_rate"]
        alpha = numpyro.sample(
            "alpha", log_rate_prior(first).to_event(1), infer=formerly(dist.Normal(first, 2.0))
        )

        def noise(name: str, periods: float) -> Any:
            """The Cholesky factor of a field's covariance at its knots, over one period."""
            _, (size, size_sd), (length, length_sd) = FIELDS[name]
            sigma = numpyro.sample(f"sigma_{name}", dist.LogNormal(np.log(size * periods), size_sd))
            return sigma * bases[name].factor(
                numpyro.sample(f"length_{name}", dist.LogNormal(np.log(length), length_sd))
            )

        step = cells.step
        u = level.youth_scale(numpyro.sample("young_ratio", dist.LogNormal(np.log(2.0), 0.5)))[
            :, None
        ] * noise("level", step**0.5)
        v, passing = noise("slope", step**1.5), noise("shock", step**-0.5)
        sigma_obs = numpyro.sample("sigma_obs", dist.LogNormal(np.log(0.015), 0.7))
        long_run = numpyro.sample("long_run_slope", dist.Normal(-0.015, 0.005))

        # The states are the level, the slope and the shock, each at its knots.
        trend, d = level.size + slope.size, level.size + slope.size + shock.size
        kept = (1 - self.reversion) ** step
        transition = np.diag(np.repeat([1.0, kept, 0.0], [level.size, slope.size, shock.size]))
        transition[: level.size, level.size : trend] = slope.at_knots_of(level)
        settled = jnp.pad(step * long_run * np.interp(slope.knots, FADE, (1, 0)), (level.size, shock.size))
        by_state = jnp.where(np.arange(d) < trend, 1.0, self._shock_sizes(cells)[:, None])[..., None]
        first_scale = by_state[0] * block_diag(
            u, FIRST_SLOPE_SD * step * slope.factor(FIRST_SLOPE_LENGTH), passing
        )
        dynamics = Dynamics(
            settled, first_scale, transition, (1 - kept) * settled, by_state * block_diag(u, v, passing)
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

    def site_roles(self) -> Sites:
        scales = [f"{kind}_{name}" for kind in ("sigma", "length") for name in FIELDS]
        errors = {"sigma_obs": 0.1, "long_run_slope": 0.004, "shock_size": 0.3}
        return Sites(("alpha",), ("shock_size",), dict.fromkeys([*scales, "young_ratio"], 0.15) | errors)

    def start(self, cells: Cells) -> Values:
        return {"alpha": cells.constants["first_log_rate"], "shock_size": 1.0}
