"""The sequential part of filtering and smoothing, cut down to what cannot be done for all steps at once.

A step of a scan costs far more in overhead than in arithmetic, and its automatic derivative several times
more again. So each loop here has a minimal body, and a derivative that is one more linear recursion.

Shapes: ``N`` steps, ``d`` states.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .linalg import matmul, matvec, shrink


def lagged(rows: Array, reverse: bool = False) -> Array:
    """``rows (N, ...)`` one step earlier with zeros first, or with ``reverse`` one step later with zeros last."""
    zero = jnp.zeros_like(rows[:1])
    return jnp.concatenate([rows[1:], zero] if reverse else [zero, rows[:-1]])


def accumulate(matrices: Array, offsets: Array, reverse: bool = False) -> Array:
    """``recurse`` with no rule for its derivative. For ``offsets (N, d, d)`` it carries a covariance."""

    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, offset = inputs
        carried = (
            matvec(matrix, previous) if offset.ndim == 1 else matmul(matrix, matmul(previous, matrix.mT))
        )
        return (carried + offset,) * 2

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


def _gain(scale: Array, information: Array) -> tuple[Array, Array]:
    spread = matmul(scale, shrink(scale, information)[0])
    return spread, matmul(spread.mT, information)


@jax.custom_jvp
def information_filter(transition: Array, scale: Array, own: Array) -> Array:
    """The information ``(N, d, d)`` on each state from later steps, given each step's ``own`` information."""

    def backward(future: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        transition, scale, own = inputs
        total = own + future
        if total.shape == (1, 1):  # so short that XLA compiles the whole loop as one kernel
            return transition**2 * total / (1 + scale**2 * total), future
        gain = _gain(scale, total)[1]
        passed = matmul(transition.mT, matmul(total - matmul(gain.mT, gain), transition))
        # Rounding errors that are not symmetric would grow from step to step.
        return (passed + passed.mT) / 2, future

    return jax.lax.scan(backward, jnp.zeros_like(own[0]), (transition, scale, own), reverse=True)[1]


@information_filter.defjvp
def _information_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (transition, scale, own), (d_transition, d_scale, d_own) = primals, tangents
    future = information_filter(*primals)
    spread, gain = _gain(scale, own + future)
    loop = transition - matmul(spread, matmul(gain, transition))
    passed = matmul((own + future).mT, loop)
    half = matmul(passed.mT, d_transition - matmul(d_scale, matmul(scale.mT, passed)))
    source = matmul(loop.mT, matmul(d_own, loop)) + half + half.mT
    return future, lagged(accumulate(loop.mT, source, reverse=True), reverse=True)
