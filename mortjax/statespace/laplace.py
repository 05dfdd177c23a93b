"""The Laplace approximation: Newton steps on the path, each a smoother on pseudo-observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from .linalg import matvec
from .observation import Expansion, Observation
from .sensitivity import Peak, derivative_only, log_det_rise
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


class _Attempt(NamedTuple):
    smoother: Smoother
    mean: Array
    holds: Array  # whether the expansion is still true at the mean
    steps: Array


def find_mode(system: System, nearby: Array | None = None, near: ArrayLike = True) -> Array:
    """The most probable path ``(N, d)``, with no gradient; zeros where any point of expansion is exact.

    ``nearby`` is the mode of a similar system, and NaN counts as none. If that system is so ``near`` as to be almost
    equal, one step from it is enough. Otherwise it serves as a start only where there can be no second mode.
    """
    if system.observation.linear_gaussian:
        return jnp.zeros(system.shape)
    observation = system.observation
    guess, zero = observation.guess(system.shape[1]), jnp.zeros(system.shape)
    cold = (
        jnp.array(True)
        if nearby is None
        else jnp.isnan(nearby).any() | ~(near | jnp.array(observation.concave))
    )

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
        gain = value - state.value
        if nearby is not None and observation.concave:
            # If the expansion still holds after the step, the one that marginal_loglik takes will finish.
            error, bend = _misfit(observation, expansion, state.path, path)
            gain = jnp.where(~cold & (error.sum() <= 0.01 * bend.sum() + _tolerance()), 0.0, gain)
        elif (
            zero.dtype != jnp.float64
        ):  # the last gains are lost in rounding, but the size of the move is not
            gain = jnp.maximum(
                gain, 100 * size**2 * _misfit(observation, expansion, state.path, path)[1].max()
            )
        return _Search(*at(size), value, gain, state.steps + 1)

    start = _Search(
        zero if nearby is None else jnp.where(cold, zero, nearby),
        zero,
        jnp.array(-jnp.inf, float),
        jnp.array(jnp.inf, float),
        jnp.array(0),
    )
    # Newton's method squares the error, so a small last gain leaves a negligible one; scoring does not.
    enough = _tolerance() * (1e3 if observation.concave and zero.dtype == jnp.float64 else 1.0)
    search = jax.lax.while_loop(
        lambda state: (
            (state.gain > enough) & (state.steps < jnp.where(cold | ~jnp.asarray(near), MAX_STEPS, 1))
        ),
        newton,
        start,
    )
    return stop_gradient(search.path)


def _misfit(observation: Observation, expansion: Expansion, start: Array, end: Array) -> tuple[Array, Array]:
    """How far off at ``end`` an expansion around ``start`` is in each step, and its quadratic term there."""
    move = end - start
    bend = (move * matvec(expansion.information, move)).sum(-1) / 2
    gained = observation.log_prob(end) - observation.log_prob(start)
    return jnp.abs(gained - (move * expansion.score).sum(-1) + bend), bend


def _tolerance() -> float:
    return 1e-7 if jnp.zeros(()).dtype == jnp.float64 else 1e-2


def approximate(system: System, mode: Array | None = None) -> Smoother:
    """The Gaussian approximation to the path's posterior; it is exact for a linear-Gaussian system."""
    mode = find_mode(system) if mode is None else mode
    return smooth(system.steps, mode, system.observation.expand(mode))


def approximate_near(system: System, guess: Array) -> Smoother:
    """``approximate`` by a few plain Newton steps from ``guess``, and by the full search only if they fail."""
    if system.observation.linear_gaussian:
        return approximate(system)
    observation = system.observation

    def attempt(last: _Attempt) -> _Attempt:
        expansion = observation.expand(last.mean)
        smoother = smooth(system.steps, last.mean, expansion)
        mean = smoother.draw()[0]
        error = _misfit(observation, expansion, last.mean, mean)[0]
        return _Attempt(smoother, mean, error.max() < 0.05, last.steps + 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: approximate(system, guess)))
    start = _Attempt(blank, guess, jnp.array(False), jnp.array(0))
    found = jax.lax.while_loop(lambda last: ~last.holds & (last.steps < 3), attempt, start)
    # Under vmap, a cond would always pay for the full search.
    searched = jax.lax.while_loop(
        lambda last: ~last.holds,
        lambda last: last._replace(smoother=approximate(system), holds=jnp.array(True)),
        found,
    )
    return searched.smoother


def marginal_loglik(system: System, mode: Array | None = None) -> Array:
    """The log-likelihood with the path integrated out, by Kalman filter or else by Laplace's method."""
    observation, steps = system.observation, stop_gradient(system.steps)
    change = jax.tree.map(derivative_only, system.steps)
    mode = stop_gradient(find_mode(system) if mode is None else mode)
    expansion = stop_gradient(observation.expand(mode, exact=True))
    smoother = newton = smooth(steps, mode, expansion)
    peak = Peak.of(newton)
    height = observation.log_prob(peak.path).sum() - 0.5 * (peak.innovations**2).sum()
    height += derivative_only(peak.rise(change))
    if observation.linear_gaussian:
        information = observation.expand(mode).information
        rise = derivative_only(log_det_rise(smoother, steps.scale, change, information))
        return height + smoother.log_det.sum() + rise

    # The curvature depends on the path, and so on how the parameters move its peak.
    at_peak = observation.expand(peak.path)
    path = peak.path + derivative_only(peak.shift(newton, steps.scale, change, at_peak.score))
    if not observation.concave:
        expansion = stop_gradient(at_peak)
        smoother = smooth(steps, peak.path, expansion)
    information = observation.expand(path).information - expansion.information
    return height + smoother.log_det.sum() + log_det_rise(smoother, steps.scale, change, information)
