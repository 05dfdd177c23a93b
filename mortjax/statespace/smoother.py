"""The Kalman smoother and path sampler, as a backward filter and a forward pass.

This is forward filtering and backward sampling with time reversed. That way round, the posterior comes
out as a Markov chain in the innovations, which is at once the smoother, the sampler, the whitening that
NUTS needs and the particle filter's proposal, and states without noise need no special care.

Shapes: ``N`` steps, ``d`` states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .dynamics import Steps, lagged
from .kalman import Gaussian
from .linalg import matmul, matvec, shrink, standard_normal_log_prob
from .observation import Expansion


class Smoother(NamedTuple):
    """The path given Gaussian observations, in deviations from a reference path to keep the numbers small."""

    reference: Array  # (N, d)
    transition: Array  # (N, d, d)
    intercept: Array  # (N, d), of the deviations
    root: Array  # (N, d, d), a square root of each innovation's conditional covariance
    spread: Array  # (N, d, d), the same for the state
    pull: Array  # (N, d)
    gain: Array  # (N, d, d)
    log_det: Array  # (N,), of root
    future: Expansion  # what later data say about each state

    def advance(self, previous: Array, noise: Array) -> tuple[Array, Array]:
        """For one step's slice: the next deviation, and its innovation divided by ``root``."""
        predicted = matvec(self.transition, previous) + self.intercept
        move = self.pull - matvec(self.gain, predicted) + noise
        return predicted + matvec(self.spread, move), move

    def draw(self, noise: Array | float = 0.0) -> tuple[Array, Array]:
        """The path and its innovations, both ``(N, d)``: a sample for standard normal noise, the mean for none."""

        def forward(previous: Array, inputs: tuple[Smoother, Array]) -> tuple[Array, tuple[Array, Array]]:
            deviation, move = inputs[0].advance(previous, inputs[1])
            return deviation, (deviation, move)

        inputs = (self, jnp.broadcast_to(noise, self.reference.shape))
        _, (deviations, moves) = jax.lax.scan(forward, jnp.zeros_like(self.reference[0]), inputs)
        return self.reference + deviations, matvec(self.root, moves)

    def log_prior(self, innovations: Array) -> Array:
        """Log prior density of the noise behind ``innovations``, with the Jacobian of ``draw``."""
        return standard_normal_log_prob(innovations).sum() + self.log_det.sum()

    def marginals(self) -> Gaussian:
        """Each state's smoothed mean and covariance."""

        def forward(previous: Array, step: Smoother) -> tuple[Array, Array]:
            carry = step.transition - matmul(step.spread, matmul(step.gain, step.transition))
            covariance = matmul(carry, matmul(previous, carry.mT)) + matmul(step.spread, step.spread.mT)
            return covariance, covariance

        return Gaussian(self.draw()[0], jax.lax.scan(forward, jnp.zeros_like(self.root[0]), self)[1])


def smooth(steps: Steps, reference: Array, expansion: Expansion, look_ahead: bool = True) -> Smoother:
    """Condition the dynamics on observations whose log density has this expansion around ``reference``.

    Without ``look_ahead`` each step sees its own data alone, as in a filter's proposal.
    """
    intercept = matvec(steps.transition, lagged(reference)) + steps.intercept - reference

    def backward(future: Expansion, inputs: tuple[Steps, Expansion]) -> tuple[Expansion, tuple]:
        step, own = inputs
        score, information = own.score + future.score, own.information + future.information
        root, log_det = shrink(step.scale, information)
        spread = matmul(step.scale, root)
        pull, gain = matvec(spread.mT, score), matmul(spread.mT, information)
        outputs = (root, spread, pull, gain, log_det, future)
        if not look_ahead:
            return future, outputs
        information = information - matmul(gain.mT, gain)
        score = score - matvec(gain.mT, pull) - matvec(information, step.intercept)
        information = matmul(step.transition.mT, matmul(information, step.transition))
        # Rounding errors that are not symmetric would grow from step to step.
        return Expansion(matvec(step.transition.mT, score), (information + information.mT) / 2), outputs

    nothing = jax.tree.map(lambda a: jnp.zeros_like(a[0]), expansion)
    _, outputs = jax.lax.scan(
        backward, nothing, (steps._replace(intercept=intercept), expansion), reverse=True
    )
    return Smoother(reference, steps.transition, intercept, *outputs)
