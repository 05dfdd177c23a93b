"""The curvature and the draws of a model with many parameters, from its structure.

A gradient costs several runs of the smoother, and so does a path at new parameters. The path's first-order response
to a change in the parameters costs only two passes over vectors.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.inference.job import Job
from mortjax.inference.optimise.maximum import whiten
from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.padding import Padding
from mortjax.inference.optimise.whitening import Whitening
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model, Values
from mortjax.modelling.protocols import Structured
from mortjax.runtime.compile import compiled, in_double
from mortjax.runtime.pure import put, when, xp
from mortjax.runtime.rows import in_chunks
from mortjax.statespace.laplace import approximate
from mortjax.statespace.sensitivity import Peak

#: Yearly parameters this many years apart are taken not to affect one another.
_APART = 3


@compiled
def _linear_response(
    moves: Array, noise: Array, vector: Array, mode: Array, cells: Cells, *, model: Model, linear: tuple
) -> tuple[Array, Array]:
    """For each move of the parameters, a smoothed path, and the change in the gradient of the ``linear`` sites."""

    def height(vector: Array, path: Array, offsets: Values) -> tuple[Array, tuple]:
        run = Unconstrained(model, cells, vector, offsets)
        value = run.system.observation.log_prob(path).sum() + run.log_weight(False, model.penalised)
        return value, run.system.steps

    system = Unconstrained(model, cells, vector).system
    smoother = approximate(system, mode)
    peak = Peak.of(smoother)
    zeros = {name: jnp.zeros(shape) for name, shape in linear}
    gradients = jax.grad(height, (2, 1), has_aux=True)
    _, slopes = jax.linearize(lambda *at: gradients(*at, zeros), vector, peak.path)

    def one(row: tuple[Array, Array]) -> tuple[Array, Array]:
        move, still = row[0], jnp.zeros_like(mode)
        (_, score), change = slopes(move, still)
        shift = peak.shift(smoother, system.steps.scale, change, score)
        gradient = slopes(move, shift)[0][0]
        flat = jnp.hstack([jnp.zeros(0), *(gradient[name].ravel() for name in zeros)])
        return smoother.draw(row[1])[0] + shift, flat

    return jax.vmap(one)((moves, noise))


def linear_response(
    job: Job, vector: np.ndarray, mode: np.ndarray, moves: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Paths ``(row, steps, states)`` and changes in the linear sites' gradient after ``moves`` from ``vector``."""
    assert isinstance(job.model, Structured)
    padding, names = Padding(job), job.model.site_roles().linear
    linear = tuple(site for site in padding.job.outline.sites if site[0] in names)
    shared = padding.vectors(vector), padding.paths(mode), padding.job.arrays
    paths, changes = in_chunks(
        lambda rows: _linear_response(*rows, *shared, model=job.model, linear=linear),
        (padding.vectors(moves), padding.paths(noise)),
        shared[1].size,
        most=51,
    )
    return padding.trimmed(paths), changes[:, padding.own[np.isin(padding.job.site_names, names)]]


def measure(job: Job, objective: Objective, whitening: Whitening, rough: Any) -> tuple[Whitening, Any]:
    """Whiten by the curvature: of linear sites from the path's response, and of the others by differences.

    If it may be ``rough``, the others keep the lengths that ``whitening`` gives them.
    """
    assert isinstance(job.model, Structured)
    centre, n, sites = whitening.centre, len(whitening.centre), job.model.site_roles()
    linear, yearly = np.isin(job.site_names, sites.linear), np.isin(job.site_names, sites.yearly)
    yearly[np.flatnonzero(yearly)[:_APART]] = False  # the first years trade off against a linear level
    single, axes, mode = ~linear & ~yearly, np.eye(n), objective.memory.mode
    information = xp.diag((whitening.dense**2).sum(1) ** -1.0)
    if linear.any():
        products = linear_response(job, centre, mode, axes[linear], np.zeros((linear.sum(), *mode.shape)))[1]
        information = put(information, np.ix_(linear, linear), -products)

    def differenced(information: Any) -> Any:
        # One difference serves all the yearly parameters that lie far apart.
        years, step = np.flatnonzero(yearly), 1e-5 if in_double() else 0.02
        groups = [axes[years[first::_APART]].sum(0) for first in range(_APART)]
        probes = step * np.vstack([np.zeros(n), *groups, axes[single]])
        gradients = objective.follow(whitening, centre, probes, near=True).gradients
        by_group, by_single = xp.split((gradients[0] - gradients[1:]) / step, [_APART])
        order = np.arange(len(years))
        neighbours = np.abs(order - order[:, None]) <= _APART // 2
        information = put(information, np.ix_(years, years), neighbours * by_group[order % _APART][:, years])
        return put(put(information, single, by_single), np.s_[:, single], by_single.T)

    return whiten(whitening._replace(dense=axes), when(~rough, differenced, information))
