"""Hyndman and Ullah's functional model: principal components of smoothed log rates."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_count
from mortjax.modelling.default_priors import DRIFT_SD, NOISE_MEAN, SHOCK_MEAN, level_prior
from mortjax.modelling.model import Estimate, Values
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.models.baselines.series import LAGS, choose_arima, warn_of_gaps
from mortjax.models.baselines.splines import smoothed_log_rates
from mortjax.models.baselines.tables import Extrapolation, filled, leading_components
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import NegativeBinomial

_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class HyndmanUllah(Extrapolation):
    """Hyndman and Ullah's model: a mean curve of log rates, plus components whose scores are time series.

    Parameters
    ----------
    components : int
        The number of principal components. A table with fewer ages or years has as many as it can.
    """

    components: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("components", self.components)

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        by_score = {"drift": ("factor",), "sigma_kappa": ("factor",), "transition": ("factor", "lag")}
        return {
            "alpha": ("age",),
            "sigma_obs": ("age",),
            "beta": ("age", "factor"),
            "kappa": ("year", "factor"),
        } | by_score

    def _count(self, cells: Cells) -> int:
        return min(self.components, cells.n_ages, cells.n_fitted - 1)

    def define(self, cells: Cells) -> None:
        n, k = cells.n_ages, self._count(cells)
        unit = np.sqrt(n / k)  # the change in every score that moves a typical log rate by one

        def sample(name: str, prior: dist.Distribution, *shape: int) -> jnp.ndarray:
            return numpyro.sample(name, prior.expand(shape).to_event(len(shape)))

        alpha = numpyro.sample("alpha", level_prior(cells, (n,)))
        beta = sample("beta", dist.Normal(0.0, n**-0.5), n, k)
        transition = sample("transition", dist.Normal(np.eye(LAGS)[0], 0.01), k, LAGS)
        drift = sample("drift", dist.Normal(0.0, DRIFT_SD * cells.step * unit), k)
        sigma = sample("sigma_kappa", dist.Exponential(1 / (SHOCK_MEAN * unit)), k)
        sigma_obs = sample("sigma_obs", dist.Exponential(1 / NOISE_MEAN), n)

        # The states are the scores, and then their earlier values.
        rest = k * (LAGS - 1)
        companion = jnp.vstack([jnp.hstack([jnp.diag(lag) for lag in transition.T]), np.eye(rest, k * LAGS)])
        first = np.kron(
            np.tril(np.ones((LAGS, LAGS))) * np.append(1, [1e-3] * (LAGS - 1)), 0.3 * unit * np.eye(k)
        )
        dynamics = Dynamics(np.zeros(k * LAGS), first, companion, jnp.pad(drift, (0, rest)), jnp.diag(sigma))
        deaths = NegativeBinomial(cells.counts, alpha, jnp.pad(beta, ((0, 0), (0, rest))), sigma_obs)
        numpyro.deterministic("kappa", latent_path("state" + RAW, dynamics, deaths)[:, :k])

    def two_stage(self, cells: Cells, seed: int) -> Estimate:
        """Smooth each year, take the components, and choose a time series for each score."""
        self._refuse_fixed(cells)
        years, k = cells.year_weight, self._count(cells)
        warn_of_gaps(years, "Use SmoothTrend().")
        curves = filled(smoothed_log_rates(cells), np.broadcast_to(years[:, None] > 0, cells.weight.shape))
        alpha = np.average(curves, 0, years)
        beta = leading_components(curves - alpha, years, k)
        scores = (curves - alpha) @ beta
        series = [choose_arima(score, years) for score in scores.T]
        coefficients, drift, sigma, drift_variance = map(np.array, zip(*series, strict=True))

        # The noise is what the components leave of the curves, or of the deaths if that is more than Poisson's.
        fitted = alpha + scores @ beta.T
        mean = cells.exposure * np.exp(fitted)
        beyond = (cells.weight * ((cells.deaths - mean) ** 2 - mean)).sum(0) / (
            (cells.weight * mean**2).sum(0) + 1
        )
        noise = np.maximum(np.average((curves - fitted) ** 2, 0, years), beyond)
        values: Values = {
            "alpha": alpha,
            "beta": beta,
            "transition": coefficients,
            "drift": drift,
            "sigma_kappa": sigma,
        }
        values["sigma_obs"] = np.sqrt(np.maximum(noise, _LEAST_NOISE**2))
        lagged = [scores[np.maximum(np.arange(len(scores)) - lag, 0)] for lag in range(LAGS)]
        mean_variance = noise / years.sum() + 1 / ((cells.weight * mean).sum(0) + 10)
        return Estimate(
            values,
            np.hstack(lagged),
            n_params=2 * cells.n_ages + k * (cells.n_ages + int((years > 0).sum()) - k - 1),
            covariance={"alpha": np.diag(mean_variance), "drift": np.diag(drift_variance)},
        )
