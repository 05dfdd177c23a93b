"""The Laplace approximation: Newton steps on the path, each a smoother on pseudo-observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from mortjax.statespace.linalg import matvec
from mortjax.statespace.observation import Expansion, Observation
from mortjax.statespace.sensitivity import Peak, derivative_only, log_det_rise
from mortjax.statespace.smoother import Smoother, smooth
from mortjax.statespace.system import System

MAX_STEPS = 200
MAX_HALVINGS = 25


class _Search(NamedTuple):
    path: Array
    innovations: Array
    value: Array
    gain: Array
    steps: Array


def find_mode(
    system: System, nearby: Array | None = None, near: ArrayLike = True, slack: float = 0.0
) -> Array:
    """The most probable path ``(N, d)``, with no gradient; zeros where any point of expansion is exact.

    ``nearby`` is the mode of a similar system, and NaN counts as none. If that system is so ``near`` as to be almost
    equal, one step from it is enough. Otherwise the search starts there, and so keeps to one of several modes.
    It may stop once a step gains less than ``slack``.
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
    enough = slack + _tolerance() * (1e3 if observation.concave and zero.dtype == jnp.float64 else 1.0)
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
    """``approximate`` by a search from ``guess``, which ends once the mode is within a fraction of its spread."""
    return approximate(system, find_mode(system, guess, near=False, slack=0.05))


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
