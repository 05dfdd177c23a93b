"""Slips in a user's program that would quietly state another model than the one meant, or lose its fit.

They are looked for as a fit starts, and not in each run, so that a saved result can always be run again.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from mortjax.errors import ModelWarning, warn
from mortjax.modelling.checks import check_choice
from mortjax.runtime.digest import is_ours
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Family, Gaussian
from mortjax.statespace.linalg import matvec
from mortjax.statespace.observation import Observation
from mortjax.statespace.regimes import Regimes
from mortjax.statespace.system import System

#: Warnings, each with whether the present values call for it.
Slips = dict[str, Any]
_TAKEN = "chain", "draw", "year", "latent_path"
_CANNOT = NotImplementedError, TypeError, ValueError


def slips(dynamics: Any, system: System) -> Slips:
    """Refuse what is surely wrong, and return the doubts."""
    if system.volatility is not None:
        check_choice("acts_on", system.volatility.acts_on, ("state", "observation"))
    found = _of_dynamics(dynamics, system)
    if isinstance(observation := system.observation, Family):
        found |= _of_family(observation, system.shape[1])
    if not is_ours(type(observation)):
        with suppress(*_CANNOT):  # a model with an estimator of its own needs no slopes
            found |= _of_own_observation(observation, system.steps.simulate(jnp.zeros(system.shape)))
    return found


def unstorable(names: Iterable[str], constants: dict[str, Any]) -> Slips:
    """Names of sites, and constants, that a result cannot hold. That would otherwise show only after the fit."""
    found = {
        f"A result has no place for a site named {name!r}, so saving or forecasting will fail. Rename it, or "
        "give handlers.scope another divider than '/'.": True
        for name in names
        if "/" in name or name in _TAKEN
    }
    return found | {
        f"prepare must return arrays, and {name!r} is a dict, so this fit cannot be saved or forecast. Give each of "
        "its arrays a name of its own.": True
        for name, value in constants.items()
        if isinstance(value, dict)
    }


def misspelt(starts: Collection[str], sites: Collection[str]) -> Slips:
    """Starting values whose names are nearly those of ``sites`` that have none. Others may be for another option."""
    lacking = [site for site in sites if site not in starts]
    return {
        f"start gives a value for {name!r}, which is no sample site, so it is not used. Name it {site!r}.": True
        for name in starts
        if name not in sites
        for site in get_close_matches(name, lacking, 1, 0.8)
    }


def warn_of_slips(found: Slips) -> None:
    """Issue those of the warnings that were called for."""
    for text in filter(found.get, found):
        warn(text, ModelWarning)


def _of_dynamics(dynamics: Any, system: System) -> Slips:
    d, found, each = system.shape[1], {}, [dynamics] * isinstance(dynamics, Dynamics)
    if isinstance(dynamics, Regimes):
        text = "A row of the regimes' probabilities does not add up to one. Give it a Dirichlet prior, or rescale it."
        found[text] = (jnp.abs(jnp.asarray(dynamics.probabilities).sum(-1) - 1) > 1e-4).any()
        each = list(dynamics.dynamics)
    if d == 1 or not each:
        return found
    for one in each:
        _check_square("transition", one.transition, d)
        _check_square("initial_scale", one.initial_scale, d)
    text = "A scale of Dynamics is not lower triangular. In place of a covariance, pass its Cholesky factor."
    return found | {text: jnp.triu(getattr(system.law, "each", system.steps).scale, 1).any()}


def _check_square(name: str, matrix: Any, d: int) -> None:
    is_zero = isinstance(matrix, int | float | np.ndarray) and not np.any(matrix)
    if not is_zero and jnp.shape(jnp.asarray(matrix))[-2:] != (d, d):
        raise ValueError(
            f"The {name} of Dynamics must be a matrix of shape {(d, d)}. For one number a state, pass "
            f"jnp.diag(values), and for one that they share, value * jnp.eye({d})."
        )


def _of_family(family: Family, d: int) -> Slips:
    shape = jnp.shape(family.loadings)
    if len(shape) > 1 and d > 1 and shape[0] == d != shape[-1]:
        raise ValueError(
            f"The loadings have the shape {shape}, but need a row for each age and a column for each of the {d} "
            "states. Transpose them, or build them with column_stack."
        )
    if not isinstance(family, Gaussian):
        return {}
    text = (
        "Gaussian gives each cell with no deaths the log rate of one death. Set on_log_rates = True in the class, "
        "which leaves such cells out, or use Poisson."
    )
    return {text: ((family.weight > 0) & (family.counts.events == 0)).any()}


def _of_own_observation(observation: Observation, path: Array) -> Slips:
    """Whether the methods that a subclass wrote or inherited agree on the slope of the log density at ``path``."""

    def differs(first: Array, second: Array) -> Array:
        return jnp.abs(first - second).max() > 1e-2 * (1 + jnp.abs(first).max())

    def of_site(path: Array) -> Array:
        with numpyro.validation_enabled(False):  # deaths are often fractional
            distribution, data = observation.site(path)
            return (observation.weight * distribution.log_prob(data)).sum()

    name, slope_at = type(observation).__name__, jax.grad(lambda x: observation.log_prob(x).sum())
    slope, expansion = slope_at(path), observation.expand(path)
    wrong = differs(slope, expansion.score)
    if observation.linear_gaussian:
        wrong |= differs(slope_at(path + 1), slope - matvec(expansion.information, jnp.ones_like(path)))
    short_cut = (
        f"{name} inherits a short cut that does not hold for its log_prob, so the fit is wrong. Subclass Observation "
        "itself, which assumes neither a linear predictor nor normal noise."
    )
    two_densities = (
        f"The engines fit {name}.log_prob, which is not the log density of its site times its weight. Make the two "
        "agree, or weights=, residuals and model.program will not match the fit."
    )
    found = {short_cut: wrong}
    with suppress(*_CANNOT):  # no engine needs a site
        found[two_densities] = differs(slope, jax.grad(of_site)(path))
    return found
