"""What the filters and engines need to know about the observations of a latent path."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

ALL = slice(None)


class Expansion(NamedTuple):
    """A quadratic approximation of each step's log density around a reference path."""

    score: Array  # (N, d)
    information: Array  # (N, d, d), minus the Hessian or its expectation


class Observation:
    """The distribution of each step's data given that step's state.

    A subclass gives ``weight``, ``log_prob``, ``rate`` and ``site``; the rest have defaults.
    Shapes: ``N`` steps, ``d`` states, ``M`` cells a step.
    """

    linear_gaussian: ClassVar[bool] = False
    #: Names what ``pointwise`` is a density of; fits compare only where this agrees.
    measure: ClassVar[str] = "deaths"
    #: Whether ``expand`` is the exact Hessian even when it is not asked to be.
    concave: ClassVar[bool] = False

    @property
    def weight(self) -> Array:
        """The weight of each value of ``pointwise``: ``(N, M)``, or ``(N,)`` if a step is scored whole."""
        raise NotImplementedError

    def log_prob(self, states: Array, at: Any = ALL) -> Array:
        """Log density of each step: ``(N,)`` for a path, or ``(...)`` for states ``(..., d)`` of step ``at``."""
        raise NotImplementedError

    def rate(self, path: Array) -> Array:
        """Central event rates ``(N, M)``."""
        raise NotImplementedError

    def site(self, path: Array) -> tuple[dist.Distribution, Array]:
        """The NumPyro distribution of the data, with batch shape that of ``weight``, and the data."""
        raise NotImplementedError

    def check_states(self, d: int) -> None:
        """Refuse dynamics with a number of states that does not suit."""

    def pointwise(self, path: Array) -> Array:
        """Weighted log density on the scale of ``measure``, in the shape of ``weight``."""
        return self.log_prob(path)

    def deviance(self, path: Array) -> Array | None:
        """Weighted deviance in the shape of ``weight``, where the family has one."""
        return None

    def standardised(self, path: Array) -> Array | None:
        """Pearson residuals ``(N, M)``, where the family has them."""
        return None

    def expand(self, path: Array, exact: bool = False) -> Expansion:
        """Expand around ``path``. Unless ``exact``, the information should be positive semi-definite."""
        score, product = jax.linearize(jax.grad(lambda x: self.log_prob(x).sum()), path)
        # Steps are independent, so one product with a unit vector gives that column for all of them.
        column = jax.vmap(lambda unit: product(jnp.broadcast_to(unit, path.shape)), out_axes=-1)
        return Expansion(score, -column(jnp.eye(path.shape[-1])))

    def guess(self, d: int) -> Expansion:
        """Rough Gaussian pseudo-observations, as an expansion around zero, to start the search for the mode."""
        return Expansion(jnp.zeros((len(self.weight), d)), jnp.zeros((len(self.weight), d, d)))

    def spread(self) -> Any:
        """The noise parameter that ``draw`` needs, broadcastable to ``(N, M)``."""
        return 0.0

    @staticmethod
    def draw(
        rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """Simulate events in NumPy, whose Poisson sampler stays exact at a million events."""
        return rng.poisson(rate * exposure).astype(float)

    @staticmethod
    def rebase(rate: np.ndarray, fitted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Move forecast rates so that they start from the ``observed`` rates and not the ``fitted`` ones."""
        return rate * (observed / fitted)
