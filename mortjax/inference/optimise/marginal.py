"""The likelihood with the path integrated out by Kalman filter or Laplace's method, and its maximum."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mortjax.inference.job import Job
from mortjax.inference.optimise import response
from mortjax.inference.optimise.maximum import Maximiser, Optimum, first_whitening
from mortjax.inference.optimise.mode import locate
from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.padding import PaddedObjective
from mortjax.inference.optimise.search import Point
from mortjax.inference.optimise.whitening import Whitening
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.modelling.protocols import Structured
from mortjax.runtime.compile import compile_ahead
from mortjax.runtime.pure import choose
from mortjax.statespace.laplace import find_mode, marginal_loglik


class PathMode(NamedTuple):
    """What an evaluation remembers."""

    mode: Any  # of the path
    loglik: Any  # without any penalty


def _marginal(vector: Array, last: PathMode, near: Array, cells: Cells, *, model: Model) -> Point:
    mode = find_mode(Unconstrained(model, cells, vector).system, last.mode, near)

    def objective(vector: Array) -> tuple[Array, Array]:
        run = Unconstrained(model, cells, vector)
        loglik = marginal_loglik(run.system, mode)
        return loglik + run.log_weight(False, model.penalised), loglik + run.log_penalty(False)

    (value, loglik), gradient = jax.value_and_grad(objective, has_aux=True)(vector)
    return Point(value, gradient, PathMode(mode, loglik))


def joint_objective(job: Job) -> Objective:
    """The likelihood of a vector, with any random effects held at their values in it."""
    nothing = PathMode(np.full(job.outline.shape, np.nan), np.float64(np.nan))
    return Objective(_marginal, (job.arrays,), {"model": job.model}, job.budget, nothing)


def evaluate(job: Job, vector: Any) -> Optimum:
    """The likelihood at ``vector``, by Kalman filter or Laplace's method. Its objective's memory is a ``PathMode``."""
    whitening = first_whitening(vector, len(vector))
    return Maximiser(joint_objective(job), np.inf, rounds=0, measure=lambda *_: (whitening, np.False_))(
        whitening
    )


def maximiser(job: Job) -> Maximiser:
    """That of the likelihood without particles: exact if the system is linear and Gaussian, and otherwise Laplace's."""
    if not isinstance(job.model, Structured):
        return Maximiser(joint_objective(job), tolerance=1e-5, rounds=6)
    objective = PaddedObjective.of(joint_objective(job), job)
    measure = functools.partial(response.measure, job)
    return Maximiser(objective, tolerance=1e-5, rounds=6, measure=measure, rough=True)


def first_axes(job: Job) -> Whitening:
    """Where that maximiser starts."""
    if not isinstance(job.model, Structured):
        return first_whitening(job.start, job.size)
    known = job.model.site_roles().errors
    errors = [np.full(shape, known.get(name, 1.0)).ravel() for name, shape in job.outline.sites]
    whitening = first_whitening(job.start, job.size, np.concatenate([[], *errors]))
    paths = np.zeros(job.outline.shape)
    compile_ahead(
        lambda: maximiser(job).objective.ascend(whitening, np.inf),
        lambda: response.linear_response(
            job, job.start, paths, np.zeros((2, job.size)), np.stack([paths] * 2)
        ),
    )
    return whitening


def approximate_maximum(job: Job) -> tuple[Whitening, Any]:
    """The maximum without particles, with the curvature and the value there."""
    if job.outline.likelihood != "particle":
        return maximiser(job)(first_axes(job))[:2]
    mode = locate(job).optimum
    if job.model.penalised and job.outline.carried != "volatility":
        return mode[:2]  # whose density is the penalised likelihood
    # A steady volatility is often a lesser maximum. The priors keep a second start clear of it.
    first, second = (locate(job, False, start).optimum for start in (None, mode.whitening.centre[: job.size]))
    return choose(second.value > first.value, second[:2], first[:2])
