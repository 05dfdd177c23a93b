"""Time series for period effects: each is a prior in a program, and has a least-squares fit."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg

from mortjax.modelling.checks import check_choice
from mortjax.modelling.default_priors import DRIFT_SD, SHOCK_MEAN
from mortjax.modelling.model import Options, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.priors import Restricted
from mortjax.statespace.weights import measured_steps, step_weights


class Series(NamedTuple):
    """A group of m period effects that move together, through d states.

    Effects that sum to zero have one state fewer, so no path can leave the constraint.
    """

    size: int
    contrast: bool
    suffix: str  # ends the names of its parameters
    axis: str  # the dimension along which the effects differ

    @property
    def basis(self) -> np.ndarray:
        """Orthonormal columns (m, d) that carry states to effects."""
        return scipy.linalg.helmert(self.size).T if self.contrast else np.eye(self.size)

    @property
    def states(self) -> int:
        """d, the number of states."""
        return self.size - self.contrast

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a parameter with one value for each effect."""
        return (self.size,) if self.size > 1 else ()

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of such a parameter."""
        return (self.axis,) if self.size > 1 else ()

    def name(self, parameter: str, in_states: bool = False) -> str:
        """The name of a site. One that is sampled for the states of contrasts is not itself reported."""
        return parameter + self.suffix + (RAW if in_states and self.contrast else "")


class Fitted(NamedTuple):
    """A least-squares fit; arrays keep the batch axes of the effects."""

    values: Values
    covariance: Values  # of the drift


@dataclass(frozen=True)
class PeriodDynamics(Options):
    """``kappa[t] = transition kappa[t-1] + drift + noise``, with noise correlated across the effects."""

    def sample(self, series: Series, unit: Any, step: int = 1) -> tuple[Any, Any, Any]:
        """Declare the parameters, and return the states' transition, intercept and noise factor.

        ``unit`` (m,) is the change in each effect that moves a typical log rate by one, and a period
        is ``step`` years long.
        """
        return self._transition(series), self._drift(series, unit, step), _sample_noise(series, unit, step)

    def fit(self, series: Series, kappa: np.ndarray, seen: np.ndarray) -> Fitted:
        """Estimate the parameters from effects (..., m, T), whose years have the weights ``seen`` (m, T)."""
        raise NotImplementedError

    def dims(self, series: Series) -> dict[str, tuple[str, ...]]:
        """The dimensions of the reported parameters."""
        return {series.name("sigma_kappa"): series.dims, series.name("correlation"): _square(series)}

    def cautions(self, series: Series, draws: Values) -> list[str]:
        """What a user should know about the fitted parameters."""
        return []

    def _transition(self, series: Series) -> Any:
        return np.eye(series.states)

    def _drift(self, series: Series, unit: Any, step: int) -> Any:
        prior = _drift_prior(unit.reshape(series.shape), step)
        if series.contrast:
            prior = Restricted(prior, np.zeros(series.size), series.basis)
        else:
            prior = prior.to_event(len(series.shape))
        return jnp.atleast_1d(numpyro.sample(series.name("drift"), prior)) @ series.basis


@dataclass(frozen=True)
class RandomWalk(PeriodDynamics):
    """A multivariate random walk for period effects.

    Parameters
    ----------
    drift : {"own", "common", "none"}
        Whether each effect has its own drift, all have the same, or there is none. Effects that sum to
        zero can have no common drift but zero.
    """

    drift: Literal["own", "common", "none"] = "own"

    def __post_init__(self) -> None:
        check_choice("drift", self.drift, ("own", "common", "none"))

    def _kind(self, series: Series) -> str:
        return "none" if self.drift == "common" and series.contrast else self.drift

    def _drift(self, series: Series, unit: Any, step: int) -> Any:
        if self._kind(series) == "own":
            return super()._drift(series, unit, step)
        if self._kind(series) == "none":
            return np.zeros(series.states)
        prior = _drift_prior(unit.mean(), step)
        return jnp.full(series.states, numpyro.sample(series.name("drift"), prior))

    def dims(self, series: Series) -> dict[str, tuple[str, ...]]:
        return super().dims(series) | {series.name("drift"): series.dims if self.drift == "own" else ()}

    def fit(self, series: Series, kappa: np.ndarray, seen: np.ndarray) -> Fitted:
        kind, steps = self._kind(series), np.diff(kappa)
        # Gaps were bridged by straight lines, so they add to the drift's span.
        years = np.tile(seen.max(0), (series.size, 1)) if series.contrast else seen
        weight = drift_steps(years)
        average = {"own": np.eye(series.size), "common": np.full((1, series.size), 1 / series.size)}.get(kind)
        drift = 0.0 if average is None else average @ np.average(steps, -1, weight + 0 * steps, keepdims=True)
        values, noise = _fit_noise(series, scaled_errors(steps - drift, seen, kind == "own"))
        if average is None:
            return Fitted(values, {})
        values[series.name("drift")] = np.reshape(
            drift, kappa.shape[:-2] + (series.shape if kind == "own" else ())
        )
        span = drift_steps(seen).sum(-1).min()
        return Fitted(values, {series.name("drift"): average @ noise @ average.T / span})


@dataclass(frozen=True)
class VAR(PeriodDynamics):
    """A vector autoregression of order one for period effects.

    Parameters
    ----------
    diagonal : bool
        Whether each effect depends only on its own past. The noise is correlated either way.
    intercept : bool
        Whether to estimate a constant, reported as ``drift``. Without one the effects revert to zero,
        which is their mean from the first to the last year with data.
    """

    diagonal: bool = False
    intercept: bool = False

    def __post_init__(self) -> None:
        check_choice("diagonal", self.diagonal, (False, True))
        check_choice("intercept", self.intercept, (False, True))

    def _transition(self, series: Series) -> Any:
        basis, d = series.basis, series.states
        if d == 1:  # one effect, or two that mirror each other
            slope = numpyro.sample(series.name("transition", in_states=True), dist.Uniform(-1.0, 1.0))
            if series.contrast:
                numpyro.deterministic(
                    series.name("transition"), slope * (np.ones(2) if self.diagonal else basis @ basis.T)
                )
            return slope.reshape(1, 1)
        if self.diagonal:
            prior = dist.Uniform(-1.0, 1.0).expand(series.shape).to_event(1)
            return (basis.T * numpyro.sample(series.name("transition"), prior)) @ basis
        shares = np.where(np.eye(d), 1.0, 1 / np.sqrt(d))
        prior = dist.Normal(0.6 * np.eye(d), 0.2 * shares)
        matrix = numpyro.sample(series.name("transition", in_states=True), prior.to_event(2))
        if series.contrast:
            numpyro.deterministic(series.name("transition"), basis @ matrix @ basis.T)
        return matrix

    def _drift(self, series: Series, unit: Any, step: int) -> Any:
        return super()._drift(series, unit, step) if self.intercept else np.zeros(series.states)

    def dims(self, series: Series) -> dict[str, tuple[str, ...]]:
        shape = () if series.size == 1 else series.dims if self.diagonal else _square(series)
        return super().dims(series) | {series.name("transition"): shape, series.name("drift"): series.dims}

    def is_estimable(self, series: Series, seen: np.ndarray) -> bool:
        """Whether least squares has steps to spare. If not, ``fit`` estimates the diagonal alone."""
        return (
            self.diagonal
            or series.states == 1
            or int(np.count_nonzero(measured_steps(seen))) > series.states + 2
        )

    def fit(self, series: Series, kappa: np.ndarray, seen: np.ndarray) -> Fitted:
        basis, used, sides = series.basis, _noise_steps(seen), (kappa[..., :-1], kappa[..., 1:])
        means = [np.average(side, -1, used, keepdims=True) * self.intercept for side in sides]
        before, after = (_weighted(side - mean, used) for side, mean in zip(sides, means, strict=True))
        if full := not self.diagonal and self.is_estimable(series, seen):
            gram, cross = before @ before.mT, after @ before.mT
            matrix = basis.T @ cross @ basis @ np.linalg.pinv(basis.T @ gram @ basis, hermitian=True)
        else:  # each effect is regressed on its own past; for contrasts the predictions are then centred
            slopes = (after * before).sum(-1) / np.maximum((before**2).sum(-1), 1e-300)
            matrix = (basis.T * slopes[..., None, :]) @ basis
        shrink = self._shrinkage(matrix)
        matrix, transition = shrink * matrix, shrink * (basis @ matrix @ basis.T)
        errors = sides[1] - means[1] - transition @ (sides[0] - means[0])
        spent = self.intercept + (series.states if full else 1)
        values, noise = _fit_noise(series, scaled_errors(errors, seen, spent))
        if series.states == 1:
            values[series.name("transition", in_states=True)] = matrix[..., 0, 0]
        elif self.diagonal:
            values[series.name("transition")] = shrink[..., 0] * slopes
        else:
            values[series.name("transition", in_states=True)] = matrix
        if not self.intercept:
            return Fitted(values, {})
        values[series.name("drift")] = (means[1] - transition @ means[0]).reshape(
            kappa.shape[:-2] + series.shape
        )
        return Fitted(values, {series.name("drift"): noise / used.sum()})

    def _shrinkage(self, matrix: np.ndarray) -> np.ndarray:
        """A factor (..., 1, 1) for the least-squares transition (..., d, d)."""
        return np.ones_like(matrix[..., :1, :1])

    def cautions(self, series: Series, draws: Values) -> list[str]:
        scalar = series.states == 1
        matrices = draws.get(series.name("transition", in_states=scalar or not self.diagonal))
        if matrices is None:
            return []
        if scalar:
            matrices = matrices.reshape(-1, 1, 1)
        elif self.diagonal:
            matrices = (series.basis.T * matrices[:, None, :]) @ series.basis
        radius = np.abs(np.linalg.eigvals(matrices)).max(-1)
        if (share := np.mean(radius >= 1)) <= 0.05:
            return []
        simpler = "RandomWalk(drift='none')" if self.diagonal or scalar else "VAR(diagonal=True)"
        extent = (
            f"its largest eigenvalue is {radius[0]:.3f}"
            if len(radius) == 1
            else f"in {share:.0%} of the draws"
        )
        return [
            f"The VAR of {series.name('kappa')} is not stationary ({extent}), so the forecast is not "
            f"coherent: these effects grow without bound. Fit more years, or try {simpler}."
        ]


@dataclass(frozen=True)
class StationaryVAR(VAR):
    """A VAR whose least-squares transition, if it is explosive, is scaled down until the effects revert."""

    def _shrinkage(self, matrix: np.ndarray) -> np.ndarray:
        radius = np.abs(np.linalg.eigvals(matrix)).max(-1)[..., None, None]
        return np.where(radius < 1, 1.0, 0.99 / np.maximum(radius, 1))


def _square(series: Series) -> tuple[str, ...]:
    return (series.axis, f"other_{series.axis}")


def _inside(seen: np.ndarray) -> np.ndarray:
    """The steps (m, T - 1) from each series' first year with data to its last."""
    return (seen.cumsum(-1) > 0)[:, :-1] & (seen[:, ::-1].cumsum(-1) > 0)[:, -2::-1]


