"""Inference for a volatility alone, with the states Kalman-filtered or given.

Shapes: ``N`` steps, the first with no volatility of its own; ``P`` particles; ``d`` states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mortjax.statespace.kalman import Gaussian, Projection, kalman_step, project
from mortjax.statespace.laplace import approximate, marginal_loglik
from mortjax.statespace.linalg import matvec
from mortjax.statespace.observation import Expansion
from mortjax.statespace.particle_filter import Scheme, particle_filter, sample_paths
from mortjax.statespace.recursions import lagged
from mortjax.statespace.smoother import smooth
from mortjax.statespace.system import Latent, System, Volatility


class Particle(NamedTuple):
    log_volatility: Array  # (P,)
    filtered: Gaussian  # (P, d) and (P, d, d)


def _volatility(system: System) -> Volatility:
    assert system.volatility is not None
    return system.volatility


def _log_normaliser(system: System) -> Array:
    """Each step's log density ``(N,)`` where the observations fit exactly."""
    observation = system.observation
    return -(observation.weight * (jnp.log(observation.spread()) + 0.5 * jnp.log(2 * jnp.pi))).sum(-1)


def expand_volatility(system: System) -> tuple[Array, Expansion]:
    """The most probable volatility ``(N - 1, 1)``, by damped Fisher scoring, and the likelihood's expansion there."""
    volatility, count = _volatility(system), system.shape[0] - 1

    def loglik(values: Array) -> Array:
        return marginal_loglik(system.given(values))

    def score(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Expansion]:
        values = state[1]
        if volatility.acts_on == "state":  # an innovation tells of its variance as far as the data reveal it
            information = 0.5 * (1 - (approximate(system.given(values)).root[1:, 0] ** 2).sum(-1)) ** 2
        else:
            information = 0.5 * system.observation.weight.sum(-1)[1:]
        expansion = Expansion(jax.grad(loglik)(values)[:, None], information[:, None, None])
        target = smooth(volatility.linearised(values), values[:, None], expansion).draw()[0][:, 0]
        return (values, values + jnp.clip(0.5 * (target - values), -0.5, 0.5)), expansion

    start = volatility.simulate(jnp.zeros(count))
    (values, _), expansions = jax.lax.scan(score, (start, start), length=40)
    return values[:, None], jax.tree.map(lambda a: a[-1], expansions)


def kalman_scheme(key: Array, system: System, particles: int) -> Scheme:
    """Volatilities drawn from their own dynamics, each with a Kalman filter for the states."""
    volatility, (count, d) = _volatility(system), system.shape
    projection, normaliser = project(system.observation, d), _log_normaliser(system)
    cells = jnp.sum(system.observation.weight, -1)

    def move(step: Array, previous: Particle, noise: Array) -> tuple[Particle, Array]:
        mean, sd = volatility.step(previous.log_volatility)
        value = jnp.where(step > 0, mean + sd * noise, previous.log_volatility)
        local, data = jax.tree.map(lambda a: a[step], (system.steps, projection))
        effect = jnp.where(step > 0, value, 0.0)
        if volatility.acts_on == "observation":
            factor = jnp.exp(-effect)
            constant = (
                normaliser[step] + factor * (data.constant - normaliser[step]) - cells[step] * effect / 2
            )
            data = Projection(
                constant, factor[:, None] * data.score, factor[:, None, None] * data.information
            )
        filtered, loglik = kalman_step(previous.filtered, volatility.scale_steps(local, effect), data)
        return Particle(value, filtered), loglik

    nothing = Gaussian(jnp.zeros((particles, d)), jnp.zeros((particles, d, d)))
    start = Particle(jnp.full(particles, volatility.initial, float), nothing)
    return Scheme(start, jax.random.normal(key, (count, particles)), move)


def update_volatility(key: Array, system: System, latent: Latent, particles: int) -> tuple[Array, Array]:
    """One particle independent Metropolis-Hastings step for the volatility given the path.

    The other blocks of a Gibbs sweep have moved since the current volatility was accepted, so its stored
    likelihood estimate would be stale. A conditional filter around it gives a valid new one.

    Returns the new volatility ``(N - 1,)``, and whether the independent proposal was accepted.
    """
    volatility, steps, path = _volatility(system), system.steps, latent.path
    assert latent.log_volatility is not None
    current = latent.log_volatility
    # Given the path, a step tells of its volatility through a count of residuals and their sum of squares.
    if volatility.acts_on == "state":
        residuals = (path - matvec(steps.transition, lagged(path)) - steps.intercept)[:, 0]
        squares, cells = (residuals / steps.scale[:, 0, 0]) ** 2, jnp.ones(len(path))
    else:
        squares = 2 * (_log_normaliser(system) - system.observation.log_prob(path))
        cells = system.observation.weight.sum(-1)

    def run(key: Array, conditional: Array) -> tuple[Array, Array]:
        def move(step: Array, previous: Array, noise: Array) -> tuple[Array, Array]:
            mean, sd = volatility.step(previous)
            value = mean + sd * noise
            value = value.at[0].set(jnp.where(conditional, current[step], value[0]))
            return value, -0.5 * (cells[step + 1] * value + squares[step + 1] * jnp.exp(-value))

        keys = jax.random.split(key, 3)
        scheme = Scheme(
            jnp.full(particles, volatility.initial, float),
            jax.random.normal(keys[0], (len(current), particles)),
            move,
            lambda _, previous, value: volatility.log_prob(previous, value),
        )
        history, info = particle_filter(keys[1], scheme, keep_first=conditional)
        return sample_paths(keys[2], scheme, history, 1)[0], info.loglik

    keys = jax.random.split(key, 3)
    (kept, proposed), (old, new) = jax.vmap(run)(keys[:2], jnp.array([True, False]))
    accepted = jnp.log(jax.random.uniform(keys[2])) < new - old
    return jnp.where(accepted, proposed, kept), accepted
