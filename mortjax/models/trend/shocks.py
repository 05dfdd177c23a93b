"""The sizes of yearly shocks, and how a large one lasts. Sizes are multiples of an ordinary year's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from mortjax.models.cells import Cells
from mortjax.models.priors import RootInverseGamma

#: A normal whose standard deviation is drawn from this is Student-t with three degrees of freedom.
FRESH_SIZE = RootInverseGamma(1.5, 1.5)
#: The beta prior of the share of a large shock that is left a year later.
PERSISTENCE = (13.0, 7.0)
#: A shock of this size lasts half as well as a far larger one.
_LASTING = 1.5
#: After a size well above the first of these, the next is about their ratio to the power of the second.
_AFTERSHOCK = (1.3, 0.8)
#: No future shock is larger, so that no rate overflows.
_LARGEST = 50.0
_NEIGHBOURS = 13


def carried(sizes: Any, persistence: Any) -> Array:
    """The share ``(year,)`` of last year's shock that each year keeps. An ordinary one passes."""
    before = _before(sizes) ** 4
    return persistence * before / (before + _LASTING**4)


def _before(sizes: Any) -> Array:
    return jnp.concatenate([jnp.zeros_like(sizes[..., :1]), sizes[..., :-1]], -1)


def _unrest(size: Any) -> Array:
    """The factor by which a year of this size widens the next one's."""
    return (1 + (size / _AFTERSHOCK[0]) ** 4) ** (_AFTERSHOCK[1] / 4)


def following(last: Any, fresh: Any, largest: Any = _LARGEST) -> Array:
    """The sizes ``(..., year)`` that follow one of ``last (...)``, given draws of ``FRESH_SIZE``."""

    def advance(size: Array, draw: Array) -> tuple[Array, Array]:
        size = jnp.minimum(_unrest(size) * draw, jnp.minimum(largest, _LARGEST))
        return size, size

    return jnp.moveaxis(jax.lax.scan(advance, jnp.asarray(last, float), jnp.moveaxis(fresh, -1, 0))[1], 0, -1)


class ClusteredSizes(dist.Distribution):
    """Shock sizes ``(..., year)``, each a draw of ``FRESH_SIZE`` that is widened after a large one."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(event_shape=shape, validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.positive, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        fresh = FRESH_SIZE.sample(key, sample_shape + self.event_shape)
        return following(jnp.zeros(fresh.shape[:-1]), fresh)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        unrest = _unrest(_before(value))
        return (FRESH_SIZE.log_prob(value / unrest) - jnp.log(unrest)).sum(
            tuple(range(-len(self.event_shape), 0))
        )


def first_sizes(cells: Cells, rates: np.ndarray) -> np.ndarray:
    """How far each year's deaths, against standard ``rates``, lie from a robust line through the years around.

    From sizes of one, the search can end at a lesser maximum, in which a pandemic is a change of level.
    """
    deaths, due = ((cells.weight * array).sum(1) for array in (cells.deaths, cells.exposure * rates))
    seen, sizes = np.flatnonzero(due > 0), np.ones(cells.n_years)
    if len(seen) < 5:
        return sizes
    level = np.log((deaths[seen] + 0.5) / (due[seen] + 0.5))

    def off_line(index: int) -> float:
        near = np.argsort(np.abs(seen - seen[index]), kind="stable")[:_NEIGHBOURS]
        rise, run = (a[near, None] - a[near] for a in (level, seen))
        slope = np.median(rise[run > 0] / run[run > 0])
        return abs(level[index] - np.median(level[near] - slope * (seen[near] - seen[index])))

    gaps = np.array([off_line(index) for index in range(len(seen))])
    sizes[seen] = np.maximum(gaps / max(1.5 * np.median(gaps), 0.005), 1.0)
    return sizes
