"""Linear-Gaussian dynamics of a latent path.

Shapes: ``N`` steps, ``d`` states, of which the first ``r`` receive noise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mortjax.statespace.linalg import invert_lower, log_diagonal, matmul, matvec
from mortjax.statespace.recursions import lagged, recurse


class Steps(NamedTuple):
    """Dynamics laid out step by step: ``x[n] = transition[n] x[n-1] + intercept[n] + scale[n] e[n]``.

    The ``e[n]`` are standard normal. A series starts where the transition is zero, so the initial
    distribution is a step like any other, and independent series can follow one another.
    """

    transition: Array  # (N, d, d)
    intercept: Array  # (N, d)
    scale: Array  # (N, d, d), lower triangular, with zero rows for states that get no noise

    def log_prob(self, previous: Array, state: Array) -> Array:
        """Log density of the noisy part of ``state`` given ``previous``, both ``(..., d)``."""
        noisy = jnp.diagonal(self.scale, axis1=-2, axis2=-1) != 0
        scale = self.scale + jnp.eye(noisy.shape[-1]) * ~noisy[..., None]
        residual = jnp.where(noisy, state - matvec(self.transition, previous) - self.intercept, 0.0)
        squares = (matvec(invert_lower(scale), residual) ** 2).sum(-1)
        return -0.5 * (squares + noisy.sum(-1) * jnp.log(2 * jnp.pi)) - log_diagonal(scale)

    def path_log_prob(self, path: Array) -> Array:
        """Log density ``(N,)`` of each step of ``path (N, d)``."""
        return self.log_prob(lagged(path), path)

    def innovations(self, path: Array, unknown: ArrayLike = 0.0) -> Array:
        """The noise ``(N, d)`` that drives ``path``, and ``unknown`` for the states that get none."""
        noisy = jnp.diagonal(self.scale, axis1=-2, axis2=-1) != 0
        residual = path - matvec(self.transition, lagged(path)) - self.intercept
        scale = self.scale + jnp.eye(path.shape[1]) * ~noisy[..., None]
        return jnp.where(noisy, matvec(invert_lower(scale), residual), unknown)

    def simulate(self, noise: Array, given: Array | None = None, known: ArrayLike = False) -> Array:
        """The path ``(N, d)`` driven by ``noise (N, d)``, held at ``given`` on the ``known (N,)`` steps."""
        # For many states, XLA would lay out matvec's product in full for every path that shares these steps.
        shocks = self.intercept + matmul(self.scale, noise[..., None])[..., 0]
        if given is None:
            return recurse(self.transition, shocks)
        known = jnp.broadcast_to(known, len(shocks))[:, None]
        return recurse(jnp.where(known[..., None], 0.0, self.transition), jnp.where(known, given, shocks))


@dataclass(frozen=True)
class Dynamics:
    """A vector autoregression of order one.

    ``x[0] ~ N(initial_mean, initial_scale initial_scale')``, and then
    ``x[t] = transition x[t-1] + intercept + noise_scale e[t]`` with standard normal ``e[t]``.

    Parameters
    ----------
    initial_mean : array (d,) or (series, d)
        With a leading axis the path is several independent series, observed one after another.
    initial_scale : array (d, d)
        Lower Cholesky factor of the first state's covariance.
    transition : array (d, d)
    intercept : array (d,)
    noise_scale : array (r, r)
        Lower Cholesky factor of the innovations' covariance. With ``r < d`` only the first ``r`` states
        get noise; the others must follow from the previous state without parameters, as lags do.

    Notes
    -----
    The last three may carry leading axes that broadcast to ``([series], steps)``. Their first step is unused.
    """

    initial_mean: Any
    initial_scale: Any
    transition: Any
    intercept: Any
    noise_scale: Any

    @property
    def series(self) -> int:
        """The number of independent series."""
        return int(np.prod(jnp.shape(self.initial_mean)[:-1]))

    @property
    def full_rank(self) -> bool:
        """Whether every state gets noise."""
        return jnp.shape(self.noise_scale)[-1] == jnp.shape(self.initial_mean)[-1]

    def steps(self, count: int) -> Steps:
        """Lay out ``count`` steps in all, shared equally between the series."""
        d = jnp.shape(self.initial_mean)[-1]
        lead = (self.series, count // self.series)
        first = np.arange(lead[1]) == 0
        noise = jnp.asarray(self.noise_scale, float)
        if noise.ndim < 2 or not noise.shape[-2] == noise.shape[-1] <= d:
            raise ValueError(
                f"The noise_scale of Dynamics has the shape {noise.shape}, and must be a square matrix for at most "
                f"its {d} state(s). For independent noise, pass jnp.diag(values)."
            )
        noise = jnp.pad(noise, [(0, 0)] * (noise.ndim - 2) + [(0, d - noise.shape[-1])] * 2)

        def lay_out(initial: Any, later: Any, tail: tuple[int, ...]) -> Array:
            initial = jnp.broadcast_to(jnp.asarray(initial, float), (lead[0], *tail))[:, None]
            chosen = jnp.where(first.reshape(-1, *[1] * len(tail)), initial, later)
            return jnp.broadcast_to(chosen, lead + tail).reshape(count, *tail)

        return Steps(
            lay_out(0.0, self.transition, (d, d)),
            lay_out(self.initial_mean, self.intercept, (d,)),
            lay_out(self.initial_scale, noise, (d, d)),
        )


def random_walk(drift: Any, sigma: Any, initial_mean: Any = 0.0, initial_sigma: Any = 1.0) -> Dynamics:
    """Independent random walks with drift.

    Parameters
    ----------
    drift, sigma : float or array (d,)
        Mean and standard deviation of one step. With the shape ``(years, d)`` they vary by year.
    initial_mean, initial_sigma : float or array (d,)
        Mean and standard deviation of the first state.
    """
    arrays = [jnp.atleast_1d(value) for value in (drift, sigma, initial_mean, initial_sigma)]
    (d,) = np.broadcast_shapes(*(array.shape[-1:] for array in arrays))
    drift, sigma, mean, spread = (jnp.broadcast_to(array, (*array.shape[:-1], d)) for array in arrays)
    return Dynamics(mean, jnp.diag(spread), jnp.eye(d), drift, sigma[..., None] * jnp.eye(d))
