"""Draws around a point estimate, which carry its sampling error into forecasts."""

from collections.abc import Callable
from typing import Any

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


def matched(half: np.ndarray) -> np.ndarray:
    """Normal draws ``(..., count, size)`` in pairs with their opposites, of exact covariance if there are enough."""
    *batch, count, size = half.shape
    if size < count:
        half = np.linalg.qr(half)[0] * np.sqrt(count)
    return np.stack([half, -half], axis=-2).reshape(*batch, 2 * count, size)


def screened_draws(
    rng: np.random.Generator,
    count: int,
    follow: Callable[..., Any] | None,
    top: np.ndarray,
    axes: np.ndarray,
    each: bool = True,
) -> np.ndarray:
    """Draws ``(count, size)`` from the normal at ``top`` with principal ``axes (size, size)``, in columns.

    Near a boundary, such as a variance of zero, the curvature can promise room that the likelihood does
    not give. So each long axis is shortened, on each side apart, until the likelihood bears it out. Moves that
    are harmless alone can then be absurd together, so ``each`` draw may be put to it too.
    ``follow`` is ``Optimum.follow``.
    """
    normals, lengths = matched(rng.standard_normal((count // 2, len(top)))), np.linalg.norm(axes, axis=0)
    long = np.flatnonzero(lengths > _SURELY_QUADRATIC)
    if follow is None or not len(long):
        return top + normals @ axes.T
    # Two standard errors should cost a log-likelihood of two.
    peak, sides = follow(top, 0 * top[None]).values[0], np.concatenate([-axes.T[long], axes.T[long]])
    below, above = np.split(follow(top, 2 * sides, floor=peak - 4, tries=58).lengths, 2)
    reach = np.where(normals[:, long] < 0, below, above)
    normals[:, long] = np.where(reach < 1, reach * np.clip(normals[:, long], -2, 2), normals[:, long])
    if (reach == 1).all() or not each:
        return top + normals @ axes.T
    doubtful = lengths > _FLAT
    doubtful[long] |= (reach < 1).any(0)
    firm, loose = (normals * ~doubtful) @ axes.T, (normals * doubtful) @ axes.T
    # Twice the fall of a true normal draw is chi-squared, and passes this once in a thousand.
    floor = peak - chdtri(len(top), 1e-3) / 2
    # The doubtful part of a draw gives way before the rest.
    kept = follow(top + firm, loose, floor=floor, shrink=0.3, tries=2).lengths
    if (failed := kept == 0).any():
        firm[failed] *= follow(top, firm[failed], floor=floor, tries=12).lengths[:, None]
    return top + firm + kept[:, None] * loose
