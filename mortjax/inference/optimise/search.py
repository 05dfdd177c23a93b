"""The optimiser's work on the device: L-BFGS, or evaluations along given lines, many to a call.

Each call site of an objective is compiled again, which costs more than a whole fit. So one loop, with one call
site, does both. Its line search is a state of that loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from mortjax.inference.optimise.whitening import Whitening
from mortjax.runtime.compile import compiled
from mortjax.runtime.pure import when

_MEMORY, _MOST_STEPS, _MOST_TRIES = 30, 150, 20
_SUFFICIENT_RISE, _SUFFICIENT_BEND = 1e-4, 0.9  # Wolfe's conditions


class Point(NamedTuple):
    """An evaluation. ``memory`` is whatever the objective passes on to its next call, such as a path's mode."""

    value: Any
    gradient: Any  # (size,)
    memory: Any


class Ascent(NamedTuple):
    """L-BFGS in whitened coordinates, in the middle of a line search from ``white`` along ``direction``."""

    white: Any
    point: Point
    direction: Any
    history: Any  # optax's
    length: Any
    bracket: Any  # (2,), lengths known to be too short and too long
    tries: Any
    done: Any

    @classmethod
    def start(cls, size: int, memory: Any) -> "Ascent":
        """Before the first evaluation, which is at the centre of the whitening."""
        zero, rows = np.zeros(size), np.zeros((_MEMORY, size))
        history = optax.ScaleByLBFGSState(np.int32(0), zero, zero, rows, rows, np.zeros(_MEMORY))
        point = Point(np.float64(-np.inf), zero, memory)
        return cls(zero, point, zero, history, np.float64(1), np.array([0, np.inf]), np.int32(0), np.False_)


class LineSearches(NamedTuple):
    """Points ``base + length * direction``. A length falls from one by ``shrink`` until it is above ``floor``."""

    bases: Any  # (line, size)
    directions: Any  # (line, size)
    wanted: Any  # (line,), the others are passed over
    floor: Any
    shrink: Any
    tries: Any  # with none, the ascent runs instead
    near: Any  # whether all lie so close to the last point that its memory nearly holds for them


class Found(NamedTuple):
    """Where each line ended. The length of one that never passed is zero."""

    lengths: Any
    values: Any
    gradients: Any


@compiled
def search(
    ascent: Ascent,
    lines: LineSearches,
    whitening: Whitening,
    limits: tuple[Array, Array],
    arrays: tuple,
    *,
    function: Callable[..., Point],
    options: tuple,
) -> tuple[Ascent, Found]:
    """Follow the ``lines``, or else advance the ``ascent``.

    ``limits`` are the ascent's most evaluations in this call, and the slope at which it is done. The objective is
    ``function(position, memory, near, *arrays, **options)``.
    """
    ascending, count = lines.tries == 0, len(lines.wanted)  # a batch knows which, and traces that alone
    lines, ascent = jax.tree.map(jnp.asarray, (lines, ascent))

    def wanted_from(row: Any) -> Array:
        return jnp.where(lines.wanted & (jnp.arange(count) >= row), jnp.arange(count), count).min()

    def unfinished(state: tuple) -> Array:
        ascent, _, row, _, calls = state
        return jnp.where(ascending, ~ascent.done & (calls < limits[0]), row < count)

    def evaluate(state: tuple) -> tuple:
        ascent, found, row, tries, calls = state
        length = lines.shrink**tries
        trial = whitening(ascent.white + ascent.length * ascent.direction)
        position = jnp.where(ascending, trial, lines.bases[row] + length * lines.directions[row])
        point = function(position, ascent.point.memory, lines.near, *arrays, **dict(options))
        finite = jnp.isfinite(point.value) & jnp.isfinite(point.gradient).all()
        point = point._replace(value=jnp.where(finite, point.value, -jnp.inf))
        ascent = when(ascending, lambda ascent: _advance(ascent, point, whitening, limits[1]), ascent)
        passed = point.value > lines.floor
        found = Found(*(a.at[row].set(x) for a, x in zip(found, (passed * length, *point[:2]), strict=True)))
        over = ~ascending & (passed | (tries + 1 >= lines.tries))
        return ascent, found, wanted_from(row + over), jnp.where(over, 0, tries + 1), calls + 1

    blank = Found(jnp.zeros(count), jnp.zeros(count), jnp.zeros_like(lines.bases))
    return jax.lax.while_loop(unfinished, evaluate, (ascent, blank, wanted_from(0), 0, 0))[:2]


def _advance(ascent: Ascent, point: Point, whitening: Whitening, flat: Array) -> Ascent:
    """Take the trial point if it meets Wolfe's conditions, or else try another length."""
    length, first, gradient = ascent.length, ascent.history.count == 0, whitening.pullback(point.gradient)
    slope, rise = -ascent.history.updates @ ascent.direction, point.value - ascent.point.value
    # Where the rise is lost in the rounding of the value, the slope still tells (Hager and Zhang, 2005).
    rounding, ahead = (
        jnp.finfo(length.dtype).eps * (8 * jnp.abs(ascent.point.value) + 1e5),
        gradient @ ascent.direction,
    )
    level = (rise > -rounding) & (ahead > -_SUFFICIENT_BEND * slope)
    too_long = ~((rise >= _SUFFICIENT_RISE * length * slope) | level)
    too_short = ~too_long & (ahead > _SUFFICIENT_BEND * slope)
    exhausted = ascent.tries + 1 >= _MOST_TRIES

    def take() -> Ascent:
        white = ascent.white + length * ascent.direction
        downhill, history = optax.scale_by_lbfgs(_MEMORY).update(-gradient, ascent.history, white)
        done = ~(jnp.abs(gradient).max(initial=0.0) > flat) | (history.count > _MOST_STEPS) | exhausted
        done |= ~jnp.isfinite(point.value)
        again = jnp.ones_like(length), jnp.array([0, jnp.inf], length.dtype), 0 * ascent.tries
        return Ascent(white, point, -downhill, history, *again, done)

    def retry() -> Ascent:
        low, high = bracket = ascent.bracket.at[too_long.astype(int)].set(length)
        parabola = jnp.clip(slope * length / (2 * (slope * length - rise)), 0.1, 0.5) * length
        shorter = jnp.where(low > 0, (low + high) / 2, parabola)
        length_next = jnp.where(jnp.isinf(high), 4 * length, shorter)
        length_next = jnp.where(
            (ascent.tries + 2 >= _MOST_TRIES) & (low > 0), low, length_next
        )  # known to rise
        lost = too_long & (slope * length < 1e-3 * rounding)
        return ascent._replace(
            length=length_next, bracket=bracket, tries=ascent.tries + 1, done=exhausted | lost
        )

    return jax.lax.cond(first | (~too_long & (~too_short | exhausted)), take, retry)
