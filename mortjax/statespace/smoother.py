"""The Kalman smoother and path sampler, as a backward filter and a forward pass.

This is forward filtering and backward sampling with time reversed. That way round, the posterior comes
out as a Markov chain in the innovations, which is at once the smoother, the sampler, the whitening that
NUTS needs and the particle filter's proposal, and states without noise need no special care.

Shapes: ``N`` steps, ``d`` states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mortjax.statespace.dynamics import Steps
from mortjax.statespace.linalg import log_diagonal, matvec, shrink, standard_normal_log_prob
from mortjax.statespace.observation import Expansion
from mortjax.statespace.recursions import close_loop, information_filter, lagged, recurse


class Smoother(NamedTuple):
    """The path given Gaussian observations, in deviations from a reference path to keep the numbers small."""

    reference: Array  # (N, d)
    transition: Array  # (N, d, d)
    intercept: Array  # (N, d), of the deviations
    loop: Array  # (N, d, d), the transition given the data
    root: Array  # (N, d, d), a square root of each innovation's conditional covariance
    spread: Array  # (N, d, d), the same for the state
    pull: Array  # (N, d)
    gain: Array  # (N, d, d)
    log_det: Array  # (N,), of root
    future: Expansion  # what later data say about each state
    onward: Expansion  # the same with the step's own data

    def advance(self, previous: Array, noise: Array | float) -> tuple[Array, Array]:
        """The deviation that follows ``previous``, and its innovation divided by ``root``."""
        predicted = matvec(self.transition, previous) + self.intercept
        move = self.pull - matvec(self.gain, predicted) + noise
        return predicted + matvec(self.spread, move), move

    def _deviations(self, intercept: Array, pull: Array) -> Array:
        return recurse(self.loop, intercept + matvec(self.spread, pull - matvec(self.gain, intercept)))

    def draw(self, noise: Array | float = 0.0) -> tuple[Array, Array]:
        """The path and its innovations, both ``(N, d)``: a sample for standard normal noise, else the mean."""
        deviations = self._deviations(self.intercept, self.pull + noise)
        return self.reference + deviations, matvec(self.root, self.advance(lagged(deviations), noise)[1])

    def linear_response(self, intercept: Array, score: Array) -> Array:
        """How far the mean ``(N, d)`` moves when these are added to the intercepts and the observations' score."""
        slope = _later_score(self.loop, self.onward.information, intercept, score)
        return self._deviations(intercept, matvec(self.spread.mT, score + slope))

    def log_prior(self, innovations: Array) -> Array:
        """Log prior density of the noise behind ``innovations``, with the Jacobian of ``draw``."""
        return standard_normal_log_prob(innovations).sum() + self.log_det.sum()


def _later_score(loop: Array, information: Array, intercept: Array, score: Array) -> Array:
    passed = matvec(loop.mT, score - matvec(information, intercept))
    return lagged(recurse(loop.mT, passed, True), reverse=True)


def smooth(steps: Steps, reference: Array, expansion: Expansion, look_ahead: bool = True) -> Smoother:
    """Condition the dynamics on observations whose log density has this expansion around ``reference``.

    Without ``look_ahead`` each step sees its own data alone, as in a filter's proposal.
    """
    transition, (score, own) = steps.transition, expansion
    intercept = matvec(transition, lagged(reference)) + steps.intercept - reference
    if look_ahead:
        later, root = information_filter(transition, steps.scale, own)
    else:
        later, root = jnp.zeros_like(own), shrink(steps.scale, own)
    total, log_det = own + later, log_diagonal(root)
    spread, gain, loop = close_loop(transition, steps.scale, total, root)
    slope = _later_score(loop, total, intercept, score) if look_ahead else jnp.zeros_like(score)
    pull = matvec(spread.mT, score + slope)
    future, onward = Expansion(slope, later), Expansion(score + slope, total)
    return Smoother(reference, transition, intercept, loop, root, spread, pull, gain, log_det, future, onward)
