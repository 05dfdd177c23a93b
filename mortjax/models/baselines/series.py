"""Least-squares time series for a model's yearly scores. NumPy."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from mortjax.errors import ModelWarning, warn
from mortjax.models.age_period.period import drift_steps, scaled_errors
from mortjax.statespace.weights import measured_steps

LAGS = 3
#: The KPSS statistic above which a series is taken, at the 5% level, not to be stationary.
_KPSS_LIMIT = 0.463
_LEAST_VARIANCE = 1e-14  # stands for zero, at which a path has no density


class Walk(NamedTuple):
    """A random walk with drift in ``d`` dimensions."""

    drift: np.ndarray  # (d,)
    covariance: np.ndarray  # (d, d), of one step
    drift_covariance: np.ndarray  # (d, d), the drift's sampling error


def random_walk(scores: np.ndarray, years: np.ndarray) -> Walk:
    """Fit ``scores (year, d)``, whose years have these weights."""
    weight, steps = drift_steps(years[None])[0], np.diff(scores, axis=0)
    drift = np.average(steps, 0, weight)
    errors = scaled_errors((steps - drift).T, years[None], 1)
    covariance = errors @ errors.T + _LEAST_VARIANCE * np.eye(len(drift))
    return Walk(drift, covariance, covariance / weight.sum())


def warn_of_gaps(years: np.ndarray, cure: str) -> None:
    """Warn if an autoregression on years with these weights must rest on interpolated ones."""
    if np.count_nonzero(measured_steps(years[None])) >= np.count_nonzero(years):
        warn(
            "Few of the years with data are adjacent, so the time series is fitted to interpolated years, and "
            f"its intervals are too narrow. {cure}",
            ModelWarning,
        )


class Autoregression(NamedTuple):
    """``x[t] = coefficients @ (x[t-1], x[t-2], ...) + intercept + noise``."""

    coefficients: np.ndarray  # (LAGS,)
    intercept: float
    sigma: float
    intercept_variance: float


def kpss(series: np.ndarray) -> float:
    """The statistic of Kwiatkowski, Phillips, Schmidt and Shin against stationarity around a level."""
    centred, lags = series - series.mean(), int(3 * np.sqrt(len(series)) / 13)
    covariances = _autocovariances(centred, np.ones(len(series)), lags)
    long_run = covariances[0] + 2 * covariances[1:] @ (1 - np.arange(1, lags + 1) / (lags + 1))
    return float((centred.cumsum() ** 2).sum() / len(series) ** 2 / long_run)


def _autocovariances(centred: np.ndarray, weight: np.ndarray, lags: int) -> np.ndarray:
    scaled = np.sqrt(weight) * centred
    found = np.correlate(scaled, scaled, "full")[len(scaled) - 1 :][: lags + 1] / np.count_nonzero(weight)
    return found + _LEAST_VARIANCE * (np.arange(len(found)) == 0)


def choose_arima(series: np.ndarray, years: np.ndarray) -> Autoregression:
    """Difference a series if the KPSS test asks for it, and then choose the order and the drift by AICc.

    The coefficients are Yule and Walker's, so no forecast explodes.
    """
    differenced = kpss(series[years > 0]) > _KPSS_LIMIT
    values, weight = (np.diff(series), measured_steps(years[None])) if differenced else (series, years)
    count, found = int((weight > 0).sum()), []
    for has_mean in (False, True):
        mean = has_mean * np.average(values, weights=weight)
        covariances = _autocovariances(values - mean, weight, min(LAGS - differenced, max(count - 5, 0)))
        for order in range(len(covariances)):
            own = (
                scipy.linalg.solve_toeplitz(covariances[:order], covariances[1 : order + 1])
                if order
                else np.zeros(0)
            )
            variance, size = covariances[0] - own @ covariances[1 : order + 1], order + has_mean + 1
            criterion = count * (np.log(variance) + 2 * size / max(count - size - 1, 1))
            variance *= count / (count - size + 1)
            in_levels = -np.convolve(np.append(1, -own), [1, -1][: 1 + differenced])[1:]
            fitted = Autoregression(
                np.pad(in_levels, (0, LAGS - len(in_levels))),
                mean * (1 - own.sum()),
                np.sqrt(variance),
                has_mean * variance / weight.sum(),
            )
            found.append((criterion, fitted))
    return min(found, key=lambda pair: pair[0])[1]
