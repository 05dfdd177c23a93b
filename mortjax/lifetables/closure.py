"""Closing a schedule of death rates at the oldest ages."""

from typing import Literal

import numpy as np

from mortjax.lifetables.forces import Array, is_certain, years_lived
from mortjax.lifetables.kannisto import OLD_AGE, kannisto, middles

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
    added = open_ages(int(ages[-1] + widths[-1]))
    return np.concatenate([ages, added]), np.concatenate([widths, np.ones(len(added) - 1), [np.inf]])


def is_closable(ages: np.ndarray, widths: np.ndarray) -> bool:
    """Whether the ages are old enough, and enough of them, to say how mortality goes on rising."""
    end = ages[-1] + widths[-1]
    return end >= _YOUNGEST_SAFE_END and (
        np.isinf(end) or (len(ages) > 1 and end - ages[0] >= _NARROWEST_SAFE_SPAN)
    )


def open_ages(start: int) -> np.ndarray:
    """The single ages of a group that is open from ``start``; the last stands for all older ones."""
    return np.arange(start, max(start, OPEN_AGE) + 1)


def close(rates: Array, ages: np.ndarray, widths: np.ndarray, closure: Closure) -> Array:
    """Extend ``rates (..., age)`` to `closed_groups`.

    Crude rates at 80 and over are often missing, or zero in the last group, where nobody would then ever
    die. Those cells take the fitted Kannisto curve under every closure.
    """
    xp = rates.__array_namespace__()
    added = middles(*closed_groups(ages, widths, closure))[len(ages) :]
    gaps = xp.isnan(rates)
    if xp is not np or gaps.any():  # a forecast has none, and this broadcast is slow
        gaps = gaps & (ages >= OLD_AGE)
    if np.isinf(widths[-1]) or closure == "constant":
        gaps = gaps | ((rates == 0) & (ages == ages[-1]))
    filled = rates if xp is np and not gaps.any() else xp.where(gaps, on_curve(rates, ages, widths), rates)
    tail = xp.broadcast_to(last := filled[..., -1:], (*rates.shape[:-1], len(added)))
    if closure == "kannisto" and len(added):
        curve = kannisto(rates, ages, widths, added)
        held = xp.isnan(curve[..., :1]) | is_certain(last)
        tail = curve if xp is np and not held.any() else xp.where(held, last, curve)
    return xp.concatenate([filled, tail], axis=-1)


def on_curve(rates: Array, ages: np.ndarray, widths: np.ndarray) -> Array:
    """Each group's rate ``(..., age)`` on Kannisto's curve. An open group's is that of all who reach it."""
    if np.isfinite(widths[-1]):
        return kannisto(rates, ages, widths, middles(ages, widths))
    curve = kannisto(rates, ages, widths, np.append(middles(ages, widths)[:-1], open_ages(ages[-1]) + 0.5))
    closed, beyond = curve[..., : len(ages) - 1], curve[..., len(ages) - 1 :]
    return rates.__array_namespace__().concatenate([closed, 1 / years_lived(beyond).sum(-1)[..., None]], -1)


def mostly_filled(rates: np.ndarray, ages: np.ndarray, widths: np.ndarray) -> int:
    """How many of ``rates (..., age)`` lack every rate from an old age that over half of the people reach."""
    lacking = rates[np.isnan(rates[..., -1])]
    ends = np.logical_and.accumulate(np.isnan(lacking[:, ::-1]), axis=1)[:, ::-1]
    survivors = np.exp(-np.nansum(lacking * widths, axis=1))
    return int(((survivors > 0.5) & (ages[ends.argmax(1)] >= OLD_AGE)).sum())
