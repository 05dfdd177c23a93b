"""Distributions of the age at death from their moments, by Newton's method on the dual of greatest entropy."""

from dataclasses import dataclass
from math import comb
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.runtime.compile import compiled_lightly
from mortjax.statespace.linalg import inverse_cholesky, matvec


@dataclass(frozen=True)
class Lifespans:
    """Groups of ages at death with these ``widths``, on a scale from -1 to 1, and so many of their moments.

    The moments are the mean (from the first age, as a share of the span), the variance, and then the standardised
    ones from the skewness on.
    """

    widths: tuple[float, ...]
    count: int

    @property
    def ages(self) -> np.ndarray:
        """The middle of each group."""
        return 2 * (np.cumsum(self.widths) - np.divide(self.widths, 2)) / sum(self.widths) - 1

    def moments(self, shares: np.ndarray) -> np.ndarray:
        """Those ``(..., count)`` of distributions ``(..., group)``."""
        mean = shares @ self.ages
        powers = (self.ages - mean[..., None])[..., None] ** np.arange(2, self.count + 1)
        central = (shares[..., None] * powers).sum(-2)
        scaled = central[..., 1:] / central[..., :1] ** (np.arange(3, self.count + 1) / 2)
        return np.concatenate([(mean[..., None] + 1) / 2, central[..., :1], scaled], -1)

    def _powers(self, moments: Array) -> Array:
        """The expected powers of the age, from 0 to ``count``."""
        mean, sd = 2 * moments[0] - 1, jnp.sqrt(moments[1])
        standard: list[Any] = [1.0, 0.0, 1.0, *(moments[i] for i in range(2, self.count))]
        return jnp.array(
            [
                sum(comb(k, j) * standard[j] * sd**j * mean ** (k - j) for j in range(k + 1))
                for k in range(self.count + 1)
            ]
        )

    @property
    def _change(self) -> np.ndarray:
        """From powers to polynomials that are orthonormal over the groups, which keep the equations well scaled."""
        root = np.sqrt(np.divide(self.widths, sum(self.widths)))[:, None]
        return np.linalg.inv(np.linalg.qr(root * self.ages[:, None] ** np.arange(self.count + 1))[1])[:, 1:]

    @property
    def _basis(self) -> np.ndarray:
        return self.ages[:, None] ** np.arange(self.count + 1) @ self._change

    def log_shares(self, multipliers: Array) -> Array:
        """The log of the distribution ``(..., group)`` with these Lagrange multipliers, less a constant."""
        return multipliers @ self._basis.T + np.log(self.widths)

    def solve(self, moments: Array, anchor: Array, ridge: float, steps: int) -> Array:
        """The multipliers for these ``moments``. A ``ridge`` holds them near ``anchor`` if no distribution has them."""
        target, basis = self._powers(moments) @ self._change, self._basis

        def dual(multipliers: Array) -> Array:
            penalty = ridge * ((multipliers - anchor) ** 2).sum(-1) / 2
            return jax.nn.logsumexp(self.log_shares(multipliers), -1) - multipliers @ target + penalty

        def newton(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            multipliers, _, done = state
            shares = jax.nn.softmax(self.log_shares(multipliers))
            mean = shares @ basis
            root = inverse_cholesky((shares * (basis - mean).T) @ (basis - mean) + ridge * np.eye(self.count))
            slope = matvec(root, mean - target + ridge * (multipliers - anchor))
            # Far from the answer a full step can overshoot, so the best of a few is taken.
            trials = multipliers - np.array([[1.0], [0.25], [0.02]]) * matvec(root.mT, slope)
            left = (slope**2).sum()
            return trials[jnp.where(left < 1e-5, 0, dual(trials).argmin())], left, done + 1

        start = anchor, jnp.array(jnp.inf, float), 0
        return jax.lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < steps), newton, start)[0]


@compiled_lightly
def multipliers_of(moments: Array, *, lifespans: Lifespans) -> Array:
    """The multipliers ``(year, count)`` of the moments of real distributions, which need next to no ridge."""
    return jax.vmap(lambda row: lifespans.solve(row, jnp.zeros_like(row), 1e-12, 200))(moments)
