"""Refine a whitening from the warm-up draws of all chains together."""

from typing import Any, NamedTuple

import numpy as np

from mortjax.inference.optimise.whitening import Whitening
from mortjax.runtime.pure import xp


def windows(chunks: int) -> list[int]:
    """The warm-up chunks after which the whitening is refined. The last quarter only tunes the step size."""
    return sorted({int(share * chunks) - 1 for share in (0.2, 0.4, 0.75)}) if chunks >= 5 else []


class Sums(NamedTuple):
    """Running sums over vectors, with all products among the first ``n`` elements."""

    rows: Any
    total: Any  # (size,)
    squares: Any  # (size,)
    products: Any  # (n, n)

    @classmethod
    def empty(cls, size: int, n: int) -> "Sums":
        return cls(np.zeros(()), np.zeros(size), np.zeros(size), np.zeros((n, n)))

    def plus(self, vectors: Any) -> "Sums":
        new = vectors.reshape(-1, vectors.shape[-1]).astype(float)
        lead = new[:, : len(self.products)]
        return Sums(
            self.rows + len(new),
            self.total + new.sum(0),
            self.squares + (new**2).sum(0),
            self.products + lead.T @ lead,
        )

    def moments(self, shrink: Any) -> tuple[Any, Any, Any]:
        """The mean, the variances and the leading covariance, the last two drawn towards one by ``shrink``."""
        mean, n = self.total / self.rows, len(self.products)
        covariance = self.products / self.rows - xp.outer(mean[:n], mean[:n]) + shrink * np.eye(n)
        return mean, (self.squares / self.rows - mean**2 + shrink) / (1 + shrink), covariance / (1 + shrink)


def _power(matrix: Any, exponent: float) -> Any:
    heights, axes = xp.linalg.eigh(matrix)
    return (axes * xp.maximum(heights, 1e-12) ** exponent) @ axes.T


def from_gradients(positions: Sums, gradients: Sums) -> Whitening:
    """The map from better coordinates to the present ones, by draws and their gradients.

    Its covariance is the geometric mean of the draws' and the inverse of the gradients' (Seyboldt, Carlson
    and Carpenter). For a Gaussian that is exact in every direction the draws span, however few they are.
    """
    n = len(positions.products)
    shrink = 0.01 + 0.1 * n / positions.rows
    mean, variances, covariance = positions.moments(shrink)
    _, slopes, precision = gradients.moments(shrink)
    half, inverse_half = _power(precision, 0.5), _power(precision, -0.5)
    root = _power(inverse_half @ _power(half @ covariance @ half, 0.5) @ inverse_half, 0.5)
    return Whitening(
        mean, np.eye(len(mean), n) @ root, (variances / slopes) ** 0.25 * (np.arange(len(mean)) >= n)
    )


def from_draws(positions: Sums) -> Whitening:
    """The same by draws alone, which need to outnumber the dimensions before they count for much."""
    mean, _, covariance = positions.moments(10 * len(positions.products) / positions.rows)
    return Whitening(mean, _power(covariance, 0.5), np.zeros(len(mean)))


def compose(outer: Whitening, inner: Whitening) -> Whitening:
    """The map ``outer(inner(w))``, for an ``inner`` that does not mix its first ``n`` elements with the rest."""
    return Whitening(
        outer(inner.centre),
        outer.dense @ inner.dense[: outer.dense.shape[1]],
        outer.diagonal * inner.diagonal,
    )


def invert(inner: Whitening, points: Any) -> Any:
    """The coordinates ``(..., size)`` that such a map takes to ``points``."""
    n, gap = inner.dense.shape[1], points - inner.centre
    return xp.concatenate(
        [xp.linalg.solve(inner.dense[:n], gap[..., :n].T).T, gap[..., n:] / inner.diagonal[n:]], axis=-1
    )
