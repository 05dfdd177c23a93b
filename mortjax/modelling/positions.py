"""Stored draws as positions of the sampler's target, and its density at many positions at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import given, unconstrain
from mortjax.modelling.model import Model
from mortjax.modelling.target import Linearisation, log_density
from mortjax.runtime.compile import compiled, compiled_lightly
from mortjax.runtime.rows import in_chunks
from mortjax.statespace.dynamics import Steps
from mortjax.statespace.linalg import invert_lower, matvec
from mortjax.statespace.recursions import lagged
from mortjax.statespace.smoother import smooth
from mortjax.statespace.system import Latent


def _noise(key: Array, steps: Steps, around: Linearisation, path: Array) -> Array:
    """The noise ``(N, d)`` from which the smoother draws ``path``.

    A state with no noise of its own leaves its innovation unknown. That is standard normal, and is drawn afresh.
    """
    assert around.expansion is not None
    guide = smooth(steps, around.reference, around.expansion)
    innovations = steps.innovations(path, jax.random.normal(key, path.shape))
    expected = guide.advance(lagged(path - around.reference), 0.0)[1]
    return matvec(invert_lower(guide.root.mT).mT, innovations) - expected


@compiled_lightly
def _encode(keys: Array, draws: Draws, cells: Cells, around: Linearisation, *, model: Model) -> Array:
    def one(key: Array, draw: Draws) -> Array:
        vector = unconstrain(cells, draw.values, model=model)[0]
        if around.expansion is None:
            return vector
        system = given(model, cells, draw.values).system
        steps, path = system.steps, draw.latent.path
        if system.law is not None:
            if system.law.discrete:
                raise ValueError(
                    "With Regimes there is no smooth posterior to integrate. Compare models by backtest."
                )
            steps = system.law.near(Latent(around.reference))
        if system.volatility is not None:
            steps, path = (
                system.volatility.linearised(around.reference[:, 0]),
                draw.latent.log_volatility[:, None],
            )
        return jnp.append(vector, _noise(key, steps, around, path))

    return jax.vmap(one)(keys, draws)


def encode(model: Model, cells: Cells, around: Linearisation, draws: Draws, keys: np.ndarray) -> np.ndarray:
    """The positions ``(draw, size)`` of ``draws (draw, ...)``: the inverse of ``target.decode``."""
    numbers = _working_space(cells, draws.latent.path.shape[1:])
    return in_chunks(lambda rows: _encode(*rows, cells, around, model=model), (keys, draws), numbers)


@compiled
def _log_densities(positions: Array, cells: Cells, around: Linearisation, *, model: Model) -> Array:
    values = jax.vmap(lambda position: log_density(position, cells, around, model))(positions)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def log_densities(
    model: Model, cells: Cells, around: Linearisation, positions: np.ndarray, path_shape: tuple[int, ...]
) -> np.ndarray:
    """The log of prior times likelihood at ``positions (draw, size)``; minus infinity where it overflows."""
    numbers = _working_space(cells, path_shape)
    return in_chunks(lambda rows: _log_densities(rows, cells, around, model=model), positions, numbers)


def _working_space(cells: Cells, path_shape: Any) -> int:
    steps, states = path_shape
    return 10 * (np.size(cells.counts.weight) + steps * states**2)
