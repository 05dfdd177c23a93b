"""Observation families in which each cell depends on the state through a linear predictor.

Shapes: ``N`` steps, ``d`` states, ``M`` cells a step.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array
from jax.scipy.special import xlog1py
from numpyro.distributions import constraints

from mortjax.statespace.linalg import SMALL, matvec
from mortjax.statespace.observation import ALL, Expansion, Observation


class Counts(NamedTuple):
    """Events and exposure, all ``(N, M)`` and finite. A missing cell has zero weight."""

    events: Any
    exposure: Any
    weight: Any
    log_rate: Any  # log(events / exposure), with one event standing in for none
    saturated: Any  # the Poisson log density of the events at their own mean

    @classmethod
    def build(cls, events: np.ndarray, exposure: np.ndarray, weight: np.ndarray) -> "Counts":
        """Work out the constants once, in NumPy and float64, whatever the precision of the fit."""
        events, exposure = np.where(weight > 0, events, 0.0), np.where(weight > 0, exposure, 1.0)
        saturated = scipy.special.xlogy(events, events) - events - scipy.special.gammaln(events + 1)
        return cls(events, exposure, weight, np.log(np.where(events > 0, events, 1.0) / exposure), saturated)

    def delayed(self, steps: int = 1) -> "Counts":
        """Put ``steps`` with no data first, for a path that starts before the data."""
        return Counts(
            *(jnp.pad(a, ((steps, 0), (0, 0)), constant_values=v) for a, v in zip(self, NO_DATA, strict=True))
        )


NO_DATA = Counts(0.0, 1.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Family(Observation):
    """Independent cells, given the linear predictor ``offset + loadings @ state``."""

    counts: Counts
    offset: Any
    loadings: Any
    concave: ClassVar[bool] = True

    def cell_log_prob(self, eta: Array, at: Any = ALL) -> Array:
        """Unweighted log density of each cell, on the family's own scale."""
        raise NotImplementedError

    def observed_predictor(self) -> Array:
        """The predictor ``(N, M)`` that fits each cell exactly, or nearly where there are no events."""
        return self.counts.log_rate

    @property
    def weight(self) -> Array:
        return self.counts.weight

    @property
    def design(self) -> Array:
        """The loadings as a matrix ``(M, d)``, or one for each step ``(N, M, d)``."""
        if jnp.ndim(self.loadings) == 3 and jnp.shape(self.loadings)[:2] == self.weight.shape:
            return jnp.asarray(self.loadings)
        return jnp.reshape(self.loadings, (self.weight.shape[1], -1))

    def check_states(self, d: int) -> None:
        shape, (steps, cells) = jnp.shape(self.loadings), self.weight.shape
        if np.prod(shape) != cells * d and shape != (steps, cells, d):
            raise ValueError(
                f"The dynamics have {d} state(s), so the loadings need the shape {(cells, d)}, or {(steps, cells, d)} "
                f"to vary by year. They have {shape}. A drift that varies by year has the shape (years, states), "
                "even with one state."
            )

    def _cells(self, value: Any, at: Any = ALL) -> Array:
        return jnp.broadcast_to(value, self.weight.shape)[at]

    def predictor(self, states: Array, at: Any = ALL) -> Array:
        """The linear predictor ``(..., M)``."""
        design = self.design
        return self._cells(self.offset, at) + matvec(design[at] if design.ndim == 3 else design, states)

    def _weighted(self, eta: Array, at: Any = ALL) -> Array:
        weight = self._cells(self.weight, at)
        # A cell with no data may have any predictor, and zero times infinity is not zero.
        return weight * self.cell_log_prob(jnp.where(weight > 0, eta, 0.0), at)

    def log_prob(self, states: Array, at: Any = ALL) -> Array:
        return self._weighted(self.predictor(states, at), at).sum(-1)

    def pointwise(self, path: Array) -> Array:
        return self._weighted(self.predictor(path))

    def rate(self, path: Array) -> Array:
        return jnp.exp(self.predictor(path))

    def deviance(self, path: Array) -> Array:
        best = jnp.where(self.counts.events > 0, self._weighted(self.observed_predictor()), 0.0)
        return jnp.maximum(2 * (best - self._weighted(self.predictor(path))), 0.0)

    def standardised(self, path: Array) -> Array:
        distribution, data = self.site(path)
        return (data - distribution.mean) / jnp.sqrt(distribution.variance)

    def _slopes(self, eta: Array) -> tuple[Array, Array]:
        slope, curvature = jax.jvp(jax.grad(lambda e: self._weighted(e).sum()), (eta,), (jnp.ones_like(eta),))
        return slope, -curvature

    def _project(self, slope: Array, curvature: Array) -> Expansion:
        """Carry each step's cells onto its states, so that the filters work in ``d`` dimensions."""
        design = self.design
        if design.ndim == 3 or design.shape[1] > SMALL:  # the products below would be megabytes of constants
            information = jnp.matmul(design.mT * curvature[:, None], design, precision="highest")
            return Expansion(matvec(design.mT, slope), information)
        d = design.shape[1]
        outer = (design[:, :, None] * design[:, None, :]).reshape(-1, d * d)
        information = jnp.matmul(curvature, outer, precision="highest").reshape(-1, d, d)
        return Expansion(jnp.matmul(slope, design, precision="highest"), information)

    def expand(self, path: Array, exact: bool = False) -> Expansion:
        return self._project(*self._slopes(self.predictor(path)))

    def guess(self, d: int) -> Expansion:
        eta = jnp.asarray(self.observed_predictor())
        slope, curvature = self._slopes(eta)
        return self._project(slope + curvature * (eta - self.offset), curvature)


