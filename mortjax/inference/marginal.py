"""The likelihood with the path integrated out by Kalman filter or Laplace's method, and its maximum."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mortjax.inference.job import Job
from mortjax.inference.mode import locate
from mortjax.inference.optimise import Objective, Optimum, maximise
from mortjax.models.base import Model
from mortjax.models.cells import Cells
from mortjax.programs.handlers import Unconstrained
from mortjax.runtime.compile import compiled, to_host
from mortjax.statespace.laplace import find_mode, marginal_loglik


@compiled
def _value_and_gradient(vector: Array, nearby: Array, cells: Cells, *, model: Model) -> tuple[Any, Array]:
    mode = find_mode(Unconstrained(model, cells, vector).system, nearby)

    def objective(vector: Array) -> tuple[Array, tuple[Array, Array]]:
        run = Unconstrained(model, cells, vector)
        loglik = marginal_loglik(run.system, mode)
        return loglik + run.log_weight(False, model.penalised), (loglik + run.log_penalty(False), mode)

    return jax.value_and_grad(objective, has_aux=True)(vector)


class Evaluation(NamedTuple):
    value: float  # what is maximised
    gradient: np.ndarray
    loglik: float
    mode: np.ndarray  # of the path


def evaluate(job: Job, vector: np.ndarray, nearby: np.ndarray | None = None) -> Evaluation:
    """The likelihood by Kalman filter or Laplace's method. ``nearby`` is as for ``find_mode``."""
    nearby = np.full(job.outline.shape, np.nan) if nearby is None else nearby
    (value, (loglik, mode)), gradient = to_host(
        _value_and_gradient(vector, nearby, job.arrays, model=job.model)
    )
    return Evaluation(float(value), gradient.astype(float), float(loglik), mode)


def approximate_maximum(job: Job) -> Optimum:
    """The maximum without particles: exact if the system is linear and Gaussian, and otherwise Laplace's."""
    if job.outline.likelihood == "particle":
        # A steady volatility is often a lesser maximum. The priors keep a second start clear of it.
        starts = None, locate(job).optimum.whitening.centre[: len(job.start)]
        return max((locate(job, False, start).optimum for start in starts), key=lambda found: found.value)

    def near(centre: np.ndarray) -> Objective:
        mode = evaluate(job, centre).mode
        return lambda vector: evaluate(job, vector, mode)[:2]

    return maximise(
        lambda x: evaluate(job, x)[:2], job.start, len(job.start), tolerance=1e-5, rounds=6, near=near
    )
