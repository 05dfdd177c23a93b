"""The time series of a cohort effect: a prior in a program, and an exact maximum-likelihood fit."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from mortjax.modelling.checks import check_choice
from mortjax.modelling.default_priors import DRIFT_SD
from mortjax.modelling.model import Options
from mortjax.modelling.primitives import RAW, random_effect
from mortjax.modelling.priors import Restricted, RootInverseGamma
from mortjax.models.age_period.period import Fitted
from mortjax.statespace.linalg import cholesky, log_diagonal


@dataclass(frozen=True)
class ARIMA(Options):
    """An ARIMA(1, d, 0) process for a cohort effect.

    Parameters
    ----------
    differences : {1, 0}
        With 1 the steps from cohort to cohort are a stationary AR(1); with 0 the effect itself is.
    drift : bool
        Whether that AR(1) has a mean to estimate.
    """

    differences: int = 1
    drift: bool = True

    def __post_init__(self) -> None:
        check_choice("differences", self.differences, (0, 1))
        check_choice("drift", self.drift, (False, True))

    def sample(
        self, basis: Any, information: Any, unit: Any, older: int, younger: int, simulate: bool, step: int = 1
    ) -> Any:
        """Declare the cohort effect in the span of ``basis`` (n, free), and continue it at both ends.

        ``information`` (n,) is what the data say of each cohort, and ``unit`` the effect that moves a typical
        log rate by one. The ``younger`` cohorts are drawn if ``simulate``, or else take their mean.
        """
        drift: Any = 0.0
        if self.drift:
            drift = numpyro.sample("drift_gamma", dist.Normal(0.0, DRIFT_SD / 2 * step * unit))
        slope = numpyro.sample("transition_gamma", dist.Uniform(-1.0, 1.0))
        sigma = numpyro.sample("sigma_gamma", RootInverseGamma(1.0, (0.003 * unit) ** 2))
        process = _Process(self.differences, len(basis), drift, slope, sigma)

        whitened = _innovations(jnp.diff(basis.T, self.differences), slope) / sigma
        precision = whitened @ whitened.T + (basis.T * information) @ basis
        log_volume = -log_diagonal(cholesky(precision / (2 * jnp.pi)))
        terms = len(basis) - self.differences
        if terms > basis.shape[1]:
            # The constraints leave fewer free values than the density has terms. Unless it is normalised over
            # those alone, the likelihood rises without bound as sigma falls to zero.
            unconstrained = jnp.log1p(-(slope**2)) / 2 - terms * jnp.log(sigma * np.sqrt(2 * np.pi))
            log_volume += log_diagonal(cholesky(whitened @ whitened.T / (2 * jnp.pi))) - unconstrained
        gamma = random_effect("gamma" + RAW, Restricted(process, np.zeros(len(basis)), basis), log_volume)

        shocks = jnp.zeros(younger)
        if simulate:
            shocks = numpyro.sample("gamma_innovations" + RAW, dist.Normal(shocks).to_event(1))
        # A stationary Gaussian AR(1) is the same process backwards.
        first = jnp.diff(gamma[:2], self.differences)[0] - drift
        before = drift + first * jnp.cumprod(jnp.full(older, slope))
        before = gamma[0] - jnp.cumsum(before) if self.differences else before
        after = drift + _recurse(jnp.diff(gamma[-2:], self.differences)[-1] - drift, slope, sigma * shocks)
        after = gamma[-1] + jnp.cumsum(after) if self.differences else after
        return jnp.concatenate([before[::-1], gamma, after])

    def fit(self, gamma: np.ndarray) -> Fitted:
        """Maximise the exact likelihood of effects (..., n), by narrowing a grid of the AR coefficient."""
        series = np.diff(gamma, self.differences)[..., None, :]
        n = series.shape[-1]
        centre, width = np.zeros((*gamma.shape[:-1], 1, 1)), 0.999
        for _ in range(7):
            slope = np.clip(centre + width * np.linspace(-1, 1, 21)[:, None], -0.999, 0.999)
            values, ones = _innovations(series, slope), _innovations(np.ones_like(series), slope)
            information = (ones**2).sum(-1, keepdims=True)
            drift = self.drift * (values * ones).sum(-1, keepdims=True) / information
            variance = ((values - drift * ones) ** 2).mean(-1, keepdims=True) + 1e-300
            best = np.argmin(n * np.log(variance) - np.log1p(-(slope**2)), axis=-2, keepdims=True)
            centre, width = np.take_along_axis(slope, best, -2), width / 10
        slope, drift, variance, information = (
            np.take_along_axis(grid, best, -2)[..., 0, 0] for grid in (slope, drift, variance, information)
        )
        found = {"transition_gamma": slope, "sigma_gamma": np.sqrt(variance)}
        if not self.drift:
            return Fitted(found, {})
        return Fitted(
            found | {"drift_gamma": drift}, {"drift_gamma": (variance / information)[..., None, None]}
        )


def _innovations(centred: Any, slope: Any) -> Any:
    """The independent errors, all of one variance, behind a stationary AR(1) along the last axis."""
    xp = np if isinstance(slope, np.ndarray) else jnp
    first = centred[..., :1] * xp.sqrt(1 - slope**2)
    return xp.concatenate([first, centred[..., 1:] - slope * centred[..., :-1]], axis=-1)


def _recurse(last: Any, slope: Any, shocks: Any) -> Any:
    """Run an AR(1) on from ``last``, along the first axis of ``shocks``."""
    if not len(shocks):
        return shocks
    return jax.lax.scan(lambda value, shock: (slope * value + shock,) * 2, last, shocks)[1]


class _Process(dist.Distribution):
    """The ARIMA density of a whole series. An integrated one has a flat density for its level."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("drift", "slope", "sigma")
    pytree_aux_fields = ("differences",)

    def __init__(self, differences: int, size: int, drift: Any, slope: Any, sigma: Any) -> None:
        self.differences, self.drift, self.slope, self.sigma = differences, drift, slope, sigma
        super().__init__(event_shape=(size,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        shocks = self.sigma * jax.random.normal(key, (self.event_shape[0] + 1, *sample_shape))
        series = self.drift + _recurse(shocks[0] / jnp.sqrt(1 - self.slope**2), self.slope, shocks[1:])
        return jnp.moveaxis(jnp.cumsum(series, axis=0) if self.differences else series, 0, -1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        errors = _innovations(jnp.diff(value, self.differences) - self.drift, self.slope)
        return dist.Normal(0.0, self.sigma).log_prob(errors).sum(-1) + jnp.log1p(-(self.slope**2)) / 2
