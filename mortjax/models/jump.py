"""JumpLeeCarter: Lee-Carter with jumps that fade, after Chen and Cox (2009). It uses public names alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg
import xarray as xr

from mortjax.models import Cells, Dynamics, Model, NegativeBinomial, Regimes, Restricted, latent_path

#: Years of age between the bumps that make up each smooth curve over age.
_SPACING = 25.0
#: The standard deviation of the passing change in log rates in a year without a jump.
_CALM = 0.005


@dataclass(frozen=True)
class JumpLeeCarter(Model):
    """``log m(x, t) = alpha(x) + beta(x) kappa(t) + beta_jump(x) J(t)``, with negative binomial deaths.

    ``kappa`` is a random walk with drift. ``J(t) = persistence J(t-1) + jump(t) Y(t)``, where ``jump`` is one in a
    year of war or pandemic and otherwise zero, and the size ``Y`` is normal with a positive mean. The posterior mean
    of ``jump`` is each year's probability of one.

    Parameters
    ----------
    misfit : bool
        Whether to add a slow random walk with drift that is smooth in age. Without it, ``J`` tends to follow
        whatever one ``kappa`` cannot fit, and then misses the real jumps.
    """

    misfit: bool = True

    methods = ("mle", "pmmh")
    penalised = True
    precisions = ("float64",)

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return dict.fromkeys(("alpha", "beta", "beta_jump"), ("age",)) | dict.fromkeys(
            ("kappa", "excess", "jump"), ("year",)
        )

    def engine_options(self, method: str) -> dict[str, Any]:
        return {"particles": 32, "steps": 40} if method == "mle" else {}

    def define(self, cells: Cells) -> None:
        n, step, bumps = cells.n_ages, cells.step, _bumps(cells)
        alpha = numpyro.sample("alpha", dist.Normal(cells.constants["alpha"], 0.5).to_event(1))
        adds_to_one = np.full(n, 1 / n), scipy.linalg.null_space(np.ones((1, n)))
        beta = numpyro.sample("beta", Restricted(dist.Normal(1 / n, 1 / n), *adds_to_one))
        pattern = bumps @ numpyro.sample(
            "jump_shape", dist.LogNormal(np.zeros(bumps.shape[1]), 1.0).to_event(1)
        )
        beta_jump = numpyro.deterministic("beta_jump", pattern / pattern.mean())
        drift = numpyro.sample("drift", dist.Normal(0.0, 0.02 * n * step))
        sigma_kappa = numpyro.sample("sigma_kappa", dist.LogNormal(np.log(0.015 * n * step**0.5), 0.5))
        sigma_obs = numpyro.sample("sigma_obs", dist.LogNormal(np.log(0.03), 1.0))
        chance = numpyro.sample("jump_probability", dist.Beta(2.0, 38.0 / step))
        mean = numpyro.sample("jump_mean", dist.LogNormal(np.log(0.12), 0.5))
        sigma_jump = numpyro.sample("sigma_jump", dist.LogNormal(np.log(0.08), 0.5))
        persistence = numpyro.sample("persistence", dist.Beta(2.0, 2.0))
        slow = walks = trends = np.ones(bumps.shape[1] * self.misfit)
        if self.misfit:
            walks = slow * numpyro.sample("sigma_misfit", dist.LogNormal(np.log(0.01 * step**0.5), 0.5))
            # Where kappa follows a cohort's passage, the walks carry the trend, which must go on in a forecast.
            trends = numpyro.sample("drift_misfit", dist.Normal(0 * slow, 0.02 * step).to_event(1))

        def dynamics(size: Any, spread: Any) -> Dynamics:
            noise, shift = jnp.diag(jnp.r_[sigma_kappa, spread, walks]), jnp.r_[0.0, size, 0 * slow]
            transition = jnp.diag(jnp.r_[1.0, persistence, slow])
            return Dynamics(shift, noise, transition, jnp.r_[drift, size, trends], noise)

        both = [dynamics(0.0, _CALM), dynamics(mean, sigma_jump)]
        loadings = jnp.column_stack([beta, beta_jump, bumps[:, : len(slow)]])
        regimes = Regimes(jnp.stack([1 - chance, chance]), both, (None, "jump"))
        path = latent_path("state_raw", regimes, NegativeBinomial(cells.counts, alpha, loadings, sigma_obs))
        numpyro.deterministic("kappa", path[:, 0])
        numpyro.deterministic("excess", path[:, 1])

    def prepare(self, cells: Cells, data: xr.Dataset) -> dict[str, Any]:
        """Each age's straight line through its log rates, as a first level and a yearly change."""
        years, weight = np.arange(cells.n_years), cells.weight + 1e-9
        known = np.flatnonzero(cells.weight.any(0))
        lines = [np.polyfit(years, cells.log_rate[:, age], 1, w=np.sqrt(weight[:, age])) for age in known]
        slope, level = (np.interp(np.arange(cells.n_ages), known, values) for values in np.transpose(lines))
        return {"alpha": np.minimum(level, 0.0), "slope": slope}

    def start(self, cells: Cells) -> dict[str, Any]:
        slope = cells.constants["slope"]
        loading = np.abs(slope) + 1e-3
        return {"alpha": cells.constants["alpha"], "beta": loading / loading.sum(), "drift": slope.sum()}

    def cautions(self, cells: Cells, draws: dict[str, Any]) -> list[str]:
        if self.misfit or np.median(draws.get("persistence", 0.0)) < 0.8**cells.step:
            return []
        return [
            "The jumps hardly fade, so they are likely to stand for what one kappa cannot fit, and the forecast "
            "may lose much of the trend. Use misfit=True."
        ]


def _bumps(cells: Cells) -> np.ndarray:
    """Overlapping bumps ``(age, bump)`` that add up to one at each age."""
    ages = np.array(cells.ages, float)
    centres = np.linspace(ages[0], ages[-1], max(round(np.ptp(ages) / _SPACING), 1) + 1)
    bumps = np.exp(-2 * ((ages[:, None] - centres) / _SPACING) ** 2)
    return bumps / bumps.sum(1, keepdims=True)
