"""The exact posterior, in coordinates where it is nearly Gaussian.

A position is the unconstrained parameters followed by noise ``z``. A linear-Gaussian path is integrated out,
and has no ``z``. Otherwise the likelihood is replaced once by Gaussian pseudo-observations, and the path (or
the volatility) is the smoother's ``mean(parameters) + root(parameters) z`` under them. With the Jacobian that
is only a change of variables, and it removes the funnel between the variances and the path.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Unconstrained
from mortjax.modelling.model import Model
from mortjax.runtime.compile import compiled, compiled_lightly
from mortjax.statespace.laplace import approximate, find_mode, marginal_loglik
from mortjax.statespace.linalg import log_diagonal
from mortjax.statespace.observation import Expansion
from mortjax.statespace.smoother import smooth
from mortjax.statespace.system import Latent, System
from mortjax.statespace.volatility import expand_volatility


class Linearisation(NamedTuple):
    """Pseudo-observations of the path or the volatility, as an expansion around ``reference``."""

    reference: Array  # (steps, d), and empty if there is nothing to approximate
    expansion: Expansion | None
    regime: Array | None = None  # the most probable ones, on which the density is then conditional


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
    if system.law is not None:
        steps = system.law.near(Latent(around.reference, None, around.regime))
        guide = smooth(steps, around.reference, around.expansion)
        path, innovations = guide.draw(noise)
        latent = Latent(path, None, around.regime)
        return latent, system.log_prob(latent) - steps.path_log_prob(path).sum() + guide.log_prior(
            innovations
        )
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


@compiled_lightly
def linearise(vector: Array, cells: Cells, *, model: Model) -> Linearisation:
    """The pseudo-observations under the parameters ``vector``."""
    system = Unconstrained(model, cells, vector).system
    if system.volatility is not None:
        return Linearisation(*expand_volatility(system))
    if system.law is not None:
        peak = system.law.peak(system)
        return Linearisation(peak.path, system.observation.expand(peak.path), peak.regime)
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
        if run.system.observation.linear_gaussian and run.system.law is None:
            smoother = approximate(run.system.given(latent.log_volatility))
            latent = latent._replace(path=smoother.draw(jax.random.normal(key, run.system.shape))[0])
        return Draws(run.values, latent)

    return jax.lax.map(one, (keys, positions))
