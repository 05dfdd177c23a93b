"""The mode of the sampler's target, and the curvature there."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mortjax.inference.job import Job
from mortjax.inference.optimise import Objective, Optimum, maximise
from mortjax.models.base import Model
from mortjax.models.cells import Cells
from mortjax.programs.target import Linearisation, linearise, log_density
from mortjax.runtime.compile import compiled, to_host

# A start is poor if maximising with a steady volatility gains this much for each coordinate.
_POOR_START = 3.0


@compiled
def _value_and_gradient(
    position: Array, cells: Cells, around: Linearisation, exact: Array, *, model: Model, posterior: bool
) -> tuple[Array, Array]:
    return jax.value_and_grad(log_density)(position, cells, around, model, posterior, exact)


class Located(NamedTuple):
    """The target's mode and curvature, and the pseudo-observations that were made there."""

    optimum: Optimum
    around: Linearisation
    objective: Objective


def locate(job: Job, posterior: bool = True, start: np.ndarray | None = None) -> Located:
    """Find the mode. Since ``z`` is nearly standard normal whatever the parameters, it is nearly the marginal mode."""
    vector = job.start if start is None else start
    latest: list[Linearisation] = []

    def objective(
        position: np.ndarray, around: Linearisation, exact: bool = False
    ) -> tuple[float, np.ndarray]:
        value, gradient = to_host(
            _value_and_gradient(
                position, job.arrays, around, np.bool_(exact), model=job.model, posterior=posterior
            )
        )
        return float(value), gradient.astype(float)

    def refresh(position: np.ndarray) -> tuple[Objective, np.ndarray]:
        parameters = position[: len(vector)]
        latest[:] = [jax.device_put(to_host(linearise(parameters, job.arrays, model=job.model)))]
        return functools.partial(objective, around=latest[0]), np.append(
            parameters, np.zeros(latest[0].reference.size)
        )

    if job.outline.likelihood == "particle" and start is None:
        # From a poor start the volatility would take up the misfit, so first climb with it on its mean path.
        size = refresh(vector)[1].size
        silent = jax.tree.map(np.zeros_like, latest[0])

        def steady(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = objective(np.pad(parameters, (0, size - len(vector))), silent)
            return value, gradient[: len(vector)]

        better = maximise(steady, vector, len(vector), tolerance=1.0, rounds=2)
        if better.value - steady(vector)[0] > _POOR_START * size:
            vector = better.whitening.centre
    optimum = maximise(*refresh(vector), len(vector), tolerance=0.25, rounds=6, refresh=refresh)
    return Located(optimum, latest[0], functools.partial(objective, around=latest[0], exact=True))
