"""Complete tables of log rates, for models that decompose one, and the way back from a distribution of deaths."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.errors import DataWarning, warn
from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model
from mortjax.statespace.families import Poisson
from mortjax.statespace.observation import ALL

#: Crude rates are held below this, since a fraction of a person-year at the oldest ages can give any rate.
_HIGHEST_RATE = 1.5


@dataclass(frozen=True)
class Extrapolation(Model):
    """A model that is fitted by its authors' own steps, and by no general engine."""

    methods = ("two_stage",)

    def _refuse_fixed(self, cells: Cells) -> None:
        if cells.fixed:
            raise ValueError(f"{type(self).__name__} is fitted in closed form, and holds no parameter fixed.")


def filled(table: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """``table (year, age)`` with the cells not ``seen`` interpolated over the years, or else over the ages."""

    def along_rows(values: np.ndarray, known: np.ndarray) -> np.ndarray:
        at = np.arange(values.shape[1])
        return np.array(
            [np.interp(at, at[k], v[k]) if k.any() else v for v, k in zip(values, known, strict=True)]
        )

    return along_rows(along_rows(table.T, seen.T).T, np.broadcast_to(seen.any(0), seen.shape))


def crude_rates(cells: Cells, model: Model) -> np.ndarray:
    """Rates ``(year, age)`` that are all positive: half a death stands in for none, and gaps are interpolated."""
    seen = cells.weight > 0
    empty, gaps = (seen & (cells.deaths == 0)).sum(), (~seen[seen.any(1)]).sum()
    if empty + gaps > 0.05 * seen.size:
        warn(
            f"{type(model).__name__} needs a rate in every cell, so {empty} with no deaths are given half a death, and "
            f"{gaps} missing ones are interpolated. Merge ages with group_ages, or use SmoothTrend().",
            DataWarning,
        )
    rates = np.minimum(np.where(cells.deaths > 0, cells.deaths, 0.5) / cells.exposure, _HIGHEST_RATE)
    return np.exp(filled(np.log(rates), seen))


def spans(widths: Any) -> np.ndarray:
    """The years that each age group covers. An open group stands for its first year, and then has survivors."""
    return np.where(np.isfinite(widths), widths, 1.0)


def log_distribution(rates: np.ndarray, widths: Any) -> np.ndarray:
    """The log of a life table's share of deaths ``(..., age + 1)``: in each group, and then above the last."""
    hazard = rates * spans(widths)
    log_alive = np.concatenate([0 * hazard[..., :1], -hazard.cumsum(-1)], -1)
    return log_alive + np.concatenate([np.log(-np.expm1(-hazard)), 0 * hazard[..., :1]], -1)


def log_rates(log_shares: Array, widths: Any) -> Array:
    """The inverse of ``log_distribution``, as log rates. The shares need not add up to one."""
    shares = jnp.exp(jnp.maximum(log_shares - log_shares.max(-1, keepdims=True), -60))
    survivors = shares[..., 1:] @ np.tri(shares.shape[-1] - 1)
    return jnp.log(jnp.log1p(shares[..., :-1] / survivors) / spans(widths))


@dataclass(frozen=True)
class Curved(Poisson):
    """Poisson deaths whose log rates ``(N, M)`` are any function of the path."""

    function: Callable[[Array], Array]

    def check_states(self, d: int) -> None:
        """It has no loadings."""

    def predictor(self, states: Array, at: Any = ALL) -> Array:
        return self.function(states)

    def guess(self, d: int) -> NoReturn:
        raise ValueError("This model's path cannot be integrated out. Fit it by method='two_stage'.")


def leading_components(centred: np.ndarray, years: np.ndarray, count: int) -> np.ndarray:
    """The first right singular vectors ``(column, count)`` of a table whose rows have the weights ``years``.

    Each one's sign makes its sum positive.
    """
    vectors = np.linalg.svd(np.sqrt(years)[:, None] * centred, full_matrices=False)[2][:count].T
    return vectors * np.where(vectors.sum(0) < 0, -1, 1)
