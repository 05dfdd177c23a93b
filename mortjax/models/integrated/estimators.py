"""The closed-form estimators and the likelihoods, in NumPy. Numbers in brackets are the paper's equations.

Log rates are (..., T, n) for T years and n ages, with NaN where there is none.
"""

from typing import NamedTuple

import numpy as np

from mortjax.bilinear.constraints import bridge, scale_anchor


class Estimates(NamedTuple):
    """Closed-form estimates; each keeps the leading axes of the log rates. The variances can be negative."""

    psi: np.ndarray  # (n,), each age's yearly change in log rate
    psi_covariance: np.ndarray  # (n, n), (3.16) or (3.17)
    covariance: np.ndarray  # (n, n), the bias-corrected Sigma
    alpha: np.ndarray  # (n,)
    beta: np.ndarray  # (n,)
    kappa: np.ndarray  # (T,)
    drift: np.ndarray
    variance_kappa: np.ndarray
    variance_obs: np.ndarray


def precision_factor(estimator: str, t: int) -> float:
    """The covariance of the estimate of psi from ``t`` years, as a multiple of Sigma."""
    if estimator == "endpoints":
        return 2 / (t - 1) ** 2
    return 3 * (t + 1) * (3 * t - 2) / (t * (t - 1) * (2 * t - 1) ** 2)


def estimate(log_rates: np.ndarray, estimator: str) -> Estimates:
    """Method 1 (3.14) or Method 2 (3.15), bias-corrected, and then (3.19) to (3.22)."""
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
