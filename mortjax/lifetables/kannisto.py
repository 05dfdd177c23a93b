"""Kannisto's curve: a straight line through the logits of death rates at the oldest observed ages."""

from itertools import accumulate

import numpy as np

from mortjax.lifetables.forces import Array

OLD_AGE = 80
_FEWEST_YEARS_FITTED = 10


def kannisto(rates: Array, ages: np.ndarray, widths: np.ndarray, at: np.ndarray) -> Array:
    """The rates ``(..., len(at))`` at exact ages ``at`` on the curve of each of ``rates (..., age)``.

    It is fitted from age 80, or to the schedule's last ten years of age with a rate if that reaches further
    back, and to two groups at least. Ages are weighted by their survivors. With no rate it is NaN.
    """
    xp = rates.__array_namespace__()
    spans = np.where(np.isfinite(widths), widths, 0.0)
    usable = np.isfinite(widths)  # in a forecast, one choice of ages serves all schedules
    if not (xp is np and rates.min(initial=1) > 0 and rates.max(initial=0) < 1):
        usable = (rates > 0) & (rates < 1) & usable
        if xp is np:
            rows = usable.reshape(-1, len(ages))
            usable = rows[0] if (rows == rows[0]).all() else usable

    def after(values: Array) -> Array:
        return values.sum(-1, keepdims=True) - xp.cumsum(values, axis=-1)

    usable = usable & (
        (ages + spans > OLD_AGE) | (after(usable * spans) < _FEWEST_YEARS_FITTED) | (after(usable) < 2)
    )
    old = slice(usable.reshape(-1, len(ages)).any(0).argmax() if xp is np else 0, None)
    # From here on ages come first, so that NumPy's inner loops run over the schedules, of which there are many.
    rates, usable = (xp.moveaxis(array[..., old], -1, 0) for array in (rates, usable))
    usable, x, spans, at = (
        array.reshape(*array.shape, *[1] * (rates.ndim - array.ndim))
        for array in (usable, (ages + spans / 2)[old], spans[old], np.asarray(at))
    )
    m = xp.where(usable, rates, 0.5)
    hazard = m * (usable * spans)
    so_far = (
        np.stack([*accumulate(hazard)]) if xp is np else xp.cumsum(hazard, axis=0)
    )  # NumPy's is slow here
    weight = usable * xp.exp(hazard - so_far)
    total = weight.sum(0)
    weight = weight / xp.where(total > 0, total, 1)
    logit, mean = xp.log(m / (1 - m)), (weight * x).sum(0)
    leverage = weight * (x := x - mean)
    spread, rise = (leverage * x).sum(0), (leverage * logit).sum(0)
    # Mortality that fell with age for ever would give absurd life spans.
    slope = xp.where(spread > 1e-9, xp.maximum(rise, 0), 0) / xp.maximum(spread, 1e-9)
    level = xp.where(total > 0, (weight * logit).sum(0), np.nan)
    return xp.moveaxis(1 / (1 + xp.exp(slope * (mean - at) - level)), 0, -1)


def middles(ages: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The exact age for which each group's rate stands; an open group counts as one year."""
    return ages + np.where(np.isinf(widths), 1, widths) / 2
