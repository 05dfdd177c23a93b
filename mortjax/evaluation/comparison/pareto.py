"""Pareto-smoothed importance sampling, by whichever ArviZ is installed."""

import numpy as np

from mortjax.results.groups import arviz

#: Above this Pareto shape, an importance-sampling estimate is unreliable (Vehtari and others, 2024).
MOST_K = 0.7
#: The tail is a fifth of the draws, and its fit needs five.
FEWEST_DRAWS = 25


def smooth_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """The smoothed ``log_ratios (draw,)``, on their own scale, and the Pareto shape k of their tail."""
    finite = np.isfinite(log_ratios)
    if finite.sum() < max(FEWEST_DRAWS, len(log_ratios) / 2):
        return np.where(finite, log_ratios, -np.inf), np.inf
    ratios = np.where(finite, log_ratios, log_ratios[finite].min() - 100)
    if ratios.max() - np.quantile(ratios, 0.8) < 1e-6:  # a flat tail has no shape to fit
        return ratios, 0.0
    with np.errstate(all="ignore"):
        if arviz().__version__.startswith("0."):
            smoothed, k = arviz().psislw(ratios)
        else:
            from arviz_stats.base import array_stats

            smoothed, k = array_stats.psislw(-ratios)
    # ArviZ normalises the weights. Smoothing leaves the median as it was, which gives back their scale.
    middle = np.argsort(ratios)[len(ratios) // 2]
    return smoothed + (ratios[middle] - smoothed[middle]), float(np.nan_to_num(k, nan=np.inf, posinf=np.inf))
