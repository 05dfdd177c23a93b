"""The arithmetic of a life table, on NumPy or JAX arrays whose last axis is age.

Deaths fall in the middle of each age group on average, except in infancy and at 1-4. The last group is
open when its width is infinite; its survivors then live ``1 / rate`` years. Rates that stand for
probabilities are constant forces instead, so that those probabilities come back.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mortjax.lifetables.forces import Array, is_certain, mean_decay

INFANT_RULES = ("andreev-kingkade", "coale-demeny", "half")

# The mid-point rule gives q > 1 once width * rate passes 2, so from here on survival decays exponentially.
_HIGHEST_MIDPOINT_HAZARD = 1.8


class Rules(NamedTuple):
    """What a life table needs besides its rates."""

    ages: np.ndarray  # lower bounds
    widths: np.ndarray  # inf for an open last group
    male_share: Array = 0.5  # see male_share(); broadcasts against rates[..., 0]
    infant: str = "andreev-kingkade"
    force: bool = False  # whether the rates stand for probabilities, as -ln(1 - q) / width


class Columns(NamedTuple):
    """A life table with a radix of one; each column has the shape of the rates."""

    qx: Array
    lx: Array
    dx: Array
    Lx: Array


def male_share(sex: Any) -> np.ndarray:
    """The weight of the male infant rule: 1 for males, 0 for females, a half for both or unknown."""
    names = np.asarray(sex, dtype=str)
    return np.where(names == "male", 1.0, np.where(names == "female", 0.0, 0.5))


def infant_fraction(m0: Array, share: Array, rule: str, xp: ModuleType = np) -> Array:
    """The part of the first year lived by infants who die, given the infant death rate."""
    if rule == "andreev-kingkade":
        male = xp.where(
            m0 < 0.023, 0.14929 - 1.99545 * m0, xp.where(m0 < 0.08307, 0.02832 + 3.26021 * m0, 0.29915)
        )
        female = xp.where(
            m0 < 0.01724, 0.14903 - 2.05527 * m0, xp.where(m0 < 0.06891, 0.04667 + 3.88089 * m0, 0.31411)
        )
    elif rule == "coale-demeny":
        male = xp.where(m0 < 0.107, 0.045 + 2.684 * m0, 0.330)
        female = xp.where(m0 < 0.107, 0.053 + 2.8 * m0, 0.350)
    elif rule == "half":
        male = female = xp.full_like(m0, 0.5)
    else:
        raise ValueError(f"Unknown rule for age 0: {rule!r}. Choose from {INFANT_RULES}.")
    return share * male + (1 - share) * female


def transitions(rates: Array, rules: Rules, xp: ModuleType = np) -> tuple[Array, Array, Array]:
    """For one who enters each group: the chances of dying and of surviving, and the years lived in it."""
    closed, widths = _finite_widths(rules)
    fraction = _fractions(rates[..., 0], rules, xp)
    hazard = rates * widths
    if rules.force:
        survives = xp.where(closed, xp.exp(-hazard), 0 * rates)
        lived = xp.where(closed, widths * mean_decay(hazard), 1 / xp.where(closed, 1, rates))
        # Infants die early in their year, and those who end a table die evenly over its last group.
        by_rule = closed & ((fraction != 0.5) | is_certain(rates))
        return (
            1 - survives,
            survives,
            xp.where(by_rule, widths * (fraction + (1 - fraction) * survives), lived),
        )
    if xp is np and hazard.max(initial=0) <= _HIGHEST_MIDPOINT_HAZARD:  # in place, it is a third of the work
        dies, lived = hazard, (1 - fraction) * hazard
        lived += 1
        dies *= np.reciprocal(lived, out=lived)
        lived *= widths
        dies[..., ~closed], lived[..., ~closed] = 1, 1 / rates[..., ~closed]
        return dies, 1 - dies, lived
    regular = xp.minimum(hazard, _HIGHEST_MIDPOINT_HAZARD)
    lived = 1 / (1 + (1 - fraction) * regular)
    survives = xp.where(closed, (1 - fraction * regular) * lived * xp.exp(regular - hazard), 0 * rates)
    plain = closed & (hazard <= _HIGHEST_MIDPOINT_HAZARD)
    dies = xp.where(plain, regular * lived, 1 - survives)
    return dies, survives, xp.where(plain, widths * lived, dies / xp.where(plain, 1, rates))


def columns(rates: Array, rules: Rules, xp: ModuleType = np) -> Columns:
    """The columns q, l, d and L from central death rates."""
    dies, survives, lived = transitions(rates, rules, xp)
    alive = xp.concatenate([xp.ones_like(rates[..., :1]), xp.cumprod(survives[..., :-1], axis=-1)], axis=-1)
    return Columns(dies, alive, alive * dies, alive * lived)


def death_distribution(rates: Array, rules: Rules, xp: ModuleType = np) -> Array:
    """The share of deaths in each group, with all who reach the last group dying in it; sums to one."""
    table = columns(xp.concatenate([rates[..., :-1], xp.ones_like(rates[..., -1:])], axis=-1), rules, xp)
    return xp.concatenate([table.dx[..., :-1], table.lx[..., -1:]], axis=-1)


def rates_from_distribution(
    deaths: Array, rules: Rules, xp: ModuleType = np, last_rate: Array | None = None
) -> Array:
    """Invert `death_distribution`.

    The share of deaths in the last group says nothing of its rate. That is ``last_rate``, which broadcasts
    against ``deaths[..., 0]``, or else the rate of the group before.
    """
    _, widths = _finite_widths(rules)
    # Summing from the oldest age keeps the small tail exact.
    alive = xp.flip(xp.cumsum(xp.flip(deaths, axis=-1), axis=-1), axis=-1)
    dies, survives = deaths[..., :-1] / alive[..., :-1], alive[..., 1:] / alive[..., :-1]
    m0 = dies[..., 0]
    for _ in range(8):  # a contraction by about 3 m0^2 a step
        m0 = dies[..., 0] / (1 - (1 - infant_fraction(m0, rules.male_share, rules.infant, xp)) * dies[..., 0])
    fraction, limit = _fractions(m0, rules, xp)[..., :-1], _HIGHEST_MIDPOINT_HAZARD
    floor = (1 - fraction * limit) / (1 + (1 - fraction) * limit)
    hazard = xp.where(survives >= floor, dies / (1 - (1 - fraction) * dies), limit + xp.log(floor / survives))
    rates = hazard / widths[:-1]
    last = rates[..., -1] if last_rate is None else xp.broadcast_to(last_rate, rates.shape[:-1])
    return xp.concatenate([rates, last[..., None]], axis=-1)


def _finite_widths(rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    closed = np.isfinite(rules.widths)
    return closed, np.where(closed, rules.widths, 1.0)


def _fractions(m0: Array, rules: Rules, xp: ModuleType) -> Array:
    """The part of each group lived by those who die in it."""
    ages, widths, share = np.asarray(rules.ages), np.asarray(rules.widths), rules.male_share
    # An unknown rule goes on, to be refused at any age.
    if rules.infant == "half" or (rules.infant in INFANT_RULES and (ages[0], widths[0]) != (0, 1)):
        return np.full(len(ages), 0.5)
    infant = infant_fraction(m0, share, rules.infant, xp)
    fractions = xp.where(ages == 0, infant[..., None], 0.5)
    if len(ages) > 1 and widths[1] == 4:  # Coale and Demeny's rule; Andreev and Kingkade give none
        male = xp.where(m0 < 0.107, 1.651 - 2.816 * m0, 1.352)
        female = xp.where(m0 < 0.107, 1.522 - 1.518 * m0, 1.361)
        fractions = xp.where(ages == 1, (share * male + (1 - share) * female)[..., None] / 4, fractions)
    return fractions
