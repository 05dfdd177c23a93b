"""The Laplace approximation: Newton steps on the path, each a smoother on pseudo-observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .linalg import matvec
from .observation import Expansion
from .smoother import Smoother, smooth
from .system import System

MAX_STEPS = 60
MAX_HALVINGS = 25


class _Search(NamedTuple):
    path: Array
    innovations: Array
    value: Array
    gain: Array
    steps: Array


def find_mode(system: System, nearby: Array | None = None) -> Array:
    """The most probable path ``(N, d)``, with no gradient; zeros where any point of expansion is exact.

    ``nearby`` is the mode of an almost equal system, from which one step is enough; NaN counts as none.
    """
    if system.observation.linear_gaussian:
        return jnp.zeros(system.shape)
    observation = system.observation
    guess, zero = observation.guess(system.shape[1]), jnp.zeros(system.shape)
    cold = jnp.array(True) if nearby is None else jnp.isnan(nearby).any()

    def objective(path: Array, innovations: Array) -> Array:
        return observation.log_prob(path).sum() - 0.5 * (innovations**2).sum()

    def newton(state: _Search) -> _Search:
        first = state.steps == 0
        expansion = jax.tree.map(
            lambda a, b: jnp.where(first & cold, a, b), guess, observation.expand(state.path)
        )
        path, innovations = smooth(system.steps, state.path, expansion).draw()

        def at(size: Array) -> tuple[Array, Array]:
            # The path is linear in its innovations, so the two can be damped together.
            return state.path + size * (path - state.path), state.innovations + size * (
                innovations - state.innovations
            )

        def worse(trial: tuple[Array, Array]) -> Array:
            size, value = trial
            accepted = (value >= state.value - _tolerance()) | first
            return (size > 1) | (~accepted & (size > 0.5**MAX_HALVINGS))

        size, value = jax.lax.while_loop(
            worse, lambda trial: (trial[0] / 2, objective(*at(trial[0] / 2))), (jnp.array(2.0), state.value)
        )
        return _Search(*at(size), value, value - state.value, state.steps + 1)

    start = _Search(
        zero if nearby is None else jnp.nan_to_num(nearby),
        zero,
        jnp.array(-jnp.inf, float),
        jnp.array(jnp.inf, float),
        jnp.array(0),
    )
    # Newton's method squares the error, so a small last gain leaves a negligible one; scoring does not.
    enough = _tolerance() * (1e3 if observation.concave and zero.dtype == jnp.float64 else 1.0)
    search = jax.lax.while_loop(
        lambda state: (state.gain > enough) & (state.steps < jnp.where(cold, MAX_STEPS, 1)), newton, start
    )
    return stop_gradient(search.path)


def _tolerance() -> float:
    return 1e-7 if jnp.zeros(()).dtype == jnp.float64 else 1e-2


def approximate(system: System, mode: Array | None = None) -> Smoother:
    """The Gaussian approximation to the path's posterior; it is exact for a linear-Gaussian system."""
    mode = find_mode(system) if mode is None else mode
    return smooth(system.steps, mode, system.observation.expand(mode))


def approximate_near(system: System, guess: Array) -> Smoother:
    """``approximate`` without the search, wherever the expansion around ``guess`` still holds at the mode."""
    if system.observation.linear_gaussian:
        return approximate(system)
    observation, expansion = system.observation, system.observation.expand(guess)
    smoother = smooth(system.steps, guess, expansion)
    move = smoother.draw()[0] - guess
    promised = (move * (expansion.score - matvec(expansion.information, move) / 2)).sum()
    gained = (observation.log_prob(guess + move) - observation.log_prob(guess)).sum()
    return jax.lax.cond(jnp.abs(gained - promised) < 2, lambda: smoother, lambda: approximate(system))


def marginal_loglik(system: System, mode: Array | None = None) -> Array:
    """The log-likelihood with the path integrated out, by Kalman filter or else by Laplace's method."""
    if system.observation.linear_gaussian:
        smoother = approximate(system)
        # The joint density is highest at these innovations, so their own derivative would add nothing.
        innovations = stop_gradient(smoother.draw()[1])
        fit = system.observation.log_prob(system.steps.simulate(innovations)).sum()
        return fit - 0.5 * (innovations**2).sum() + smoother.log_det.sum()
    mode = find_mode(system) if mode is None else mode
    # One more exact Newton step carries the derivative of the mode (the implicit function theorem).
    score, information = system.observation.expand(mode, exact=True)
    newton = smooth(system.steps, mode, Expansion(score, stop_gradient(information)))
    path, innovations = newton.draw()
    log_det = approximate(system, path).log_det.sum()
    return system.observation.log_prob(path).sum() - 0.5 * (innovations**2).sum() + log_det
