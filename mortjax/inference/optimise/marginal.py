"""The likelihood with the path integrated out by Kalman filter or Laplace's method, and its maximum."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mortjax.inference.job import Job
from mortjax.inference.optimise import response
from mortjax.inference.optimise.maximum import Objective, Optimum, first_whitening, maximise
from mortjax.inference.optimise.mode import locate
from mortjax.inference.optimise.padding import PaddedObjective
from mortjax.inference.optimise.search import Point
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.modelling.protocols import Structured
from mortjax.runtime.parallel import compile_together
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


def evaluate(job: Job, vector: np.ndarray) -> Optimum:
    """The likelihood at ``vector``, by Kalman filter or Laplace's method. Its objective's memory is a ``PathMode``."""
    whitening = first_whitening(vector, len(vector))
    return maximise(joint_objective(job), whitening, np.inf, rounds=0, measure=lambda *_: (whitening, False))


def approximate_maximum(job: Job) -> Optimum:
    """The maximum without particles: exact if the system is linear and Gaussian, and otherwise Laplace's."""
    if job.outline.likelihood == "particle":
        if job.model.penalised and job.outline.carried != "volatility":
            return locate(job).optimum  # whose density is the penalised likelihood
        # A steady volatility is often a lesser maximum. The priors keep a second start clear of it.
        starts = None, locate(job).optimum.whitening.centre[: len(job.start)]
        return max((locate(job, False, start).optimum for start in starts), key=lambda found: found.value)
    n = len(job.start)
    if not isinstance(job.model, Structured):
        return maximise(joint_objective(job), first_whitening(job.start, n), tolerance=1e-5, rounds=6)
    sites = job.model.site_roles()
    errors = [np.full(shape, sites.errors.get(name, 1.0)).ravel() for name, shape in job.outline.sites]
    whitening = first_whitening(job.start, n, np.concatenate([np.zeros(0), *errors]))
    plain, paths = joint_objective(job), np.zeros((2, *job.outline.shape))
    objective = PaddedObjective.of(plain, job)
    compile_together(
        lambda: objective.ascend(whitening, np.inf),
        lambda: response.linear_response(job, job.start, paths[0], np.zeros((2, n)), paths),
    )
    measure = functools.partial(response.measure, job, sites)
    rough = functools.partial(measure, rough=True)
    return maximise(objective, whitening, tolerance=1e-5, rounds=6, measure=measure, rough=rough)