def _for_fractions(distribution: type) -> type:
    """The distribution with real counts allowed, since deaths are often fractional."""
    return type(distribution.__name__, (distribution,), {"support": constraints.nonnegative})


_Poisson = _for_fractions(dist.Poisson)
_GammaPoisson = _for_fractions(dist.GammaPoisson)


@dataclass(frozen=True)
class Poisson(Family):
    """``events ~ Poisson(exposure * exp(offset + loadings @ state))``.

    Parameters
    ----------
    counts : Counts
        ``cells.counts``.
    offset : array broadcastable to (N, M)
    loadings : array (M, d), or (M,) for one state, or (N, M, d) if they vary by year
    """

    def cell_log_prob(self, eta: Array, at: Any = ALL) -> Array:
        events = self._cells(self.counts.events, at)
        gap = eta - self._cells(self.counts.log_rate, at)
        # Half the deviance and a constant: unlike the textbook form, nothing large cancels.
        growth = _expm1(gap)
        half_deviance = jnp.where(events > 0, events * (growth - gap), growth + 1)
        return self._cells(self.counts.saturated, at) - half_deviance

    def site(self, path: Array) -> tuple[dist.Distribution, Array]:
        return _Poisson(self.counts.exposure * self.rate(path)), self.counts.events


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Poisson events whose rate is multiplied by independent gamma noise with mean one.

    Parameters
    ----------
    counts, offset, loadings
        As for ``Poisson``.
    sigma : array broadcastable to (N, M)
        Standard deviation of the noise: the variance of the events is ``mean + (sigma * mean)**2``.
    """

    sigma: Any

    def cell_log_prob(self, eta: Array, at: Any = ALL) -> Array:
        events, sigma = self._cells(self.counts.events, at), jnp.asarray(self.sigma)
        gap = eta - self._cells(self.counts.log_rate, at)
        excess = jnp.where(events > 0, events * _expm1(gap), jnp.exp(gap))
        kernel = overdispersed(events, gap, excess, self._cells(sigma**-2, at))
        return self._cells(self.counts.saturated, at) + kernel - self._cells(stirling_error(sigma**-2), at)

    def site(self, path: Array) -> tuple[dist.Distribution, Array]:
        size = self._cells(self.sigma) ** -2
        return _GammaPoisson(size, size / (self.counts.exposure * self.rate(path))), self.counts.events

    def spread(self) -> Any:
        return self.sigma

    @staticmethod
    def draw(
        rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        variance = np.broadcast_to(spread**2, rate.shape)
        return Observation.draw(rng, rate * rng.gamma(1 / variance, variance), exposure, spread)


def _expm1(x: Array) -> Array:
    """Double precision has digits to spare, and its ``exp`` is several times faster."""
    return jnp.exp(x) - 1 if x.dtype == jnp.float64 else jnp.expm1(x)


def overdispersed(events: Array, gap: Array, excess: Array, size: Array) -> Array:
    """The negative binomial's log density, less the saturated Poisson's, plus ``stirling_error(size)``.

    ``gap`` is ``log(mean / events)`` and ``excess`` is ``mean - events``. Nothing large cancels in this form.
    """
    half_deviance = (events + size) * jnp.log1p(excess / (events + size)) - events * gap
    return stirling_error(size + events) - jnp.log1p(events / size) / 2 - half_deviance


@jax.jit  # a program uses it in many places, which then share one trace
def stirling_error(z: Array) -> Array:
    """``log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2``, by its series ten steps up, exact to 1e-12."""
    step = 1 / (z + 10)
    w = step**2
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) * step
    # The ten factors pair up: (z + k)(z + 9 - k) = z (z + 9) + k (9 - k).
    ends, descent = (z * step) * (1 - step), jnp.ones(())
    for k in range(5):
        descent = descent * (ends + k * (9 - k) * w)
    return series + (z - 0.5) * jnp.log1p(10 / z) - 10 - jnp.log(descent)


class _Binomial(dist.BinomialLogits):
    """A binomial whose trials and successes may be fractional."""

    arg_constraints: ClassVar = {"logits": constraints.real, "total_count": constraints.nonnegative}
    support = constraints.nonnegative

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        trials = jnp.round(self.total_count).astype(int)
        return dist.BinomialLogits(self.logits, trials).sample(key, sample_shape)


@dataclass(frozen=True)
class Binomial(Family):
    """Events out of the initial exposure ``exposure + events / 2``, with a logit link.

    Its parameters are those of ``Poisson``. A probability ``q`` is the central rate ``q / (1 - q / 2)``.
    """

    @property
    def trials(self) -> Array:
        """The initial exposure ``(N, M)``."""
        return self.counts.exposure + self.counts.events / 2

    def cell_log_prob(self, eta: Array, at: Any = ALL) -> Array:
        events, trials = self._cells(self.counts.events, at), self._cells(self.trials, at)
        # The log density at the chance of ``_rise``, in which the factorials' large parts have cancelled.
        dead, alive = events + 1, trials - events + 1
        errors = stirling_error(trials + 2) - stirling_error(dead) - stirling_error(alive)
        spread = jnp.log(2 * jnp.pi * dead * alive / (trials + 2)) / 2
        return errors + jnp.log1p(1 / (trials + 1)) - spread + self._rise(eta, events, trials)

    @staticmethod
    def _rise(eta: Array, events: Array, trials: Array) -> Array:
        """The log density, less that at the chance ``(events + 1) / (trials + 2)``."""
        gap = eta - jnp.log((events + 1) / (trials - events + 1))
        return events * gap - trials * jnp.log1p((events + 1) / (trials + 2) * jnp.expm1(gap))

    def observed_predictor(self) -> Array:
        return jnp.log((self.counts.events + 0.5) / (self.trials - self.counts.events + 0.5))

    def rate(self, path: Array) -> Array:
        return _central(jax.nn.sigmoid(self.predictor(path)))

    def deviance(self, path: Array) -> Array:
        events, trials, eta = self.counts.events, self.trials, self.predictor(path)
        lead = (2 * events - trials) / trials
        best = xlog1py(events, lead / (events + 1)) + xlog1py(trials - events, -lead / (trials - events + 1))
        return jnp.maximum(2 * self.weight * (best - self._rise(eta, events, trials)), 0.0)

    def site(self, path: Array) -> tuple[dist.Distribution, Array]:
        return _Binomial(self.predictor(path), self.trials), self.counts.events

    @staticmethod
    def draw(
        rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        trials = np.round(exposure * (1 + rate / 2)).astype(np.int64)
        return rng.binomial(trials, _probability(rate)).astype(float)

    @staticmethod
    def rebase(rate: np.ndarray, fitted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return _central(np.minimum(_probability(rate) * _probability(observed) / _probability(fitted), 1.0))


def _central(probability: Any) -> Any:
    return probability / (1 - probability / 2)


def _probability(rate: np.ndarray) -> np.ndarray:
    return np.minimum(rate / (1 + rate / 2), 1.0)


@dataclass(frozen=True)
class Gaussian(Family):
    """``log(events / exposure) ~ N(offset + loadings @ state, sigma**2)``.

    Parameters
    ----------
    counts, offset, loadings
        As for ``Poisson``. Cells with no events have no log rate, and must have zero weight.
    sigma : array broadcastable to (N, M)
        Standard deviation of a log rate.
    """

    sigma: Any
    linear_gaussian: ClassVar[bool] = True

    def cell_log_prob(self, eta: Array, at: Any = ALL) -> Array:
        # The logarithm is taken before broadcasting, once an age and not once a cell.
        constant = self._cells(jnp.log(self.sigma) + 0.5 * jnp.log(2 * jnp.pi), at)
        residual = (self._cells(self.counts.log_rate, at) - eta) * self._cells(1 / self.sigma, at)
        return -0.5 * residual**2 - constant

    def pointwise(self, path: Array) -> Array:
        log_events = self.counts.log_rate + jnp.log(self.counts.exposure)
        return super().pointwise(path) - self.weight * log_events

    def deviance(self, path: Array) -> Array:
        return self.weight * (self.counts.log_rate - self.predictor(path)) ** 2

    def site(self, path: Array) -> tuple[dist.Distribution, Array]:
        return dist.Normal(self.predictor(path), self.sigma), self.counts.log_rate

    def spread(self) -> Any:
        return self.sigma

    @staticmethod
    def draw(
        rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        return exposure * rate * np.exp(spread * rng.standard_normal(rate.shape))
