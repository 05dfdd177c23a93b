"""The particle filter as the engines call it, and what they say when it collapses."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from mortjax.inference.driver import Fault
from mortjax.inference.job import Job
from mortjax.inference.optimise.search import Point
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.runtime.compile import compiled, to_host
from mortjax.runtime.pure import Label, xp
from mortjax.runtime.rows import side_by_side
from mortjax.statespace.particle_filter import FilterInfo
from mortjax.statespace.particles import particle_smoother
from mortjax.statespace.system import Latent


@compiled
def _smooth(
    key: Array, vector: Array, cells: Cells, *, model: Model, particles: int, proposal: str, paths: int
) -> tuple[Latent, FilterInfo]:
    return particle_smoother(key, Unconstrained(model, cells, vector).system, particles, proposal, paths)


@compiled
def _repeat(
    keys: Array, vector: Array, cells: Cells, *, model: Model, particles: int, proposal: str
) -> FilterInfo:
    system = Unconstrained(model, cells, vector).system
    return jax.lax.map(lambda key: particle_smoother(key, system, particles, proposal)[1], keys)


def scored(
    vector: Array, _: Any, __: Any, key: Array, cells: Cells, *, model: Model, particles: int, proposal: str
) -> Point:
    """An ``Objective``'s function: what ``mle`` maximises, by one filter. Its memory is empty."""

    def objective(vector: Array) -> Array:
        run = Unconstrained(model, cells, vector)
        loglik = particle_smoother(key, run.system, particles, proposal)[1].loglik
        return loglik + run.log_weight(False, model.penalised)

    return Point(*jax.value_and_grad(objective)(vector), ())


def smoothed(
    job: Job, key: Any, vector: Any, particles: int, proposal: str, paths: int
) -> tuple[Latent, FilterInfo]:
    """Run one filter at the parameters ``vector``, and draw ``paths`` smoothed paths from it."""
    return to_host(
        _smooth(key, vector, job.arrays, model=job.model, particles=particles, proposal=proposal, paths=paths)
    )


def smoothed_at_each(
    job: Job, keys: Any, vectors: Any, particles: int, proposal: str, paths: int
) -> tuple[Latent, FilterInfo]:
    """``smoothed`` for each key, at one vector or at one each."""
    rows = keys, xp.broadcast_to(vectors, (len(keys), vectors.shape[-1]))
    options = {"model": job.model, "particles": particles, "proposal": proposal, "paths": paths}
    return side_by_side(_smooth, rows, job.arrays, **options)


def repeated(job: Job, keys: Any, vector: Any, particles: int, proposal: str) -> FilterInfo:
    """Run one filter for each key."""
    return to_host(_repeat(keys, vector, job.arrays, model=job.model, particles=particles, proposal=proposal))


def collapse(ess: Any, particles: int, proposal: str) -> Fault:
    """Whether in some year, on average over the runs of ``ess (run, step)``, one particle took the weight."""
    typical = ess.mean(0)
    collapsed = typical < min(2.0, 0.2 * particles)
    return Fault(collapsed.any(), Partial(_collapse_in_words, collapsed, typical, particles, Label(proposal)))


def _collapse_in_words(collapsed: Any, typical: Any, particles: int, proposal: str, years: Any) -> str:
    steps = np.flatnonzero(collapsed)
    # A path may start before the data, or run through several populations in turn.
    length = len(typical) // max(len(typical) // len(years), 1)
    found = np.unique(years[np.maximum(steps % length - (length - len(years)), 0)])
    named = ", ".join(map(str, found[:5])) + (f" and {len(found) - 5} more years" if len(found) > 5 else "")
    cure = (
        "Raise particles=, or check those data."
        if proposal == "laplace"
        else "Use proposal='laplace', or raise particles=."
    )
    return (
        f"The particle filter's weights collapsed in {named}: as few as {typical.min():.1f} of {particles} "
        f"particles counted, so the likelihood is unreliable. {cure}"
    )


def variance(logliks: Any) -> Any:
    """That of some estimates of a log-likelihood, which is infinite if one of them is."""
    finite = xp.isfinite(logliks)
    return xp.where(finite.all(), xp.where(finite, logliks, 0).var(ddof=1), np.inf)


def estimate_summary(logliks: Any, penalty: Any) -> dict[str, Any]:
    """The log of the mean of unbiased likelihood estimates, and the standard deviation of their logs."""
    mean = xp.logaddexp.reduce(logliks.astype(float)) - np.log(len(logliks))
    return {"marginal_loglik": mean + penalty, "loglik_sd": xp.sqrt(variance(logliks))}
