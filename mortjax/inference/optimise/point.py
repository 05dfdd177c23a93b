"""From maximum-likelihood parameters to an outcome: the path, standard errors and draws for forecasts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from mortjax.inference.job import Job
from mortjax.inference.optimise.response import linear_response
from mortjax.inference.optimise.uncertainty import screened_draws
from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model, Values
from mortjax.modelling.protocols import Structured
from mortjax.modelling.replay import derived
from mortjax.runtime.compile import compiled, take
from mortjax.runtime.pure import put, stack, xp
from mortjax.runtime.rows import in_chunks
from mortjax.statespace.laplace import approximate_near
from mortjax.statespace.system import Latent

DRAWS = 200


@compiled
def _conditional_paths(vectors: Array, noise: Array, mode: Array, cells: Cells, *, model: Model) -> Latent:
    def one(row: tuple[Array, Array]) -> Latent:
        system = Unconstrained(model, cells, row[0]).system
        return Latent(approximate_near(system, mode).draw(row[1])[0])

    return jax.lax.map(one, (vectors, noise))


def gaussian_paths(job: Job, vectors: Any, mode: Any) -> Latent:
    """The most probable path at the first of ``vectors``, which is near ``mode``, and a smoothed draw at each other.

    Those draws come in opposite pairs, as the vectors do.
    """
    shape = job.outline.shape
    half, still = job.normals((len(vectors) // 2, 1, *shape), 3), np.zeros((1, *shape))

    def paired(top: Any, half: Any) -> Any:
        return xp.concatenate([top, xp.hstack([half, 2 * top - half]).reshape(-1, *shape)])[: len(vectors)]

    noise = paired(still, half)
    if isinstance(job.model, Structured):
        exact = job.model.penalised and not job.outline.effects  # then one of a pair gives the other
        rows = np.r_[0, 1 : len(vectors) : 2] if exact else np.arange(len(vectors))
        paths = linear_response(job, vectors[0], mode, vectors[rows] - vectors[0], noise[rows])[0]
        return Latent(paired(paths[:1], paths[1:, None]) if exact else paths)
    return in_chunks(
        lambda rows: _conditional_paths(*rows, mode, job.arrays, model=job.model),
        (vectors, noise),
        noise[0].size,
        most=-(-len(vectors) // 4),  # chunks of 100 would pad these costly rows from 201 to 300
    )


def around(job: Job, top: Any, axes: Any, follow: Callable[..., Any], peak: Any, each: bool = True) -> Any:
    """``top``, followed by draws from its sampling distribution. A penalty keeps it clear of any boundary."""
    normals = job.normals((DRAWS // 2, len(top)), 4)
    values = None if job.model.penalised else functools.partial(follow, slopes=False)
    return xp.vstack([top, screened_draws(normals, values, peak, top, axes, each)])


def _sharing_scales(job: Job, vectors: Any) -> Any:
    """Give both draws of an opposite pair the first one's scales, or their opposite futures would not cancel.

    Each parameter and state keeps its distribution, and only the scales' correlation with the rest is lost.
    """
    if not isinstance(job.model, Structured):
        return vectors
    scales = np.isin(job.site_names, job.model.site_roles().scales)
    return put(vectors, np.s_[2::2, scales], vectors[1:-1:2, scales])


def describe(job: Job, vectors: Any, latent: Latent, axes: Any) -> tuple[Draws, Draws, Values]:
    """The estimate (the first row), the draws around it, and standard errors.

    Those of parameters are by the delta method. Those of what depends on the path are the spread of the draws.
    """
    every = Draws(job.constrain(_sharing_scales(job, vectors)), latent)
    finite = xp.hstack([xp.isfinite(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(every)]).all(1)
    others = take(every, xp.where(finite, np.arange(len(finite)), 0)[1:])
    errors = {name: value.std(0) for name, value in derived(job.model, job.cells, others).items()}
    if len(axes):
        step = 0.01 / xp.maximum(xp.linalg.norm(axes, axis=0), 1.0)
        ends = job.constrain(vectors[0] + xp.concatenate([(axes * step).T, -(axes * step).T]))
        for name, value in ends.items():
            slopes = xp.subtract(*xp.split(value, 2)).T / (2 * step)
            errors[name] = xp.sqrt((slopes**2).sum(-1)).T
    return stack([take(every, slice(1))]), others, errors
