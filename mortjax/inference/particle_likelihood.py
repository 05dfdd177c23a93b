"""The particle filter as the engines call it, and what they say when it collapses."""

import jax
import numpy as np
from jax import Array

from mortjax.inference.job import Job
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.runtime.compile import compiled, to_host
from mortjax.statespace.particle_filter import FilterInfo
from mortjax.statespace.particles import particle_smoother
from mortjax.statespace.proposals import PROPOSALS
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


def smoothed(
    job: Job, key: np.ndarray, vector: np.ndarray, particles: int, proposal: str, paths: int
) -> tuple[Latent, FilterInfo]:
    """Run one filter at the parameters ``vector``, and draw ``paths`` smoothed paths from it."""
    check_choice("proposal", proposal, PROPOSALS)
    return to_host(
        _smooth(key, vector, job.arrays, model=job.model, particles=particles, proposal=proposal, paths=paths)
    )


def repeated(job: Job, keys: np.ndarray, vector: np.ndarray, particles: int, proposal: str) -> FilterInfo:
    """Run one filter for each key."""
    check_choice("proposal", proposal, PROPOSALS)
    return to_host(_repeat(keys, vector, job.arrays, model=job.model, particles=particles, proposal=proposal))


def collapse(job: Job, ess: np.ndarray, particles: int, proposal: str) -> str:
    """Name the years in which, on average over the runs of ``ess ([run], step)``, one particle took the weight."""
    typical = np.reshape(ess, (-1, ess.shape[-1])).mean(0)
    steps = np.flatnonzero(typical < min(2.0, 0.2 * particles))
    if not len(steps):
        return ""
    # A path may start before the data, or run through several populations in turn.
    length = len(typical) // max(len(typical) // len(job.years), 1)
    years = np.unique(job.years[np.maximum(steps % length - (length - len(job.years)), 0)])
    named = ", ".join(map(str, years[:5])) + (f" and {len(years) - 5} more years" if len(years) > 5 else "")
    cure = (
        "Raise particles=, or check those data."
        if proposal == "laplace"
        else "Use proposal='laplace', or raise particles=."
    )
    return (
        f"The particle filter's weights collapsed in {named}: as few as {typical.min():.1f} of {particles} "
        f"particles counted, so the likelihood is unreliable. {cure}"
    )


def estimate_summary(logliks: np.ndarray, penalty: float) -> dict[str, float]:
    """The log of the mean of unbiased likelihood estimates, and the standard deviation of their logs."""
    mean = np.logaddexp.reduce(logliks.astype(float)) - np.log(len(logliks))
    return {
        "marginal_loglik": mean + penalty,
        "loglik_sd": logliks.std(ddof=1) if np.isfinite(logliks).all() else np.inf,
    }
