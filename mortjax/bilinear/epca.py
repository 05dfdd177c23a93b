"""Poisson exponential-family principal components of death rates."""

from typing import NamedTuple

import numpy as np

from mortjax.bilinear.constraints import bridge, standardise
from mortjax.bilinear.predictor import Effects, Factor, Structure
from mortjax.bilinear.rank import jacobian_rank
from mortjax.bilinear.solver import Problem
from mortjax.bilinear.starts import first_guess
from mortjax.bilinear.working import Table


class Components(NamedTuple):
    """``log rate = scores @ loadings.T``, with orthonormal loadings and orthogonal scores, largest first."""

    loadings: np.ndarray  # (age, factor)
    scores: np.ndarray  # (year, factor); interpolated in years with no data
    converged: bool
    n_params: int


def poisson_epca(deaths: np.ndarray, exposure: np.ndarray, weight: np.ndarray, factors: int) -> Components:
    """Maximise the Poisson likelihood of a low-rank table of log rates. Arrays are finite, (year, age)."""
    structure = Structure((Factor(),) * factors, alpha=False)
    table, empty = Table(deaths[None], exposure[None], weight[None]), np.zeros((0, 0))
    start = first_guess(structure, "poisson", table, Effects.empty(table.weight.shape, factors))
    found = Problem(structure, "poisson", table, empty).maximise(start)
    filled = found.effects._replace(kappa=bridge(found.effects.kappa, weight.sum(1) > 0))
    effects = standardise(structure, filled)
    length = np.linalg.norm(effects.beta[0], axis=1)
    rank = jacobian_rank(structure, table.weight > 0, effects, empty)
    return Components(effects.beta[0].T / length, effects.kappa[0].T * length, bool(found.converged), rank)
