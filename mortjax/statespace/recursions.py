"""The sequential part of filtering and smoothing, cut down to what cannot be done for all steps at once.

A step of a scan costs far more in overhead than in arithmetic, and its automatic derivative several times
more again. So each loop here has a minimal body, and a derivative that is one more linear recursion.

Shapes: ``N`` steps, ``d`` states.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mortjax.statespace.linalg import lower_half, matmul, matvec, shrink


def lagged(rows: Array, reverse: bool = False) -> Array:
    """``rows (N, ...)`` one step earlier with zeros first, or with ``reverse`` one step later with zeros last."""
    zero = jnp.zeros_like(rows[:1])
    return jnp.concatenate([rows[1:], zero] if reverse else [zero, rows[:-1]])


def accumulate(matrices: Array, offsets: Array, reverse: bool = False) -> Array:
    """``recurse`` with no rule for its derivative. For ``offsets (N, d, d)`` it carries a covariance."""

    # Or a derivative would run one more loop, only to store each matrix in the shape that the product takes.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, offset = inputs
        right = previous[:, None] if offset.ndim == 1 else matmul(previous, matrix.mT)
        return (matmul(matrix, right).reshape(offset.shape) + offset,) * 2

    return jax.lax.scan(
        step, jnp.zeros(offsets.shape[1:], offsets.dtype), (matrices, offsets), reverse=reverse
    )[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def recurse(matrices: Array, offsets: Array, reverse: bool = False) -> Array:
    """``x[n] = matrices[n] x[n-1] + offsets[n]`` from zero, for ``(N, d, d)`` and ``(N, d)``."""
    return accumulate(matrices, offsets, reverse)


@recurse.defjvp
def _recurse_jvp(
    reverse: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    rows = recurse(*primals, reverse)
    return rows, accumulate(primals[0], matvec(tangents[0], lagged(rows, reverse)) + tangents[1], reverse)


class Filtered(NamedTuple):
    """What the backward filter finds for each step. Both are ``(N, d, d)``."""

    later: Array  # the information on the state from later steps
    root: Array  # of the innovation's covariance, as from ``shrink``


def close_loop(
    transition: Array, scale: Array, information: Array, root: Array
) -> tuple[Array, Array, Array]:
    """The ``spread``, ``gain`` and ``loop`` of a ``Smoother``, given all the information on each state."""
    spread = matmul(scale, root)
    gain = matmul(spread.mT, information)
    return spread, gain, transition - matmul(spread, matmul(gain, transition))


@jax.custom_jvp
def information_filter(transition: Array, scale: Array, own: Array) -> Filtered:
    """Filter backwards, given each step's ``own`` information ``(N, d, d)``."""
    scalar = own.shape[-1] == 1

    def backward(later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        transition, scale, own = inputs
        total = own + later
        if scalar:  # so short that XLA compiles the whole loop as one kernel
            return transition**2 * total / (1 + scale**2 * total), (later, None)
        root = shrink(scale, total)
        gain = close_loop(transition, scale, total, root)[1]
        passed = matmul(transition.mT, matmul(total - matmul(gain.mT, gain), transition))
        # Rounding errors that are not symmetric would grow from step to step.
        return (passed + passed.mT) / 2, (later, root)

    later, root = jax.lax.scan(backward, jnp.zeros_like(own[0]), (transition, scale, own), reverse=True)[1]
    return Filtered(later, shrink(scale, own + later) if scalar else root)


@information_filter.defjvp
def _information_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Filtered, Filtered]:
    (transition, scale, own), (d_transition, d_scale, d_own) = primals, tangents
    later, root = found = information_filter(*primals)
    spread, gain, loop = close_loop(transition, scale, own + later, root)
    passed = matmul((own + later).mT, loop)
    half = matmul(passed.mT, d_transition - matmul(d_scale, matmul(scale.mT, passed)))
    source = matmul(loop.mT, matmul(d_own, loop)) + half + half.mT
    d_later = lagged(accumulate(loop.mT, source, reverse=True), reverse=True)
    half = matmul(gain, matmul(d_scale, root))
    relative = matmul(spread.mT, matmul(d_own + d_later, spread)) + half + half.mT
    return found, Filtered(d_later, -matmul(root, lower_half(relative).mT))
