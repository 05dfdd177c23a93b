"""The Kalman smoother and path sampler, as a backward filter and a forward pass.

This is forward filtering and backward sampling with time reversed. That way round, the posterior comes
out as a Markov chain in the innovations, which is at once the smoother, the sampler, the whitening that
NUTS needs and the particle filter's proposal, and states without noise need no special care.

Shapes: ``N`` steps, ``d`` states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .dynamics import Steps
from .linalg import matmul, matvec, shrink, standard_normal_log_prob
from .observation import Expansion
from .recursions import information_filter, lagged, recurse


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

    def advance(self, previous: Array, noise: Array | float) -> tuple[Array, Array]:
        """The deviation that follows ``previous``, and its innovation divided by ``root``."""
        predicted = matvec(self.transition, previous) + self.intercept
        move = self.pull - matvec(self.gain, predicted) + noise
        return predicted + matvec(self.spread, move), move

    def draw(self, noise: Array | float = 0.0) -> tuple[Array, Array]:
        """The path and its innovations, both ``(N, d)``: a sample for standard normal noise, else the mean."""
        pushed = self.intercept + matvec(self.spread, self.pull - matvec(self.gain, self.intercept) + noise)
        deviations = recurse(self.loop, pushed)
        return self.reference + deviations, matvec(self.root, self.advance(lagged(deviations), noise)[1])

    def log_prior(self, innovations: Array) -> Array:
        """Log prior density of the noise behind ``innovations``, with the Jacobian of ``draw``."""
        return standard_normal_log_prob(innovations).sum() + self.log_det.sum()


def smooth(steps: Steps, reference: Array, expansion: Expansion, look_ahead: bool = True) -> Smoother:
    """Condition the dynamics on observations whose log density has this expansion around ``reference``.

    Without ``look_ahead`` each step sees its own data alone, as in a filter's proposal.
    """
    transition, (score, own) = steps.transition, expansion
    intercept = matvec(transition, lagged(reference)) + steps.intercept - reference
    later = information_filter(transition, steps.scale, own) if look_ahead else jnp.zeros_like(own)
    root, log_det = shrink(steps.scale, own + later)
    spread = matmul(steps.scale, root)
    gain = matmul(spread.mT, own + later)
    loop = transition - matmul(spread, matmul(gain, transition))
    slope = jnp.zeros_like(score)
    if look_ahead:
        passed = matvec(loop.mT, score - matvec(own + later, intercept))
        slope = lagged(recurse(loop.mT, passed, True), reverse=True)
    pull = matvec(spread.mT, score + slope)
    return Smoother(
        reference, transition, intercept, loop, root, spread, pull, gain, log_det, Expansion(slope, later)
    )
