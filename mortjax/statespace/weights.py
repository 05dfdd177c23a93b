"""How the weights of years reach a time series. NumPy.

A year of weight ``w`` is taken to hold passing noise of its own, with ``1 / w - 1`` times the variance of one
step. So a weight of one is an ordinary year, zero is a missing one, and between them the year moves the level
by the share ``w`` of its surprise.
"""

import numpy as np


def year_weights(weight: np.ndarray) -> np.ndarray:
    """Each year's weight ``(..., year)`` from cells' ``(..., year, age)``: that of its least discounted age."""
    return (weight / np.maximum(weight.max(-2, keepdims=True), 1e-300)).max(-1)


def is_graded(years: np.ndarray) -> bool:
    """Whether some year counts in part."""
    return bool(((years > 0) & (years < 1)).any())


def step_weights(years: np.ndarray) -> np.ndarray:
    """The precision ``(..., year - 1)`` of each step, as a share of an ordinary one's. Missing years cost none."""
    noise = 1 / np.where(years > 0, years, 1.0) - 1
    return 1 / (1 + noise[..., 1:] + noise[..., :-1])


def measured_steps(years: np.ndarray) -> np.ndarray:
    """Weights ``(year - 1,)`` for fitting to the steps of series ``(series, year)``.

    Steps with a missing year at either end have none, unless too few others are left.
    """
    both = ((years[:, 1:] > 0) & (years[:, :-1] > 0)).all(0)
    return step_weights(years).min(0) * (both | (both.sum() < 3))


def filter_gains(years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of ``years``, the Kalman gain towards its estimated state, and the size of the noise to add.

    With that noise, in units of one step's, a filtered draw has the filter's variance.
    """
    gain, spread, variance = np.ones(len(years)), np.zeros(len(years)), 0.0
    for year in range(np.flatnonzero(years == years.max())[-1] + 1, len(years)):
        ahead, weight = variance + 1, years[year]
        gain[year] = weight * ahead / (weight * ahead + 1 - weight)
        variance = (1 - gain[year]) * ahead
        spread[year] = np.sqrt(variance - (1 - gain[year]) ** 2 * (ahead - 1))
    return gain, spread
