"""Bridge sampling (Meng and Wong, 1996): the integral of a density, from draws of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import expit

#: With a larger error than this, the draws and the proposal hardly overlap, and the error itself is a guess.
MOST_ERROR = 0.5
#: The draws are split in four, and each part must give variances.
FEWEST_DRAWS_A_CHAIN = 20


class Integral(NamedTuple):
    """A logarithm, and its Monte Carlo standard error."""

    value: float
    se: float


def error_of_mean(series: np.ndarray) -> float:
    """The standard error of the mean of Markov chains ``(chain, draw)``."""
    if not np.ptp(series):
        return 0.0
    size = float(effective_sample_size(series))
    return float(series.std() / np.sqrt(size if 0 < size < series.size else series.size))


def bridge_sampling(
    draws: np.ndarray,
    heights: np.ndarray,
    log_density: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> Integral:
    """The log of the integral of ``exp(log_density)``.

    ``draws (chain, draw, size)`` are from that density, and ``heights (chain, draw)`` are its logs there. The first
    half of each chain shapes a normal proposal, and the second half is bridged to it. The error is that of
    Frühwirth-Schnatter (2004).
    """
    half, size = draws.shape[1] // 2, draws.shape[2]
    mean, root = _normal(draws[:, :half])
    constant = np.log(np.diag(root)).sum() + 0.5 * size * np.log(2 * np.pi)
    kept = solve_triangular(root, (draws[:, half:].reshape(-1, size) - mean).T, lower=True).T
    fresh = rng.standard_normal((2 * len(kept), size))
    # Each is the log ratio of the density to the proposal's.
    own = heights[:, half:].ravel() + 0.5 * (kept**2).sum(1) + constant
    proposed = log_density(mean + fresh @ root.T) + 0.5 * (fresh**2).sum(1) + constant
    odds = np.log(len(own) / len(proposed))

    def shares(value: float) -> tuple[np.ndarray, np.ndarray]:
        """The probability that each draw came from the other sample, were this the log integral."""
        return expit(value - own - odds), expit(proposed + odds - value)

    finite = np.concatenate([own, proposed])[np.isfinite(np.concatenate([own, proposed]))]
    if not (np.isfinite(own).all() and np.isfinite(proposed).any()):
        return Integral(float(np.median(finite)), np.inf)
    value = brentq(
        lambda v: np.subtract(*map(np.sum, shares(v))), finite.min() - 50, finite.max() + 50, maxiter=1000
    )
    of_own, of_proposed = shares(value)
    if not (of_own.any() and of_proposed.any()):
        return Integral(value, np.inf)
    errors = (
        error_of_mean((of_own / of_own.mean()).reshape(len(draws), -1)),
        (of_proposed / of_proposed.mean()).std() / np.sqrt(len(proposed)),
    )
    return Integral(value, float(np.hypot(*errors)))


def _normal(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the Cholesky factor of a normal like ``draws (chain, draw, size)``, which are roughly white.

    A sample covariance of hundreds of coordinates is mostly noise. So one half of the draws gives the axes and
    the other the variances along them, which keeps only the structure that both show (Lam, 2016).
    """
    mean, sd = draws.mean((0, 1)), np.maximum(draws.std((0, 1)), 1e-3)
    halves = [part.reshape(-1, len(mean)) for part in np.array_split((draws - mean) / sd, 2, axis=1)]
    correlation = np.zeros((len(mean), len(mean)))
    for one, other in (halves, halves[::-1]):
        axes = np.linalg.eigh(one.T @ one)[1]
        correlation += (axes * np.maximum(((other @ axes) ** 2).mean(0), 1e-3)) @ axes.T / 2
    return mean, sd[:, None] * np.linalg.cholesky(correlation)
