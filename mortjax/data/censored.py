"""The expected value of counts that are known only to lie in a range, from the cells around them."""

import numpy as np
from scipy import sparse, special

# Prior standard deviations, of log rates. They are loose: they only bridge cells that say little.
_BEND_BY_AGE = 0.06  # the change in the slope over one year of age
_TREND_BY_AGE = 0.003  # the change in the yearly trend over one year of age
_TREND, _YEARLY_SHOCK, _LEVEL = 0.05, 0.1, 5.0


def within_range(mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log probability that Poisson counts lie in ``low`` to ``high``, and their mean and variance there."""
    counts = low[:, None] + np.arange((high - low).max(initial=0) + 1)
    terms = counts * np.log(mean)[:, None] - mean[:, None] - special.gammaln(counts + 1)
    terms = np.where(counts <= high[:, None], terms, -np.inf)
    top = terms.max(axis=1, keepdims=True)
    shares = np.exp(terms - top)
    total = shares.sum(axis=1)
    expected = (shares * counts).sum(axis=1) / total
    variance = (shares * (counts - expected[:, None]) ** 2).sum(axis=1) / total
    return top[:, 0] + np.log(total), expected, variance


def smooth_means(
    year: np.ndarray, age: np.ndarray, low: np.ndarray, high: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """Each cell's expected deaths, under a smooth surface fitted by the censored Poisson likelihood.

    The log rate is a smooth curve in age, plus a trend that changes smoothly with age, plus a shock for each
    year. All arguments are ``(cell,)``, and a count that is shown has ``low == high``.
    """
    design, precision = _surface(year, age)
    offset = np.log(exposure * ((low + high).sum() / 2 + 0.5) / exposure.sum())

    def evaluate(effects: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        mean = np.exp(np.clip(offset + design @ effects, -50, 50))
        log_probability, expected, variance = within_range(mean, low, high)
        return log_probability.sum() - effects @ precision @ effects / 2, mean, expected, variance

    effects = np.zeros(len(precision))
    height, mean, expected, variance = evaluate(effects)
    for _ in range(200):  # Newton's method with halved steps, on a concave objective
        gradient = design.T @ (expected - mean) - precision @ effects
        information = (design.T @ design.multiply(np.maximum(mean - variance, 0)[:, None])).toarray()
        step = np.linalg.solve(information + precision, gradient)
        if gradient @ step < 1e-6:
            break
        while (trial := evaluate(effects + step))[0] < height:
            step /= 2
        effects = effects + step
        height, mean, expected, variance = trial
    return mean


def _surface(year: np.ndarray, age: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The design matrix of levels, trends and shocks, and their prior precision."""
    ages, column = np.unique(age, return_inverse=True)
    years, row = np.unique(year, return_inverse=True)
    by_age, by_year = (sparse.eye_array(len(x), format="csr")[i] for x, i in ((ages, column), (years, row)))
    design = sparse.hstack([by_age, by_age.multiply((year - years.mean())[:, None]), by_year], format="csr")

    same, gaps = np.eye(len(ages)), np.diff(ages)[:, None]
    slopes = np.diff(same, axis=0) / gaps
    bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2) / _BEND_BY_AGE
    bends[ages[:-2] == 0] /= 30  # the fall after infancy is far from smooth
    drifts = slopes * np.sqrt(gaps) / _TREND_BY_AGE
    blocks = [
        bends.T @ bends + same / _LEVEL**2 / len(ages),
        drifts.T @ drifts + same / _TREND**2 / len(ages),
        np.eye(len(years)) / _YEARLY_SHOCK**2,
    ]
    return design, sparse.block_diag(blocks).toarray()
