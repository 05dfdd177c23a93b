"""The engine ``mle``: maximise the likelihood with the path integrated out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..models.base import Model
from ..models.cells import Cells
from ..models.checks import check_choice, check_count
from ..runtime.compile import compiled, in_double, stack, take, to_host
from ..runtime.parallel import spread
from ..statespace.laplace import find_mode, marginal_loglik
from ..statespace.particles import particle_smoother
from ..statespace.proposals import PROPOSALS
from . import point
from .job import Job, Outcome
from .optimise import Objective, Optimum, maximise
from .particle_likelihood import collapse, estimate_summary, repeated, smoothed
from .program import Unconstrained
from .target import locate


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
        return locate(job, posterior=False).optimum

    def near(centre: np.ndarray) -> Objective:
        mode = evaluate(job, centre).mode
        return lambda vector: evaluate(job, vector, mode)[:2]

    return maximise(
        lambda x: evaluate(job, x)[:2], job.start, len(job.start), tolerance=1e-5, rounds=6, near=near
    )


def run(
    job: Job, likelihood: str | None = None, particles: int = 350, proposal: str = "laplace", steps: int = 200
) -> Outcome:
    """Maximise the marginal likelihood, and give standard errors from its curvature.

    Parameters
    ----------
    likelihood : {"kalman", "laplace", "particle"}, optional
        By default the most exact one without Monte Carlo error; particles for a stochastic volatility.
    particles, proposal, steps
        For ``likelihood="particle"``: the filter, and the number of Adam steps.
    """
    natural = job.outline.likelihood
    likelihood = natural if likelihood is None else likelihood
    check_choice("likelihood", likelihood, ("kalman", "laplace", "particle"))
    check_choice("proposal", proposal, PROPOSALS)
    check_count("steps", steps, least=10)
    if likelihood not in (natural, "particle") and natural != "kalman":
        reason = "has a stochastic volatility" if natural == "particle" else "is not linear and Gaussian"
        raise ValueError(
            f"This model {reason}, so likelihood={likelihood!r} does not apply. Use likelihood={natural!r}."
        )
    optimum = approximate_maximum(job)
    axes = optimum.whitening.principal_axes()
    top = optimum.whitening.centre[: len(axes)]
    if likelihood == "particle":
        return _by_particles(job, top, axes, particles, proposal, steps)

    found, vectors = evaluate(job, top), point.around(job, top, axes, lambda x: evaluate(job, x).value)
    draws, uncertainty, errors = point.describe(
        job, vectors, point.gaussian_paths(job, vectors, found.mode), axes
    )
    problem = ""
    if optimum.shortfall > (0.01 if in_double() else 0.1):
        state = (
            "is at a saddle point"
            if np.isinf(optimum.shortfall)
            else f"could still rise by {optimum.shortfall:.2g}"
        )
        problem = (
            f"The optimiser has not converged: the log-likelihood {state}. Its maximum may lie on a boundary, such "
            "as a variance of zero. Hold such a parameter with fixed=, or use method='nuts', whose priors avoid it."
        )
    summary = {"n_params": job.outline.n_params, "marginal_loglik": found.loglik}
    return Outcome(draws, problem, summary=summary, uncertainty=uncertainty, standard_errors=errors)


@compiled
def _ascend(
    keys: Array, top: Array, axes: Array, cells: Cells, *, model: Model, particles: int, proposal: str
) -> tuple[Array, Array, Array]:
    """Adam in whitened coordinates. Returns the position, the gradient and the penalty at each step."""

    def objective(white: Array, key: Array) -> tuple[Array, Array]:
        run = Unconstrained(model, cells, top + axes @ white)
        loglik = particle_smoother(key, run.system, particles, proposal)[1].loglik
        return loglik + run.log_weight(False, model.penalised), run.log_penalty(False)

    adam = optax.adam(optax.cosine_decay_schedule(0.15, len(keys), alpha=0.1), b2=0.98, eps=0.1)

    def step(state: tuple[Array, Any], key: Array) -> tuple[tuple[Array, Any], tuple[Array, ...]]:
        white, memory = state
        gradient, penalty = jax.grad(objective, has_aux=True)(white, key)
        update, memory = adam.update(-jnp.where(jnp.isfinite(gradient).all(), gradient, 0.0), memory)
        return (white + update, memory), (white, gradient, penalty)

    start = jnp.zeros(len(top))
    return jax.lax.scan(step, (start, adam.init(start)), keys)[1]  # type: ignore[return-value]


def _by_particles(
    job: Job, top: np.ndarray, axes: np.ndarray, particles: int, proposal: str, steps: int
) -> Outcome:
    """Polish an approximate maximum on the particle likelihood, and average the second half of the steps."""
    bounded = axes / np.maximum(np.linalg.norm(axes, axis=0), 1.0)
    ascent = _ascend(
        job.keys(steps, 5), top, bounded, job.arrays, model=job.model, particles=particles, proposal=proposal
    )
    whites, gradients, penalties = take(to_host(ascent), slice(steps // 2, None))
    top = top + bounded @ whites.mean(0)
    info = repeated(job, job.keys(20, 6), top, particles, proposal)
    problem = collapse(job, info.ess, particles, proposal)
    shortfall = 0.5 * (gradients.mean(0) ** 2 - gradients.var(0) / len(gradients)).sum()
    if not problem and not shortfall < 0.5:
        problem = "The particle likelihood was still rising at the last step. Raise steps= and particles=."

    def one_path(key: np.ndarray, vector: np.ndarray) -> Any:
        return smoothed(job, key, vector, particles, proposal, 1)

    if job.outline.likelihood == "particle":
        vectors = point.around(job, top, axes, lambda x: float(one_path(job.key(7), x)[1].loglik))
        rows = zip(job.keys(len(vectors), 8), vectors, strict=True)
        latent = take(stack(spread(lambda row: one_path(*row)[0], rows)), (slice(None), 0))
        at_top = stack(spread(lambda key: one_path(key, top)[0], job.keys(100, 9)))
        for every, mean in zip(latent, at_top, strict=True):
            every[0] = mean.mean((0, 1))
    else:
        vectors = point.around(job, top, axes, lambda x: evaluate(job, x).value)
        latent = point.gaussian_paths(job, vectors, evaluate(job, top).mode)
    draws, uncertainty, errors = point.describe(job, vectors, latent, axes)
    summary = {"n_params": job.outline.n_params, **estimate_summary(info.loglik, penalties.mean())}
    return Outcome(draws, problem, summary=summary, uncertainty=uncertainty, standard_errors=errors)
