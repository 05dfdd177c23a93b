"""Sufficient statistics of a path, and the least squares that turn them into its dynamics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mortjax.runtime.pure import xp


class Moments(NamedTuple):
    """The mean over steps and draws of ``z z'``, for ``z = (x[t], x[t-1], 1)``: ``(2 d + 1, 2 d + 1)``."""

    products: np.ndarray

    @classmethod
    def of(cls, paths: np.ndarray, weight: np.ndarray | None = None) -> "Moments":
        """The moments of ``paths (..., N, d)``, whose steps may have a ``weight (N - 1,)``."""
        z = xp.concatenate([paths[..., 1:, :], paths[..., :-1, :], xp.ones_like(paths[..., 1:, :1])], axis=-1)
        if weight is not None:
            z = (z * np.sqrt(weight)[:, None])[..., weight > 0, :]
        z = z.reshape(-1, z.shape[-1]).astype(float)
        return cls(z.T @ z / len(z))

    def regress(
        self,
        states: Sequence[int],
        lags: Sequence[int] = (),
        offsets: Sequence[int] = (),
        intercept: bool = True,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit ``x[t, states] - x[t-1, offsets] = coefficients x[t-1, lags] + constant + noise``.

        Returns the coefficients, the constant (zero without ``intercept``) and the noise's covariance.
        """
        d = len(self.products) // 2
        pick = np.eye(2 * d + 1)
        response = pick[list(states)] - (pick[d:][list(offsets)] if len(offsets) else 0.0)
        design = pick[d:][[*lags, *([d] if intercept else [])]]
        solution = response @ self.products @ design.T @ xp.linalg.pinv(design @ self.products @ design.T)
        residual = response - solution @ design
        constant = solution[:, -1] if intercept else np.zeros(len(response))
        return solution[:, : len(lags)], constant, residual @ self.products @ residual.T
