"""Survival under a force of mortality that is constant within each year."""

from typing import Any

Array = Any
#: The force that stands for q = 1. It is finite, so that no formula meets infinity over infinity.
CERTAIN_DEATH = 1e9


def is_certain(force: Array) -> Array:
    """Where all die. A multiple of `CERTAIN_DEATH` counts, so that users may scale a table."""
    return force > CERTAIN_DEATH / 100


def to_q(force: Array) -> Array:
    """The probability of dying within a year."""
    return -force.__array_namespace__().expm1(-force)


def from_q(q: Array) -> Array:
    """The force under which a share ``q`` die within a year; `CERTAIN_DEATH` from one up."""
    xp = q.__array_namespace__()
    return xp.where(q >= 1, CERTAIN_DEATH, -xp.log1p(-xp.where(q >= 1, 0, q)))


def scaled(force: Array, factor: Array) -> Array:
    """The force once each q is multiplied by ``factor``. A table that ends in q = 1 still ends there."""
    return force.__array_namespace__().where(is_certain(force), CERTAIN_DEATH, from_q(factor * to_q(force)))


def mean_decay(force: Array) -> Array:
    """The mean of ``exp(-force t)`` over a year, which is the part of it that one who starts it lives."""
    xp = force.__array_namespace__()
    small = abs(force) < 1e-8
    return xp.where(small, 1 - force / 2, to_q(force) / xp.where(small, 1, force))


def reaching(force: Array) -> Array:
    """The chance ``(..., time)`` of reaching the start of each year."""
    xp = force.__array_namespace__()
    before = xp.concatenate([xp.zeros_like(force[..., :1]), force[..., :-1]], axis=-1)
    return xp.exp(-xp.cumsum(before, axis=-1))


def years_lived(force: Array) -> Array:
    """The years ``(..., time)`` that one who starts lives in each year, the last of which goes on for ever."""
    xp = force.__array_namespace__()
    return reaching(force) * xp.concatenate([mean_decay(force[..., :-1]), 1 / force[..., -1:]], axis=-1)
