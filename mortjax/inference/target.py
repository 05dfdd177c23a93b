"""The exact posterior, in coordinates where it is nearly Gaussian.

A position is the unconstrained parameters followed by noise ``z``. A linear-Gaussian path is integrated out,
and has no ``z``. Otherwise the likelihood is replaced once by Gaussian pseudo-observations, and the path (or
the volatility) is the smoother's ``mean(parameters) + root(parameters) z`` under them. With the Jacobian that
is only a change of variables, and it removes the funnel between the variances and the path.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models.base import Model
from ..models.cells import Cells
from ..runtime.compile import compiled, compiled_lightly, to_host
from ..statespace.laplace import approximate, find_mode, marginal_loglik
from ..statespace.linalg import log_diagonal
from ..statespace.observation import Expansion
from ..statespace.smoother import smooth
from ..statespace.system import Latent, System
from ..statespace.volatility import expand_volatility
from .job import Draws, Job
from .optimise import Objective, Optimum, maximise
from .program import Unconstrained

# A start is poor if climbing with a steady volatility gains this much for each coordinate.
_POOR_START = 3.0


class Linearisation(NamedTuple):
    """Pseudo-observations of the path or the volatility, as an expansion around ``reference``."""

    reference: Array  # (steps, d), and empty if there is nothing to approximate
    expansion: Expansion | None


def _latent(
    system: System, around: Linearisation, position: Array, exact: Any = True
) -> tuple[Latent, Array]:
    """What the noise in ``position`` stands for, and the log density of that noise and the data.

    Unless ``exact``, a volatility follows its linearised dynamics. Where the size of its steps depends on its
    level, the exact density peaks far from its mass, which would mislead the search for the mode.
    """
    if around.expansion is None:
        return Latent(jnp.zeros(system.shape)), marginal_loglik(system)
    noise = position[-around.reference.size :].reshape(around.reference.shape)
    if system.volatility is None:
        guide = smooth(system.steps, around.reference, around.expansion)
        path, innovations = guide.draw(noise)
        return Latent(path), system.observation.log_prob(path).sum() + guide.log_prior(innovations)
    guide = smooth(system.volatility.linearised(around.reference[:, 0]), around.reference, around.expansion)
    column, innovations = guide.draw(noise)
    values = column[:, 0]
    own = system.volatility.path_log_prob(values) + log_diagonal(guide.spread).sum()
    log_prior = jnp.where(exact, own, guide.log_prior(innovations))
    return Latent(jnp.zeros(system.shape), values), marginal_loglik(system.given(values)) + log_prior


def log_density(
    position: Array,
    cells: Cells,
    around: Linearisation,
    model: Model,
    posterior: bool = True,
    exact: Any = True,
) -> Array:
    """The log posterior, or without ``posterior`` the integrand of the likelihood."""
    run = Unconstrained(model, cells, position)
    return _latent(run.system, around, position, exact)[1] + run.log_weight(posterior, model.penalised)


@compiled
def _value_and_gradient(
    position: Array, cells: Cells, around: Linearisation, exact: Array, *, model: Model, posterior: bool
) -> tuple[Array, Array]:
    return jax.value_and_grad(log_density)(position, cells, around, model, posterior, exact)


@compiled_lightly
def _linearise(vector: Array, cells: Cells, *, model: Model) -> Linearisation:
    system = Unconstrained(model, cells, vector).system
    if system.volatility is not None:
        return Linearisation(*expand_volatility(system))
    if system.observation.linear_gaussian:
        return Linearisation(jnp.zeros((0, 0)), None)
    mode = find_mode(system)
    return Linearisation(mode, system.observation.expand(mode))


@compiled
def decode(keys: Array, positions: Array, cells: Cells, around: Linearisation, *, model: Model) -> Draws:
    """The parameters and paths at ``positions (draw, size)``. A path that was integrated out is sampled."""

    def one(row: tuple[Array, Array]) -> Draws:
        key, position = row
        run = Unconstrained(model, cells, position)
        latent = _latent(run.system, around, position)[0]
        if run.system.observation.linear_gaussian:
            smoother = approximate(run.system.given(latent.log_volatility))
            latent = latent._replace(path=smoother.draw(jax.random.normal(key, run.system.shape))[0])
        return Draws(run.values, latent)

    return jax.lax.map(one, (keys, positions))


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
        latest[:] = [jax.device_put(to_host(_linearise(parameters, job.arrays, model=job.model)))]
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
