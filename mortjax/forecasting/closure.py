"""Closing a schedule of death rates at the oldest ages."""

from typing import Literal

import numpy as np

Closure = Literal["kannisto", "constant", "truncate"]
CLOSURES = ("kannisto", "constant", "truncate")

OPEN_AGE = 110
_OLD_AGE = 80
_FEWEST_YEARS_FITTED = 10


def closed_groups(ages: np.ndarray, widths: np.ndarray, closure: Closure) -> tuple[np.ndarray, np.ndarray]:
    """The age groups of the closed table: the given ones, then single years up to an open group at 110."""
    if closure not in CLOSURES:
        raise ValueError(f"Unknown closure {closure!r}. Choose from {CLOSURES}.")
    if closure == "truncate" or np.isinf(widths[-1]):
        return ages, widths
    end = int(ages[-1] + widths[-1])
    added = np.arange(end, max(end, OPEN_AGE) + 1)
    return np.concatenate([ages, added]), np.concatenate([widths, np.ones(len(added) - 1), [np.inf]])


def close(rates: np.ndarray, ages: np.ndarray, widths: np.ndarray, closure: Closure) -> np.ndarray:
    """Extend ``(schedule, age)`` rates to `closed_groups`.

    Crude rates at 80 and over are often missing, or zero in the last group, where nobody would then ever
    die. Those cells take the fitted Kannisto curve under every closure.
    """
    all_ages, all_widths = closed_groups(ages, widths, closure)
    given, middles = len(ages), all_ages + np.where(np.isinf(all_widths), 1, all_widths) / 2
    gaps = np.isnan(rates) & (ages >= _OLD_AGE)
    if np.isinf(widths[-1]) or closure == "constant":
        gaps[:, -1] |= rates[:, -1] == 0
    extrapolate = closure == "kannisto" and len(all_ages) > given
    if extrapolate or gaps.any():
        level, slope = _kannisto(rates, ages, widths)
    if gaps.any():
        rates = np.where(gaps, _logistic(level + slope * middles[:given]), rates)
    tail = np.repeat(rates[:, -1:], len(all_ages) - given, axis=1)
    if extrapolate:
        tail = np.where(np.isnan(level), tail, _logistic(level + slope * middles[given:]))
    return np.concatenate([rates, tail], axis=1)


def _kannisto(rates: np.ndarray, ages: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line through logit rates at the oldest closed groups, weighted by survivors; NaN without any."""
    closed = np.isfinite(widths)
    ends = (ages + widths)[closed]
    old = np.zeros(len(ages), dtype=bool)
    if closed.any():
        old[closed] = ends > min(_OLD_AGE, ends[-1] - _FEWEST_YEARS_FITTED)
        old[np.flatnonzero(closed)[-2:]] = True
    m, x = rates[:, old], (ages + widths / 2)[old]
    usable = (m > 0) & (m < 1)
    m = np.where(usable, m, 0.5)
    hazard = usable * m * widths[old]
    weight = usable * np.exp(hazard - np.cumsum(hazard, axis=1))
    with np.errstate(invalid="ignore"):
        weight /= weight.sum(axis=1, keepdims=True)
    logit = np.log(m / (1 - m))
    mean = (weight * x).sum(axis=1, keepdims=True) if old.any() else np.full((len(rates), 1), np.nan)
    spread = (weight * (x - mean) ** 2).sum(axis=1, keepdims=True)
    rise = (weight * (x - mean) * logit).sum(axis=1, keepdims=True)
    # Mortality that fell with age for ever would give absurd life spans.
    slope = np.maximum(rise, 0) / np.where(spread > 1e-9, spread, np.inf)
    return (weight * logit).sum(axis=1, keepdims=True) - slope * mean, slope


def _logistic(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))
