"""The sizes of yearly shocks, and how a large one lasts. Sizes are multiples of an ordinary year's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from mortjax.modelling.cells import Cells
from mortjax.modelling.priors import RootInverseGamma

#: A normal whose standard deviation is drawn from this is Student-t with three degrees of freedom.
FRESH_SIZE = RootInverseGamma(1.5, 1.5)
#: The beta prior of the share of a large shock that is left a year later.
PERSISTENCE = (14.0, 6.0)
#: A shock of this size lasts half as well as a far larger one.
_LASTING = 1.5
#: After a size well above the first of these, the next is about their ratio to the power of the second.
_AFTERSHOCK = (1.3, 0.8)
#: No future shock is larger, so that no rate overflows.
_LARGEST = 50.0
#: A year is left out because it was odd, so its shock is taken to be about this many times an ordinary one.
_LEFT_OUT = 8.0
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


def _widening(before: Any, left_out: Any) -> Array:
    return jnp.where(left_out, _LEFT_OUT, _unrest(before))


def following(last: Any, fresh: Any, largest: Any = _LARGEST, left_out: Any = False) -> Array:
    """The sizes ``(..., year)`` that follow one of ``last (...)``, given draws of ``FRESH_SIZE``."""

    def advance(size: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        size = jnp.minimum(_widening(size, year[1]) * year[0], jnp.minimum(largest, _LARGEST))
        return size, size

    years = jnp.moveaxis(fresh, -1, 0), jnp.broadcast_to(left_out, fresh.shape[-1:])
    return jnp.moveaxis(jax.lax.scan(advance, jnp.asarray(last, float), years)[1], 0, -1)


class ClusteredSizes(dist.Distribution):
    """Shock sizes ``(..., year)``, draws of ``FRESH_SIZE`` that are widened after a large one or if ``left_out``."""

    pytree_data_fields = ("left_out",)

    def __init__(self, shape: tuple[int, ...], left_out: Any = False) -> None:
        self.left_out = left_out
        super().__init__(event_shape=shape, validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.positive, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        fresh = FRESH_SIZE.sample(key, sample_shape + self.event_shape)
        return following(jnp.zeros(fresh.shape[:-1]), fresh, left_out=self.left_out)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        unrest = _widening(_before(value), self.left_out)
        return (FRESH_SIZE.log_prob(value / unrest) - jnp.log(unrest)).sum(
            tuple(range(-len(self.event_shape), 0))
        )


def left_out_years(cells: Cells) -> np.ndarray:
    """Which years ``(year,)`` have no weight, though some before and after them do.

    If a third of the years are such, the gaps are the data's design, as with censuses, and none counts.
    """
    seen = (cells.weight > 0).any(-1)
    inside = np.logical_or.accumulate(seen, -1) & np.logical_or.accumulate(seen[..., ::-1], -1)[..., ::-1]
    gaps = inside & ~seen
    return gaps & (3 * gaps.sum(-1, keepdims=True) < inside.sum(-1, keepdims=True))


def first_sizes(cells: Cells, rates: np.ndarray) -> np.ndarray:
    """How far each year's deaths, against standard ``rates``, lie from a robust line through the years around.

    From sizes of one, the search can end at a lesser maximum, in which a pandemic is a change of level.
    """
    arrays = cells.deaths, cells.exposure * rates
    deaths, due = ((cells.weight * array).sum(-1) for array in arrays)
    seen = np.flatnonzero(due.reshape(-1, cells.n_years)[0] > 0)
    sizes = np.where(left_out_years(cells), _LEFT_OUT, 1.0)
    if len(seen) < 5:
        return sizes
    level = np.log((deaths[..., seen] + 0.5) / (due[..., seen] + 0.5))
    near = np.argsort(np.abs(seen - seen[:, None]), kind="stable")[:, :_NEIGHBOURS]
    one, other = (near[:, side] for side in np.triu_indices(near.shape[1], 1))
    slope = np.median((level[..., one] - level[..., other]) / (seen[one] - seen[other]), -1, keepdims=True)
    gaps = np.abs(level - np.median(level[..., near] - slope * (seen[near] - seen[:, None]), -1))
    sizes[..., seen] = np.maximum(gaps / np.maximum(1.5 * np.median(gaps, -1, keepdims=True), 0.005), 1.0)
    return sizes
