"""The predictor ``alpha(x) + sum_i beta_i(x) kappa_i(t) + beta_0(x) gamma(t - x)``.

Shapes use P populations, T years, X ages, I terms and C = T + X - 1 cohorts, oldest first.
Any axes before those are a batch. Everything here works on NumPy and on JAX arrays.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

Array = Any


class Factor(NamedTuple):
    """How the two sides of one age-by-period term vary over populations.

    A ``"contrast"`` is each population's own effect, with a sum of zero over populations in every year.
    """

    age: Literal["fixed", "own", "shared"] = "own"
    period: Literal["fixed", "own", "shared", "contrast"] = "own"


@dataclass(frozen=True)
class Structure:
    """Which effects are estimated. Hashable, since compiled code is cached on it."""

    factors: tuple[Factor, ...]
    alpha: bool = True
    cohort: Literal["fixed", "own"] | None = None  # the cohort effect's age loading

    @property
    def is_linear(self) -> bool:
        """Whether every age loading is fixed, which leaves a generalised linear model."""
        return self.cohort != "own" and all(factor.age == "fixed" for factor in self.factors)

    def can_mix(self, i: int, j: int) -> bool:
        """Whether ``beta_i += c beta_j`` with ``kappa_j -= c kappa_i`` stays within the model."""
        into, other = self.factors[i], self.factors[j]
        ages = into.age == "own" or (into.age == "shared" and other.age != "own")
        periods = other.period == into.period or other.period == "own"
        return ages and periods and (into.age != "own" or other.period == "own")


class Effects(NamedTuple):
    """Values of all effects. A shared effect is repeated for each population; an absent one is zero."""

    alpha: Array  # (P, X)
    beta: Array  # (P, I, X)
    kappa: Array  # (P, I, T)
    beta_cohort: Array  # (P, X)
    gamma: Array  # (P, C)

    @classmethod
    def empty(cls, shape: tuple[int, ...], n_terms: int) -> "Effects":
        """Loadings of one and nothing else, for cells of ``shape`` (P, T, X)."""
        p, t, x = shape
        zeros, ones = np.zeros, np.ones
        return cls(
            zeros((p, x)), ones((p, n_terms, x)), zeros((p, n_terms, t)), ones((p, x)), zeros((p, t + x - 1))
        )


def cohort_index(n_years: int, n_ages: int) -> np.ndarray:
    """The cohort of each cell, (T, X), counted from the oldest."""
    return np.arange(n_years)[:, None] - np.arange(n_ages) + n_ages - 1


def cohort_field(gamma: Array, n_ages: int) -> Array:
    """Lay cohort effects (..., C) out over the cells (..., T, X)."""
    return gamma[..., cohort_index(gamma.shape[-1] - n_ages + 1, n_ages)]


def products(structure: Structure, ages: Effects, times: Effects) -> Array:
    """The bilinear terms (P, T, X), with loadings from ``ages`` and time effects from ``times``."""
    total = (ages.beta[..., None, :] * times.kappa[..., None]).sum(-3)
    if structure.cohort:
        total = total + ages.beta_cohort[..., None, :] * cohort_field(times.gamma, ages.alpha.shape[-1])
    return total


def predictor(structure: Structure, effects: Effects) -> Array:
    """The predictor on the link scale, (P, T, X)."""
    return effects.alpha[..., None, :] + products(structure, effects, effects)
