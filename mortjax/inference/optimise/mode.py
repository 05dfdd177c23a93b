"""The mode of the sampler's target, and the curvature there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mortjax.inference.job import Job
from mortjax.inference.optimise.maximum import Maximiser, Optimum, first_whitening
from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.search import Point
from mortjax.inference.optimise.whitening import Whitening
from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model
from mortjax.modelling.target import Linearisation, linearise, log_density
from mortjax.runtime.compile import compile_ahead, to_host
from mortjax.runtime.pure import when, xp

# A start is poor if maximising with a steady volatility gains this much for each coordinate.
_POOR_START = 3.0


def _target(
    position: Array,
    around: Linearisation,
    _: Array,
    cells: Cells,
    exact: Array,
    *,
    model: Model,
    posterior: bool,
) -> Point:
    return Point(*jax.value_and_grad(log_density)(position, cells, around, model, posterior, exact), around)


class Located(NamedTuple):
    """The target's mode and curvature, and the pseudo-observations that were made there."""

    optimum: Optimum  # whose objective is the exact density
    around: Linearisation


def locate(
    job: Job,
    posterior: bool = True,
    start: Any = None,
    afterwards: Callable[[Whitening, Linearisation], Any] | None = None,
) -> Located:
    """Find the mode. Since ``z`` is nearly standard normal whatever the parameters, it is nearly the marginal mode.

    The first program of ``afterwards`` is compiled beside the search's own.
    """
    vector = job.start if start is None else start
    n, options = len(vector), {"model": job.model, "posterior": posterior}

    def objective(around: Linearisation, exact: bool = False) -> Objective:
        return Objective(_target, (job.arrays, np.bool_(exact)), options, job.budget, around)

    def refresh(position: Any) -> tuple[Linearisation, Any]:
        around = to_host(linearise(position[:n], job.arrays, model=job.model))
        return around, xp.concatenate([position[:n], np.zeros(around.reference.size)])

    around, position = refresh(vector)
    if afterwards is not None:
        axes = first_whitening(position, n)
        compile_ahead(lambda: objective(around).ascend(axes, np.inf), lambda: afterwards(axes, around))
    if job.outline.carried == "volatility" and start is None:
        # From a poor start the volatility would take up the misfit, so first ascend with it on its mean path.
        steady = objective(jax.tree.map(xp.zeros_like, around))
        held = first_whitening(position, n)._replace(diagonal=np.zeros(len(position)))
        better = Maximiser(steady, tolerance=1.0, rounds=2)(held)
        is_poor = better.value - steady.ascend(held, np.inf)[1].value > _POOR_START * len(position)
        around, position = when(is_poor, lambda _: refresh(better.whitening.centre), (around, position))
    optimum = Maximiser(objective(around), 0.25, rounds=6, refresh=refresh)(first_whitening(position, n))
    around = optimum.objective.memory
    return Located(optimum._replace(objective=objective(around, exact=True)), jax.device_put(around))
