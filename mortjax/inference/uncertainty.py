"""Draws around a point estimate, which carry its sampling error into forecasts."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

# Along a direction whose standard error is below this, in unconstrained units, a quadratic is trusted.
_SURELY_QUADRATIC = 0.2
# Along one whose standard error is above this, the likelihood is as good as flat.
_FLAT = 100.0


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
    not give. So each long axis is shortened, on each side apart, until ``height`` bears it out. Moves that
    are harmless alone can then be absurd together, so each draw is put to ``height`` too.
    """
    normals = matched_normals(rng, count, len(top))
    if height is None:
        return top + normals @ axes.T
    peak, doubtful = height(top), np.zeros(len(top), bool)
    for column in np.flatnonzero(np.linalg.norm(axes, axis=0) > _SURELY_QUADRATIC):
        for side in (-1, 1):
            reach = 1.0
            # Two standard errors should cost a log-likelihood of two.
            while reach > 1e-9 and not height(top + side * 2 * reach * axes[:, column]) > peak - 4:
                reach *= 0.7
            if reach < 1:
                here = side * normals[:, column] > 0
                normals[here, column] = reach * np.clip(normals[here, column], -2, 2)
                doubtful[column] = True
    if doubtful.any():
        # Twice the fall of a true normal draw is chi-squared, and passes this once in a thousand.
        floor = peak - chdtri(len(top), 1e-3) / 2
        doubtful |= np.linalg.norm(axes, axis=0) > _FLAT
        for row in normals:
            row[:] = _pulled_in(row, doubtful, lambda z: height(top + axes @ z) > floor)
    return top + normals @ axes.T


def _pulled_in(draw: np.ndarray, doubtful: np.ndarray, is_likely: Callable[[np.ndarray], bool]) -> np.ndarray:
    """The longest form of ``draw`` that is likely. Its ``doubtful`` coordinates give way before the others."""
    for share in (1.0, 0.3):
        if is_likely(shorter := np.where(doubtful, share * draw, draw)):
            return shorter
    for share in 0.7 ** np.arange(12):
        if is_likely(shorter := np.where(doubtful, 0.0, share * draw)):
            return shorter
    return np.zeros_like(draw)
