"""One step of the forward Kalman filter, in the dimension of the state however many cells are observed.

Particles run it side by side. A lone system is filtered backwards, by ``smoother``.

Shapes: ``N`` steps, ``d`` states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mortjax.statespace.dynamics import Steps
from mortjax.statespace.linalg import cholesky, log_diagonal, matmul, matvec, shrink
from mortjax.statespace.observation import Observation


class Gaussian(NamedTuple):
    mean: Array  # (..., d)
    covariance: Array  # (..., d, d)


class Projection(NamedTuple):
    """A step's Gaussian log density as ``constant + score x - x' information x / 2``."""

    constant: Array  # (N,)
    score: Array  # (N, d)
    information: Array  # (N, d, d)


def project(observation: Observation, d: int) -> Projection:
    """Reduce linear-Gaussian observations to the state's dimension. A missing cell adds nothing."""
    zero = jnp.zeros((len(observation.weight), d))
    return Projection(observation.log_prob(zero), *observation.expand(zero))


def kalman_step(previous: Gaussian, step: Steps, data: Projection) -> tuple[Gaussian, Array]:
    """Predict and update once; also return the log density of the step's data. Leading axes broadcast."""
    mean = matvec(step.transition, previous.mean) + step.intercept
    carried = matmul(step.transition, matmul(previous.covariance, step.transition.mT))
    scale = cholesky(carried + matmul(step.scale, step.scale.mT))
    root = shrink(scale, data.information)
    root, log_det = matmul(scale, root), log_diagonal(root)
    residual = data.score - matvec(data.information, mean)
    pull = matvec(root.mT, residual)
    loglik = data.constant + 0.5 * (((data.score + residual) * mean).sum(-1) + (pull**2).sum(-1)) + log_det
    return Gaussian(mean + matvec(root, pull), matmul(root, root.mT)), loglik
