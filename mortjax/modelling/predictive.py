"""Replicated data: the deaths that a program expects in the years of its data, given draws of its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import given
from mortjax.modelling.model import Model
from mortjax.runtime.compile import compiled
from mortjax.runtime.rows import in_chunks


class Expected(NamedTuple):
    """What the observation family draws deaths from. Arrays are ``(draw, [population], year, age)``."""

    rate: Any
    spread: Any  # broadcasts against the rates
    draw: Callable[..., np.ndarray]

    def deaths(self, rng: np.random.Generator, exposure: np.ndarray) -> np.ndarray:
        """One set of deaths for each draw, over these person-years."""
        return self.draw(rng, self.rate, exposure, self.spread)


@runtime_checkable
class Factorised(Protocol):
    """An observation that scores each year whole, and can also write that score as a sum over ages."""

    def factors(self, path: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        """The observed counts, their log densities, and the arguments of ``draw_factors``, all ``(N, M)``.

        A count that the others determine is NaN.
        """

    @staticmethod
    def draw_factors(rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        """Draw each count from the distribution under which ``factors`` scored it."""


class Factors(NamedTuple):
    """The results of ``Factorised.factors``, as arrays ``(draw, [population], year, age)``."""

    observed: Any
    pointwise: Any
    arguments: tuple
    draw: Callable[..., np.ndarray]


@compiled
def _expect(draws: Draws, cells: Cells, *, model: Model) -> Expected:
    def one(draw: Draws) -> Expected:
        system = given(model, cells, draw.values).system
        observation = system.given(draw.latent.log_volatility).observation
        rows, spread = observation.rate(draw.latent.path), jnp.asarray(observation.spread())
        rate = cells.grid(rows, system.series)
        if spread.ndim:
            spread = cells.grid(jnp.broadcast_to(spread, rows.shape), system.series)
        else:
            spread = spread.reshape((1,) * rate.ndim)
        return Expected(rate, spread, Partial(observation.draw))

    return jax.vmap(one)(draws)


def expect(model: Model, cells: Cells, draws: Draws) -> Expected:
    """The rates and the noise of every cell at ``draws (draw, ...)``."""
    return in_chunks(lambda rows: _expect(rows, cells, model=model), draws, 4 * np.size(cells.counts.weight))


@compiled
def _factorise(draws: Draws, cells: Cells, *, model: Model) -> Factors:
    def one(draw: Draws) -> Factors:
        system = given(model, cells, draw.values).system
        if not isinstance(observation := system.observation, Factorised):
            raise ValueError(
                f"This {type(model).__name__} scores each year as a whole, so its cells cannot be checked one by "
                "one. Give its observation the methods factors and draw_factors, or use mortjax.residuals."
            )
        observed, pointwise, arguments = jax.tree.map(
            lambda rows: cells.grid(rows, system.series), observation.factors(draw.latent.path)
        )
        return Factors(observed, pointwise, arguments, Partial(observation.draw_factors))

    return jax.vmap(one)(draws)


def factorise(model: Model, cells: Cells, draws: Draws) -> Factors:
    """The terms of each year's likelihood at ``draws (draw, ...)``, for a ``Factorised`` observation."""
    numbers = 8 * np.size(cells.counts.weight)
    return in_chunks(lambda rows: _factorise(rows, cells, model=model), draws, numbers)
