"""Draws around a point estimate, which carry its sampling error into forecasts."""

from collections.abc import Callable

import numpy as np

# Along a direction whose standard error is below this, in unconstrained units, a quadratic is trusted.
_SURELY_QUADRATIC = 0.2


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of covariances ``(..., size, size)``, which may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    return (directions * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ directions.mT


def matched_normals(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Normal draws ``(count, size)`` in opposite pairs, with an exact covariance where there are enough."""
    half = rng.standard_normal((count // 2, size))
    if size < len(half):
        half = np.linalg.qr(half)[0] * np.sqrt(len(half))
    return np.stack([half, -half], axis=1).reshape(2 * len(half), size)


def screened_draws(
    rng: np.random.Generator,
    count: int,
    height: Callable[[np.ndarray], float] | None,
    top: np.ndarray,
    axes: np.ndarray,
) -> np.ndarray:
    """Draws ``(count, size)`` from the normal at ``top`` with principal ``axes (size, size)``, in columns.

    Near a boundary, such as a variance of zero, the curvature can promise room that the likelihood does
    not give. So each long axis is shortened, on each side apart, until ``height`` bears it out.
    """
    normals = matched_normals(rng, count, len(top))
    if height is None:
        return top + normals @ axes.T
    peak = height(top)
    for column in np.flatnonzero(np.linalg.norm(axes, axis=0) > _SURELY_QUADRATIC):
        for side in (-1, 1):
            reach = 1.0
            # Two standard errors should cost a log-likelihood of two.
            while reach > 1e-9 and not height(top + side * 2 * reach * axes[:, column]) > peak - 4:
                reach *= 0.7
            if reach < 1:
                here = side * normals[:, column] > 0
                normals[here, column] = reach * np.clip(normals[here, column], -2, 2)
    return top + normals @ axes.T
