"""The one particle filter, and sampling from its history. Schemes are in ``proposals`` and ``volatility``.

Shapes: ``N`` steps, ``P`` particles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp


class Scheme(NamedTuple):
    """How particles move and are weighted."""

    start: Any  # the particles before the first step, a pytree of (P, ...)
    noise: Array  # (N, P, ...), drawn beforehand, which makes the moves differentiable
    move: Callable[
        [Array, Any, Array], tuple[Any, Array]
    ]  # (step, particles, noise) -> particles, log weights
    #: (step, the particles before it, one particle at it) -> log density of the link, up to a constant.
    link: Callable[[Array, Any, Any], Array] | None = None


class History(NamedTuple):
    particles: Any  # (N, P, ...)
    log_weights: Array  # (N, P), normalised
    ancestors: Array  # (N, P), into the step before


class FilterInfo(NamedTuple):
    loglik: Any  # its exponential is unbiased; minus infinity if every weight vanished, never NaN
    ess: Any  # (N,), the effective number of particles; zero where every weight vanished


def particle_filter(
    key: Array, scheme: Scheme, threshold: float = 0.5, keep_first: Any = None
) -> tuple[History, FilterInfo]:
    """Filter, resampling whenever the effective share of particles falls below ``threshold``.

    The gradient of the log-likelihood is a consistent estimate of the score: a resampled particle keeps
    the derivative of its weight, though not its value (Scibior and Wood, 2021).

    With ``keep_first`` (a traced flag) resampling is multinomial at every step, and if the flag is set
    the first particle is its own ancestor, as a conditional filter needs.
    """
    from blackjax.smc import resampling  # slow to import, and most fits never need it

    count, size = scheme.noise.shape[:2]
    even = -jnp.log(size)

    def advance(carry: tuple[Any, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (particles, log_weights), (step, noise, uniform) = carry, inputs
        weights = stop_gradient(jnp.exp(log_weights))
        if keep_first is None:
            resample = 1 / (weights**2).sum() < threshold * size
            ancestors = jnp.where(resample, resampling.systematic(uniform, weights, size), jnp.arange(size))
        else:
            resample = jnp.array(True)
            ancestors = _choose(weights, uniform)
            ancestors = ancestors.at[0].set(jnp.where(keep_first, 0, ancestors[0]))
        inherited = log_weights[ancestors]
        inherited = jnp.where(resample, inherited - stop_gradient(inherited) + even, inherited)
        particles, gains = scheme.move(step, jax.tree.map(lambda a: a[ancestors], particles), noise)
        log_weights = inherited + gains
        alive = jnp.isfinite(log_weights)
        log_weights = jnp.where(alive, log_weights, jnp.where(alive.any(), -jnp.inf, even))
        total = logsumexp(log_weights)
        log_weights = log_weights - total
        ess = alive.any() / jnp.exp(2 * log_weights).sum()
        outputs = History(particles, log_weights, ancestors), jnp.where(alive.any(), total, -jnp.inf), ess
        return (particles, log_weights), outputs

    randomness = (
        jax.random.split(key, count) if keep_first is None else jax.random.uniform(key, (count, size))
    )
    inputs = (jnp.arange(count), scheme.noise, randomness)
    _, (history, logliks, ess) = jax.lax.scan(advance, (scheme.start, jnp.full(size, even)), inputs)
    return history, FilterInfo(logliks.sum(), ess)


def _choose(weights: Array, uniform: Array) -> Array:
    """Invert the cumulative ``weights (P,)``, which need not be normalised, at each ``uniform``."""
    cumulative = jnp.cumsum(weights)
    return jnp.minimum(jnp.searchsorted(cumulative, uniform * cumulative[-1], side="right"), len(weights) - 1)


def sample_paths(key: Array, scheme: Scheme, history: History, draws: int) -> Any:
    """Draw smoothed paths ``(draws, N, ...)`` by backward sampling, or by ancestry if the scheme has no link."""
    count = len(history.log_weights)
    uniforms = jax.random.uniform(key, (count, draws))

    def at(step: Array, index: Any = slice(None)) -> Any:
        return jax.tree.map(lambda a: a[step][index], history.particles)

    def back(index: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        step, uniform = inputs
        chosen, link = at(step, index), scheme.link
        if link is None:
            return history.ancestors[step, index].astype(index.dtype), chosen

        def parent(particle: Any, u: Array) -> Array:
            log_weights = history.log_weights[step - 1] + link(step, at(step - 1), particle)
            log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
            return _choose(jnp.exp(log_weights - log_weights.max()), u)

        return jax.vmap(parent)(chosen, uniform), chosen

    # The first step needs no parent, so its uniform serves for the last step's own draw.
    last = _choose(jnp.exp(history.log_weights[-1]), uniforms[0])
    _, paths = jax.lax.scan(back, last, (jnp.arange(count), uniforms), reverse=True)
    return jax.tree.map(lambda a: a.swapaxes(0, 1), paths)
