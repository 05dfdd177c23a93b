"""Draws around a point estimate, which carry its sampling error into forecasts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtri

from mortjax.runtime.pure import xp

# Along a direction whose standard error is below this, in unconstrained units, a quadratic is trusted.
_SURELY_QUADRATIC = 0.2
# Along one whose standard error is above this, the likelihood is as good as flat.
_FLAT = 100.0


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of covariances ``(..., size, size)``, which may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    return (directions * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ directions.mT


def matched(half: Any) -> Any:
    """Normal draws ``(..., count, size)`` in pairs with their opposites, of exact covariance if there are enough."""
    *batch, count, size = half.shape
    if 0 < size < count:
        half = xp.linalg.qr(half)[0] * np.sqrt(count)
    return xp.stack([half, -half], axis=-2).reshape(*batch, 2 * count, size)


def screened_draws(
    normals: Any, follow: Callable[..., Any] | None, peak: Any, top: Any, axes: Any, each: bool = True
) -> Any:
    """Draws from the normal at ``top`` with principal ``axes (size, size)``, two for each row of ``normals``.

    Near a boundary, such as a variance of zero, the curvature can promise room that the likelihood does
    not give. So each long axis is shortened, on each side apart, until the likelihood bears it out. Moves that
    are harmless alone can then be absurd together, so ``each`` draw may be put to it too.
    ``follow`` is ``Optimum.follow``, and ``peak`` its value at the top.
    """
    lengths = xp.linalg.norm(axes, axis=0)
    # By the symmetric root, since rounding alone decides the axes' signs, and those of equal length.
    normals = matched(normals) @ (axes / lengths)
    if follow is None or not len(top):
        return top + normals @ axes.T
    # Two standard errors should cost a log-likelihood of two.
    long, sides = lengths > _SURELY_QUADRATIC, xp.concatenate([-axes.T, axes.T])
    below, above = xp.split(
        follow(top, 2 * sides, only=xp.tile(long, 2), floor=peak - 4, tries=58).lengths, 2
    )
    reach = xp.where(long, xp.where(normals < 0, below, above), 1)
    normals, shortened = xp.where(reach < 1, reach * xp.clip(normals, -2, 2), normals), (reach < 1).any(0)
    if not each:
        return top + normals @ axes.T
    doubtful, screened = (lengths > _FLAT) | shortened, shortened.any()
    firm, loose = (normals * ~doubtful) @ axes.T, (normals * doubtful) @ axes.T
    # Twice the fall of a true normal draw is chi-squared, and passes this once in a thousand.
    floor = peak - chdtri(len(top), 1e-3) / 2
    # The doubtful part of a draw gives way before the rest.
    kept = xp.where(
        screened, follow(top + firm, loose, only=screened, floor=floor, shrink=0.3, tries=2).lengths, 1
    )
    held = xp.where(kept == 0, follow(top, firm, only=kept == 0, floor=floor, tries=12).lengths, 1)
    return top + held[:, None] * firm + kept[:, None] * loose
