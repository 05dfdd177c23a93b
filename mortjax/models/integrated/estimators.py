"""The paper's three estimators and the likelihoods, in NumPy. Numbers in brackets are the paper's equations.

Log rates are (..., T, n) for T years and n ages, with NaN where there is none.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mortjax.bilinear.constraints import bridge, scale_anchor
from mortjax.errors import ConvergenceWarning, warn

_MOST_LOG_GROWTH = 25.0  # of the variance along beta; beyond it, sigma_obs is lost in rounding


class Estimates(NamedTuple):
    """Estimates that keep the leading axes of the log rates. The variances of Methods 1 and 2 can be negative."""

    psi: np.ndarray  # (n,), each age's yearly change in log rate
    psi_covariance: np.ndarray  # (n, n), (3.16) or (3.17)
    covariance: np.ndarray  # (n, n), Sigma, which Methods 1 and 2 correct for bias
    alpha: np.ndarray  # (n,)
    beta: np.ndarray  # (n,)
    kappa: np.ndarray  # (T,)
    drift: np.ndarray
    variance_kappa: np.ndarray
    variance_obs: np.ndarray


def precision_factor(estimator: str, t: int) -> float:
    """The covariance of the estimate of psi from ``t`` years, as a multiple of Sigma.

    The paper gives none for Method 3, which takes Method 2's: their trends are almost the same.
    """
    if estimator == "endpoints":
        return 2 / (t - 1) ** 2
    return 3 * (t + 1) * (3 * t - 2) / (t * (t - 1) * (2 * t - 1) ** 2)


def estimate(log_rates: np.ndarray, estimator: str) -> Estimates:
    """Method 1 (3.14) or Method 2 (3.15), bias-corrected, or Method 3; and then (3.19) to (3.22)."""
    t, n = log_rates.shape[-2:]
    seen, levels = np.isfinite(log_rates), _completed(log_rates)
    if estimator == "endpoints":
        psi = (levels[..., -1, :] - levels[..., 0, :]) / (t - 1)
        errors, usable = np.diff(levels, axis=-2) - psi[..., None, :], seen[..., 1:, :] & seen[..., :-1, :]
        correction = (t - 1) ** 2 / (2 * t * (t - 2))
    else:
        lags, changes = np.arange(1.0, t), levels[..., 1:, :] - levels[..., :1, :]
        psi = lags @ changes / (lags @ lags)
        errors, usable = changes - lags[:, None] * psi[..., None, :], seen[..., 1:, :]
        correction = 2 * (t - 1) * (2 * t - 1) / ((5 * t - 3) * (t - 2))
    errors, pairs = errors * usable, usable.mT @ usable.astype(float)
    covariance = correction * (errors.mT @ errors) / np.maximum(pairs, 1)
    if estimator == "quasi_likelihood":
        for at in np.ndindex(psi.shape[:-1]):
            psi[at], covariance[at] = _maximise(changes[at], usable[at], psi[at])

    anchor = scale_anchor(psi)
    drift = (anchor * psi).sum(-1)
    beta = np.divide(psi, drift[..., None], out=np.full_like(psi, 1 / n), where=drift[..., None] != 0)
    outer = beta[..., :, None] * beta[..., None, :] * (pairs > 0)
    apart = outer * (1 - np.eye(n))
    variance_kappa = (apart * covariance).sum((-2, -1)) / np.maximum((apart**2).sum((-2, -1)), 1e-300)
    left = np.trace(covariance - variance_kappa[..., None, None] * outer, axis1=-2, axis2=-1)
    variance_obs = left / np.maximum(usable.any(-2).sum(-1), 1)

    alpha = levels.mean(-2)
    kappa = ((levels - alpha[..., None, :]) * anchor[..., None, :]).sum(-1)
    spread = precision_factor(estimator, t) * covariance
    return Estimates(psi, spread, covariance, alpha, beta, kappa, drift, variance_kappa, variance_obs)


def _maximise(changes: np.ndarray, seen: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Method 3: psi and Sigma at the maximum of (3.13) that lies above Method 2's trends ``start`` (n,).

    ``changes`` (T - 1, n) are from the first year. With Sigma as ``s (I + w psi psi')``, ``s`` has a closed form.
    """
    lags, count = np.arange(1.0, len(changes) + 1)[:, None] * seen, seen.sum()
    changes = changes * seen
    left = ((changes - lags * start) ** 2).sum() / count
    if left == 0 or not start.any():
        return start, left * np.eye(len(start))
    unit, size = np.sqrt(left / np.maximum((lags**2).sum(0), 1)), start @ start

    def at(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Minus twice the log-likelihood less its constant, its gradient, psi and Sigma."""
        psi, w = start + unit * x[1:], np.expm1(x[0]) / size
        errors, length = changes - lags * psi, seen @ psi**2
        growth = 1 + w * length
        along = errors @ psi / growth
        s = ((errors**2).sum() - w * growth @ along**2) / count
        by_w = (length / growth - along**2 / s).sum()
        by_psi = w * psi * ((1 / growth + w * along**2 / s) @ seen)
        by_psi -= ((lags * errors).sum(0) + w * along @ (errors - lags * psi)) / s
        gradient = np.append(by_w * np.exp(x[0]) / size, 2 * unit * by_psi)
        sigma = s * (np.eye(len(psi)) + w * np.outer(psi, psi))
        return count * np.log(s / left) + np.log(growth).sum(), gradient, psi, sigma

    bounds = [(0.0, _MOST_LOG_GROWTH), *[(-np.inf, np.inf)] * len(start)]
    first, options = np.append(1.0, 0 * start), {"ftol": 1e-14, "gtol": 1e-6}
    best = minimize(lambda x: at(x)[:2], first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if np.abs(np.clip(best.x - best.jac, *np.transpose(bounds)) - best.x).max() > 0.01:
        warn(
            "The search for the quasi-likelihood's maximum stopped short. Use method='mle'.",
            ConvergenceWarning,
        )
    return at(best.x)[2:]


def _completed(log_rates: np.ndarray) -> np.ndarray:
    """Fill gaps by straight lines over the years, and then any age with no data from its neighbours."""
    levels = log_rates.copy()
    for index in np.argwhere(~np.isfinite(log_rates).all((-2, -1))):
        table = levels[tuple(index)]
        seen = np.isfinite(table)
        for series, known in zip(table.T, seen.T, strict=True):
            series[:] = bridge(np.where(known, series, 0.0), known)
        table[:] = bridge(table, seen.any(0))
    return levels


def log_density(errors: np.ndarray, beta: np.ndarray, sigma_kappa: float, sigma_obs: float) -> float:
    """The log density of independent rows ``errors`` (T, n), NaN where missing, with covariance Sigma."""
    seen = np.isfinite(errors)
    errors, ratio = np.where(seen, errors, 0.0) / sigma_obs, (sigma_kappa / sigma_obs) ** 2
    growth = 1 + ratio * (seen @ beta**2)
    squares = (errors**2).sum() - (ratio * (errors @ beta) ** 2 / growth).sum()
    return float(-(squares + np.log(growth).sum() + seen.sum() * np.log(2 * np.pi * sigma_obs**2)) / 2)


def quasi_loglik(log_rates: np.ndarray, psi: np.ndarray, sigma_kappa: float, sigma_obs: float) -> float:
    """The quasi-likelihood (3.13) of one table, which takes the first year to be free of noise."""
    lags = np.arange(1, len(log_rates))[:, None]
    drift = scale_anchor(psi) @ psi
    beta = psi / drift if drift else np.full(len(psi), 1 / len(psi))
    return log_density(log_rates[1:] - _completed(log_rates)[0] - lags * psi, beta, sigma_kappa, sigma_obs)
