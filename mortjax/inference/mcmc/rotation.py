"""Hamiltonian dynamics that follow the standard normal part of a whitened target exactly.

A leapfrog step must shrink as the dimension grows, even on a normal target. This one errs only in what the target
has beyond the normal (Shahbaba, Lan, Johnson and Neal, 2014), so it can be several times as long.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


def rotate(
    position: Array,
    momentum: Array,
    gradient: Array,
    size: Array,
    evaluate: Callable[[Array], tuple[Array, Array]],
    stiffness: Any = 1.0,
) -> tuple[Array, Array, Array, Array]:
    """One reversible step that keeps volume. Returns the position, momentum, log density and gradient.

    ``evaluate`` gives the last two. ``stiffness`` is one, or zero for a plain leapfrog step.
    """
    momentum += size / 2 * (gradient + stiffness * position)
    cosine, sine = jnp.cos(stiffness * size), size * jnp.sinc(stiffness * size / jnp.pi)
    position, momentum = cosine * position + sine * momentum, cosine * momentum - stiffness * sine * position
    value, gradient = evaluate(position)
    return position, momentum + size / 2 * (gradient + stiffness * position), value, gradient
