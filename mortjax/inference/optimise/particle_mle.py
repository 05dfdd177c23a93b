"""Maximum likelihood by stochastic gradients of the particle likelihood."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from mortjax.inference.driver import Fault, finished
from mortjax.inference.job import Job
from mortjax.inference.optimise import point
from mortjax.inference.optimise.identification import undetermined
from mortjax.inference.optimise.marginal import approximate_maximum, evaluate
from mortjax.inference.optimise.maximum import first_whitening
from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.search import Point
from mortjax.inference.particle_likelihood import collapse, estimate_summary, repeated, smoothed_at_each
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import compiled, take, to_host
from mortjax.runtime.pure import put, xp
from mortjax.statespace.particles import particle_smoother


class State(NamedTuple):
    top: Any
    axes: Any  # of the approximate maximum's standard errors
    shortfall: Any = np.inf
    penalty: Any = 0.0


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


def run(job: Job, particles: int, proposal: str, steps: int) -> Outcome:
    """Improve an approximate maximum on the particle likelihood."""
    state = job.each(step, job.each(init), particles=particles, proposal=proposal, steps=steps)
    return finished(job, finish, state, particles=particles, proposal=proposal)


def init(job: Job) -> State:
    """At the maximum without particles."""
    whitening = approximate_maximum(job)[0]
    return State(whitening.centre[: job.size], whitening.principal_axes())


def step(job: Job, state: State, particles: int, proposal: str, steps: int) -> State:
    """All of Adam's steps, of which the second half is averaged."""
    top, axes = state[:2]
    bounded = axes / xp.maximum(xp.linalg.norm(axes, axis=0), 1.0)
    ascent = _ascend(
        job.keys(steps, 5), top, bounded, job.arrays, model=job.model, particles=particles, proposal=proposal
    )
    whites, gradients, penalties = take(to_host(ascent), slice(steps // 2, None))
    shortfall = 0.5 * (gradients.mean(0) ** 2 - gradients.var(0) / len(gradients)).sum()
    return State(top + bounded @ whites.mean(0), axes, shortfall, penalties.mean())


def finish(job: Job, state: State, particles: int, proposal: str) -> tuple[Outcome, list[Fault]]:
    """The estimate, and draws around it."""
    top, axes = state[:2]
    info = repeated(job, job.keys(20, 6), top, particles, proposal)
    if job.outline.likelihood == "particle":
        options = {"model": job.model, "particles": particles, "proposal": proposal}
        filtered = Objective(_filtered, (job.key(7), job.arrays), options, job.budget // 8)
        follow = functools.partial(filtered.follow, first_whitening(top, 0))
        peak = None if job.model.penalised else follow(top, 0 * top[None]).values[0]
        vectors = point.around(job, top, axes, follow, peak)
        # The estimate's path is the mean over twenty more filters at the top.
        rows = xp.vstack([vectors, xp.tile(top, (20, 1))])
        paths = smoothed_at_each(job, job.keys(len(rows), 8), rows, particles, proposal, 5)[0]
        latent = jax.tree.map(lambda every: put(every[:-20, 0], 0, every[-20:].mean((0, 1))), paths)
    else:
        found = evaluate(job, top)
        vectors = point.around(job, top, axes, found.follow, found.value)
        latent = point.gaussian_paths(job, vectors, found.objective.memory.mode)
    draws, uncertainty, errors = point.describe(job, vectors, latent, axes)
    summary = {"n_params": job.outline.n_params, **estimate_summary(info.loglik, state.penalty)}
    faults = [
        *undetermined(job, draws, errors),
        collapse(info.ess, particles, proposal),
        Fault(~(state.shortfall < 0.5), Partial(_still_rising)),
    ]
    return Outcome(draws, summary=summary, uncertainty=uncertainty, standard_errors=errors), faults


def _still_rising(_: Any) -> str:
    return "The particle likelihood was still rising at the last step. Raise steps= and particles=."
