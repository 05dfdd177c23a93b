"""New tables of deaths for the bootstrap, in NumPy.

The three families of counts share one variance, ``mean + mean**2 / size``: the size is the dispersion of a
negative binomial, minus the trials of a binomial, and very large for a Poisson.
"""

import numpy as np
from scipy.special import expit, xlog1py, xlogy

from mortjax.bilinear.working import Table

_POISSON_SIZE = 1e15


def resample(
    family: str,
    kind: str,
    table: Table,
    eta: np.ndarray,
    dispersion: float,
    rng: np.random.Generator,
    count: int,
) -> np.ndarray:
    """Responses (count, P, T, X) like those of ``table``, whose fitted predictor is ``eta`` (P, T, X)."""
    used = table.weight > 0
    observed, exposure, weight, eta = (array[used] for array in (*table, eta))
    shape = (count, len(observed))
    if family == "gaussian":
        errors = np.sqrt(weight) * (observed - eta)
        if kind == "residual":
            drawn = eta + rng.choice(errors, shape) / np.sqrt(weight)
        else:
            noise = np.sqrt((errors**2).sum() / weight.sum()) * rng.standard_normal(shape)
            drawn = (eta if kind == "parametric" else observed) + noise
    else:
        fitted = exposure * (expit(eta) if family == "binomial" else np.exp(eta))
        if kind == "residual":
            size = {"poisson": _POISSON_SIZE, "binomial": -exposure}.get(family, dispersion)
            errors = np.sqrt(weight) * deviance_residual(observed, fitted, size)
            drawn = deaths_behind(rng.choice(errors, shape) / np.sqrt(weight), fitted, size)
        else:
            mean = fitted if kind == "parametric" else observed
            drawn = _counts(family, np.broadcast_to(mean, shape), exposure, dispersion, rng)
    responses = np.zeros((count, *used.shape))
    responses[:, used] = drawn
    return responses


def _counts(
    family: str, mean: np.ndarray, trials: np.ndarray, dispersion: float, rng: np.random.Generator
) -> np.ndarray:
    if family == "binomial":
        whole = np.ceil(trials)
        return rng.binomial(whole.astype(np.int64), mean / trials) * (trials / whole)
    if family == "negative_binomial":
        mean = mean * rng.gamma(dispersion, 1 / dispersion, mean.shape)
    return rng.poisson(mean)


def deviance_residual(deaths: np.ndarray, mean: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """The signed root of each cell's deviance."""
    half = xlogy(deaths, deaths / mean) - xlog1py(deaths + size, (deaths - mean) / (mean + size))
    return np.sign(deaths - mean) * np.sqrt(2 * np.maximum(half, 0))


def deaths_behind(residual: np.ndarray, mean: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """The deaths with this deviance residual, or the nearest that are possible, by Newton's method."""
    spread = np.sqrt(mean + mean**2 / size)
    least, most = 1e-12 * mean, np.where(np.less(size, 0), -size * (1 - 1e-12), np.inf)
    deaths = np.clip(mean + residual * spread, least, most)
    for _ in range(30):
        now = deviance_residual(deaths, mean, size)
        slope = np.log(deaths / mean) - np.log1p((deaths - mean) / (mean + size))
        # At the mean both vanish, and their ratio tends to the standard deviation.
        scale = np.divide(now, slope, out=np.broadcast_to(spread, now.shape).copy(), where=np.abs(now) > 1e-3)
        before, deaths = deaths, np.clip(deaths + (residual - now) * scale, least, most)
        if (np.abs(deaths - before) < 1e-4 * spread).all():
            break
    return np.where(deaths > least, deaths, 0.0)
