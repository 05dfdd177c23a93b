"""Maximum likelihood by stochastic gradients of the particle likelihood."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from mortjax.inference.job import Job
from mortjax.inference.optimise import point
from mortjax.inference.optimise.marginal import evaluate
from mortjax.inference.optimise.maximum import Objective, first_whitening
from mortjax.inference.optimise.search import Point
from mortjax.inference.particle_likelihood import collapse, estimate_summary, repeated, smoothed
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled, stack, take, to_host
from mortjax.runtime.parallel import parallel_map
from mortjax.statespace.particles import particle_smoother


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


def _filtered(
    vector: Array,
    _: tuple,
    __: Array,
    key: Array,
    cells: Cells,
    *,
    model: Model,
    particles: int,
    proposal: str,
) -> Point:
    """The particle likelihood under one key, for screening draws, which needs no gradient."""
    system = Unconstrained(model, cells, vector).system
    return Point(particle_smoother(key, system, particles, proposal)[1].loglik, jnp.zeros_like(vector), ())


def polish(job: Job, top: np.ndarray, axes: np.ndarray, particles: int, proposal: str, steps: int) -> Outcome:
    """Improve an approximate maximum on the particle likelihood, and average the second half of the steps."""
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

    def some_paths(key: np.ndarray, vector: np.ndarray) -> Any:
        return smoothed(job, key, vector, particles, proposal, 5)

    if job.outline.likelihood == "particle":
        options = {"model": job.model, "particles": particles, "proposal": proposal}
        filtered = Objective(_filtered, (job.key(7), job.arrays), options, job.budget // 8)
        vectors = point.around(job, top, axes, functools.partial(filtered.follow, first_whitening(top, 0)))
        rows = zip(job.keys(len(vectors), 8), vectors, strict=True)
        latent = take(stack(parallel_map(lambda row: some_paths(*row)[0], rows)), (slice(None), 0))
        at_top = stack(parallel_map(lambda key: some_paths(key, top)[0], job.keys(20, 9)))
        for every, mean in zip(latent, at_top, strict=True):
            if every is not None:
                every[0] = mean.mean((0, 1))
    else:
        found = evaluate(job, top)
        vectors = point.around(job, top, axes, found.follow)
        latent = point.gaussian_paths(job, vectors, found.objective.memory.mode)
    draws, uncertainty, errors = point.describe(job, vectors, latent, axes)
    summary = {"n_params": job.outline.n_params, **estimate_summary(info.loglik, penalties.mean())}
    return Outcome(draws, problem, summary=summary, uncertainty=uncertainty, standard_errors=errors)
