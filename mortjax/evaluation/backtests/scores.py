"""Scores of a forecast that is given as draws. All but coverage are losses: lower is better."""

import numpy as np
from numpy.typing import ArrayLike

SCORES = ("mae", "mse", "coverage", "interval_score", "crps", "log_score")


def score_draws(
    draws: np.ndarray, observed: np.ndarray, level: float = 0.95, resolution: ArrayLike = 0.0
) -> dict[str, np.ndarray]:
    """Each of `SCORES` for each observation; NaN where that is missing.

    Parameters
    ----------
    draws
        ``(draw, ...)`` from the predictive distribution.
    observed
        ``(...)`` outcomes.
    level
        The probability of the central interval, whose ends are inside it.
    resolution
        The spacing of the values that an outcome can take, if it is a count or is made from one.
    """
    ordered = np.moveaxis(draws, 0, -1).copy()
    ordered.sort(axis=-1)
    count, miss = ordered.shape[-1], 1 - level
    lower, median, upper = (_quantile(ordered, p) for p in (miss / 2, 0.5, 1 - miss / 2))
    outside = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    # Half the mean distance between two distinct draws, so that the CRPS is unbiased for any number of them.
    spread = ordered @ (2 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    scores = (
        np.abs(median - observed),
        (ordered.mean(axis=-1) - observed) ** 2,
        np.where(np.isnan(outside), np.nan, outside == 0),
        upper - lower + 2 / miss * outside,
        np.abs(ordered - observed[..., None]).mean(axis=-1) - spread,
        -_log_density(ordered, observed, np.asarray(resolution)),
    )
    return dict(zip(SCORES, scores, strict=True))


def _quantile(ordered: np.ndarray, probability: float) -> np.ndarray:
    position = probability * (ordered.shape[-1] - 1)
    below, above = ordered[..., int(position)], ordered[..., int(np.ceil(position))]
    return below + (position % 1) * (above - below)


def _log_density(ordered: np.ndarray, observed: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """A kernel estimate, mixed with a little of the normal law with the draws' mean and variance.

    Alone, the kernels would fall off far too fast beyond the outermost draw, where a poor forecast's outcomes
    lie. The draws are shrunk to their mean so that the kernels add no variance.
    """
    count = ordered.shape[-1]
    mean, deviation = ordered.mean(axis=-1), ordered.std(axis=-1)
    narrowest = resolution / np.sqrt(2 * np.pi)  # a certain outcome then has probability one
    ratio, tail = min(1.06 * count**-0.2, 1), count**-0.5
    width, whole = np.maximum(ratio * deviation, narrowest), np.maximum(deviation, narrowest)
    centres = np.sqrt(1 - ratio**2) * (ordered - mean[..., None])
    error = observed - mean
    with np.errstate(divide="ignore", invalid="ignore"):
        kernels = np.exp(-0.5 * ((error[..., None] - centres) / width[..., None]) ** 2).mean(axis=-1)
        parts = np.log((1 - tail) * kernels / width), np.log(tail / whole) - 0.5 * (error / whole) ** 2
        return np.logaddexp(*parts) - 0.5 * np.log(2 * np.pi)
