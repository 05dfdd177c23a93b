"""Rates at single ages from those of age groups, such that each group keeps its own rate."""

import numpy as np

from mortjax.lifetables.closure import open_ages
from mortjax.lifetables.forces import Array, from_q, is_certain, mean_decay, reaching, years_lived
from mortjax.lifetables.kannisto import kannisto, middles

_LEVEL_STEPS, _NEWTON_STEPS = 4, 6
_JOIN = 5.0  # years over which an open group's rates leave the curve of the ages before it
#: Each age of an open group is taken to have had this many fewer entrants than the one below. Over eight countries
#: in 1990-2018, that halves the error of annuities at 85 to 100 against a stationary population's.
GROWTH = 0.02


def spread_groups(rates: Array, ages: np.ndarray, widths: np.ndarray, force: bool) -> Array:
    """``rates (..., group)`` by single ages. An open group stays one age.

    The log rate is a straight line within each group. Its level keeps the group's deaths over years lived,
    or with ``force`` its probability of dying.
    """
    spans = np.where(np.isfinite(widths), widths, 1).astype(int)
    if (spans == 1).all():
        return rates
    xp, wide = rates.__array_namespace__(), np.flatnonzero(spans > 1)
    span, step = spans[wide, None], np.arange(spans.max())
    inside, own = step < span, rates[..., wide, None]
    shape = xp.exp(_slopes(rates, ages, widths, force)[..., wide, None] * np.minimum(step, span - 1))
    lived = inside
    for _ in range(1 if force else _LEVEL_STEPS + 1):
        single = own * shape * lived.sum(-1, keepdims=True) / (shape * lived).sum(-1, keepdims=True)
        lived = inside * reaching(single) * mean_decay(single)
    single = xp.where(is_certain(own), from_q(1 / np.maximum(span - step, 1)), single)

    group = np.repeat(np.arange(len(ages)), spans)
    within = np.arange(len(group)) + ages[0] - ages[group]
    among = np.minimum(np.searchsorted(wide, group), len(wide) - 1)
    return xp.where(spans[group] > 1, single[..., among, within], rates[..., group])


def _slopes(rates: Array, ages: np.ndarray, widths: np.ndarray, force: bool) -> Array:
    """The harmonic mean of the slopes to either neighbour, which never overshoots them (van Leer's limiter)."""
    xp, spans = rates.__array_namespace__(), np.where(np.isfinite(widths), widths, 1)
    known = (rates > 0) & ~is_certain(rates) & np.isfinite(widths)
    rates = xp.where(known, rates, 1)
    # More live through the start of a group than its end, so a central rate stands for an earlier age.
    at = middles(ages, widths) - (not force) * xp.minimum(rates * (spans**2 - 1) / 12, (spans - 1) / 4)
    pad = [(0, 0)] * (rates.ndim - 1) + [(1, 1)]
    steps = xp.pad(xp.diff(xp.log(rates), axis=-1) / xp.diff(at, axis=-1), pad)
    has = xp.pad(known[..., 1:] & known[..., :-1], pad)
    before, after = (has * steps)[..., :-1], (has * steps)[..., 1:]
    agree = before * after > 0
    between = xp.where(agree, 2 * before * after, 0) / xp.where(agree, before + after, 1)
    return xp.where(has[..., :-1] & has[..., 1:], between, before + after)


def spread_open_group(rates: Array, first: int) -> Array:
    """The open group that ends ``rates (..., age)``, which are by single ages from ``first``, by its `open_ages`.

    They set out along Kannisto's curve, and move to the level that gives the group its rate in a population
    that grows by `GROWTH`. A group without a rate stays on the curve.
    """
    ages = first + np.arange(rates.shape[-1])
    xp, single, own = rates.__array_namespace__(), open_ages(ages[-1]), rates[..., -1:]
    curve = kannisto(rates, ages, np.where(ages < ages[-1], 1, np.inf), single + 0.5)
    flat = xp.isnan(curve) | is_certain(own)
    curve, known = xp.where(flat, 1, curve), (own > 0) & ~flat[..., :1]
    target = xp.where(known, own, 1) + GROWTH
    share, level = -np.expm1((single[0] - 1 - single) / _JOIN), xp.zeros_like(own)
    for _ in range(_NEWTON_STEPS):
        force = curve * xp.exp(level * share) + GROWTH
        lived, change = years_lived(force), (force - GROWTH) * share
        # How much of the change in hazard precedes the average moment lived at each age.
        moment = xp.concatenate([1 / (2 + force[..., :-1] / 3), 1 / force[..., -1:]], axis=-1)
        felt = (lived * (xp.cumsum(change, axis=-1) - change * (1 - moment))).sum(-1, keepdims=True)
        expectancy = lived.sum(-1, keepdims=True)
        level = level + xp.clip(xp.log(expectancy * target) * expectancy / felt, -3, 3)
    return xp.where(flat, own, curve * xp.exp(known * level * share))