def drift_steps(seen: np.ndarray) -> np.ndarray:
    """The weight (m, T - 1) of each step in a drift, for years with the weights ``seen`` (m, T)."""
    return step_weights(seen) * _inside(seen)


def _noise_steps(seen: np.ndarray) -> np.ndarray:
    return measured_steps(seen) * _inside(seen).any(0)


def scaled_errors(errors: np.ndarray, seen: np.ndarray, spent: int) -> np.ndarray:
    """From the errors (..., m, T - 1) of a fit of ``spent`` parameters, a factor (..., m, n) of their covariance.

    Bridged steps are used if few years are adjacent. The squares of a gap's then add up to one step's variance.
    """
    errors = _weighted(errors, _noise_steps(seen))
    count = np.minimum(errors.shape[-1], np.count_nonzero(seen, -1, keepdims=True) - 1)
    return errors / np.sqrt(np.maximum(count - spent, 1))


def _weighted(steps: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Those of ``steps`` (..., T - 1) that have weight, scaled to one variance."""
    return (steps * np.sqrt(weight))[..., weight > 0]


def _drift_prior(unit: Any, step: int) -> dist.Distribution:
    return dist.Normal(0.0, DRIFT_SD * step * unit)


def _sample_noise(series: Series, unit: Any, step: int) -> Any:
    """Declare the standard deviations and correlations of the noise, and return its Cholesky factor."""
    d = series.states
    shape = (d,) if series.size > 1 else ()
    unit = unit[:d].reshape(shape)
    # The exponential's tail leaves room for the shocks of wars.
    prior = dist.Exponential(1 / (SHOCK_MEAN * step**0.5 * unit)).to_event(len(shape))
    factor = numpyro.sample(series.name("sigma_kappa", in_states=True), prior).reshape(d, 1)
    if d > 1:
        factor = factor * numpyro.sample(series.name("correlation_cholesky") + RAW, dist.LKJCholesky(d, 2.0))
    spread = series.basis @ factor
    sigma = jnp.linalg.norm(spread, axis=1)
    if series.contrast:
        numpyro.deterministic(series.name("sigma_kappa"), sigma)
    if d > 1:
        spread = spread / jnp.where(sigma > 0, sigma, 1.0)[:, None]
        numpyro.deterministic(
            series.name("correlation"), jnp.where(np.eye(series.size), 1.0, spread @ spread.T)
        )
    return factor


def _fit_noise(series: Series, residuals: np.ndarray) -> tuple[Values, np.ndarray]:
    """The noise's sites and covariance (..., m, m) from `scaled_errors`.

    The factor comes from a QR decomposition, which a singular covariance does not trouble.
    """
    d = series.states
    rows = np.concatenate([residuals.mT @ series.basis, np.zeros((*residuals.shape[:-2], d, d))], axis=-2)
    factor = np.linalg.qr(rows).R.mT
    factor = factor * np.where(np.diagonal(factor, axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]
    sigma = np.linalg.norm(factor, axis=-1, keepdims=True)
    values = {
        series.name("sigma_kappa", in_states=True): sigma[..., 0] if series.size > 1 else sigma[..., 0, 0]
    }
    if d > 1:
        unit_rows = np.where(sigma > 0, factor / np.maximum(sigma, 1e-300), np.eye(d))
        values[series.name("correlation_cholesky") + RAW] = unit_rows
    return values, residuals @ residuals.mT
