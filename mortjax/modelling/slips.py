"""Arguments of ``latent_path`` that would broadcast or reshape into another model than the one meant.

They are looked for as a fit starts, and not in each run, so that a saved result can always be run again.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.errors import ModelWarning, warn
from mortjax.modelling.checks import check_choice
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Family
from mortjax.statespace.regimes import Regimes
from mortjax.statespace.system import System


def slips(dynamics: Any, system: System) -> dict[str, Array]:
    """Refuse what is surely wrong. Return warnings, each with whether the present values call for it."""
    d, found = system.shape[1], {}
    if system.volatility is not None:
        check_choice("acts_on", system.volatility.acts_on, ("state", "observation"))
    shape = jnp.shape(system.observation.loadings) if isinstance(system.observation, Family) else ()
    if len(shape) > 1 and d > 1 and shape[0] == d != shape[-1]:
        raise ValueError(
            f"The loadings have the shape {shape}, but need a row for each age and a column for each of the {d} "
            "states. Transpose them, or build them with column_stack."
        )
    if isinstance(dynamics, Regimes):
        text = "A row of the regimes' probabilities does not add up to one. Give it a Dirichlet prior, or rescale it."
        found[text] = (jnp.abs(jnp.asarray(dynamics.probabilities).sum(-1) - 1) > 1e-4).any()
    each = dynamics.dynamics if isinstance(dynamics, Regimes) else [dynamics] * isinstance(dynamics, Dynamics)
    for one in each if d > 1 else ():
        _check_square("transition", one.transition, d)
        _check_square("initial_scale", one.initial_scale, d)
    if d > 1 and each:
        text = (
            "A scale of Dynamics is not lower triangular. In place of a covariance, pass its Cholesky factor."
        )
        found[text] = jnp.triu(getattr(system.law, "each", system.steps).scale, 1).any()
    return found


def warn_of_slips(found: dict[str, Any]) -> None:
    """Issue those of the warnings from ``slips`` that were called for."""
    for text in filter(found.get, found):
        warn(text, ModelWarning)


def _check_square(name: str, matrix: Any, d: int) -> None:
    is_zero = isinstance(matrix, int | float | np.ndarray) and not np.any(matrix)
    if not is_zero and jnp.shape(jnp.asarray(matrix))[-2:] != (d, d):
        raise ValueError(
            f"The {name} of Dynamics must be a matrix of shape {(d, d)}. For one number a state, pass "
            f"jnp.diag(values), and for one that they share, value * jnp.eye({d})."
        )
