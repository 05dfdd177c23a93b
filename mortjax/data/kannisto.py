"""Kannisto's curve: a straight line through the logits of death rates at the oldest observed ages."""

import numpy as np

OLD_AGE = 80
_FEWEST_YEARS_FITTED = 10


def kannisto(rates: np.ndarray, ages: np.ndarray, widths: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The rates ``(schedule, len(at))`` at exact ages ``at`` on the curve of each of ``rates (schedule, age)``.

    It is fitted from age 80, or to the schedule's last ten years of age with a rate if that reaches further
    back, and to two groups at least. Ages are weighted by their survivors. With no rate it is NaN.
    """
    usable = (rates > 0) & (rates < 1) & np.isfinite(widths)
    spans = np.where(np.isfinite(widths), widths, 0.0)
    if usable.all():  # as in any forecast: one choice of ages serves all schedules
        usable = usable[:1]
    beyond = np.cumsum((usable * spans)[:, ::-1], axis=1)[:, ::-1] - spans
    later = np.cumsum(usable[:, ::-1], axis=1)[:, ::-1] - 1
    usable = usable & ((ages + spans > OLD_AGE) | (beyond < _FEWEST_YEARS_FITTED) | (later < 2))
    old = usable.any(0)
    if not old.any():
        return np.full((len(rates), len(at)), np.nan)
    usable, x = usable[:, old], (ages + spans / 2)[old]
    m = np.where(usable, rates[:, old], 0.5)
    hazard = usable * m * spans[old]
    weight = usable * np.exp(hazard - np.cumsum(hazard, axis=1))
    with np.errstate(invalid="ignore"):
        weight /= weight.sum(axis=1, keepdims=True)
    logit = np.log(m / (1 - m))
    mean = (weight * x).sum(axis=1, keepdims=True)
    spread = (weight * (x - mean) ** 2).sum(axis=1, keepdims=True)
    rise = (weight * (x - mean) * logit).sum(axis=1, keepdims=True)
    # Mortality that fell with age for ever would give absurd life spans.
    slope = np.maximum(rise, 0) / np.where(spread > 1e-9, spread, np.inf)
    return 1 / (1 + np.exp(-(weight * logit).sum(axis=1, keepdims=True) - slope * (at - mean)))


def middles(ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The exact age for which each group's rate stands; an open group counts as one year."""
    return ages + np.where(np.isinf(widths), 1, widths) / 2
