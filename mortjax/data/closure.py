"""Closing a schedule of death rates at the oldest ages."""

from typing import Literal

import numpy as np

from mortjax.data.kannisto import OLD_AGE, kannisto, middles

Closure = Literal["kannisto", "constant", "truncate"]
CLOSURES = ("kannisto", "constant", "truncate")

OPEN_AGE = 110
_YOUNGEST_SAFE_END, _NARROWEST_SAFE_SPAN = 65, 5


def closed_groups(ages: np.ndarray, widths: np.ndarray, closure: Closure) -> tuple[np.ndarray, np.ndarray]:
    """The age groups of the closed table: the given ones, then single years up to an open group at 110."""
    if closure not in CLOSURES:
        raise ValueError(f"Unknown closure {closure!r}. Choose from {CLOSURES}.")
    if closure == "truncate" or np.isinf(widths[-1]):
        return ages, widths
    end = int(ages[-1] + widths[-1])
    added = np.arange(end, max(end, OPEN_AGE) + 1)
    return np.concatenate([ages, added]), np.concatenate([widths, np.ones(len(added) - 1), [np.inf]])


def is_closable(ages: np.ndarray, widths: np.ndarray) -> bool:
    """Whether the ages are old enough, and enough of them, to say how mortality goes on rising."""
    end = ages[-1] + widths[-1]
    return end >= _YOUNGEST_SAFE_END and (
        np.isinf(end) or (len(ages) > 1 and end - ages[0] >= _NARROWEST_SAFE_SPAN)
    )


def close(rates: np.ndarray, ages: np.ndarray, widths: np.ndarray, closure: Closure) -> np.ndarray:
    """Extend ``(schedule, age)`` rates to `closed_groups`.

    Crude rates at 80 and over are often missing, or zero in the last group, where nobody would then ever
    die. Those cells take the fitted Kannisto curve under every closure.
    """
    all_ages, all_widths = closed_groups(ages, widths, closure)
    given = len(ages)
    gaps = np.isnan(rates) & (ages >= OLD_AGE)
    if np.isinf(widths[-1]) or closure == "constant":
        gaps[:, -1] |= rates[:, -1] == 0
    extrapolate = closure == "kannisto" and len(all_ages) > given
    if extrapolate or gaps.any():
        curve = kannisto(rates, ages, widths, middles(all_ages, all_widths)[0 if gaps.any() else given :])
    if gaps.any():
        rates = np.where(gaps, curve[:, :given], rates)
    tail = np.repeat(rates[:, -1:], len(all_ages) - given, axis=1)
    if extrapolate:
        beyond = curve[:, given - len(all_ages) :]
        tail = np.where(np.isnan(beyond), tail, beyond)
    return np.concatenate([rates, tail], axis=1)


def mostly_filled(rates: np.ndarray, ages: np.ndarray, widths: np.ndarray) -> int:
    """How many of ``rates (..., age)`` lack every rate from an old age that over half of the people reach."""
    lacking = rates[np.isnan(rates[..., -1])]
    ends = np.logical_and.accumulate(np.isnan(lacking[:, ::-1]), axis=1)[:, ::-1]
    survivors = np.exp(-np.nansum(lacking * widths, axis=1))
    return int(((survivors > 0.5) & (ages[ends.argmax(1)] >= OLD_AGE)).sum())
