"""What an engine is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from ..models.base import Model, Values
from ..models.cells import Cells
from ..runtime.compile import random_key, take, to_host
from ..runtime.parallel import in_chunks
from ..statespace.system import Latent
from .checkpoint import Checkpoint
from .program import Outline, constrain, unconstrain


class Draws(NamedTuple):
    """Values of a program's sample sites and of its path, with the same leading axes."""

    values: Values
    latent: Latent

    def reshape(self, old: int, new: tuple[int, ...]) -> "Draws":
        """Replace the first ``old`` axes by the shape ``new``."""
        return jax.tree.map(lambda leaf: np.reshape(leaf, new + np.shape(leaf)[old:]), self)

    def flat(self) -> "Draws":
        """Merge the axes of chains and draws."""
        return self.reshape(2, (int(np.prod(self.latent.path.shape[:2])),))

    def thinned(self, most: int) -> "Draws":
        """At most this many along the first axis, evenly spaced."""
        held = len(self.latent.path)
        return take(self, np.linspace(0, held - 1, min(most, held)).astype(int))

    def mean(self) -> "Draws":
        """The mean over the first axis, which is kept."""
        return jax.tree.map(lambda leaf: np.mean(leaf, axis=0, keepdims=True, dtype=float), self)


class Outcome(NamedTuple):
    """One engine's answer for one population, or for several that are fitted jointly."""

    draws: Draws  # (chain, draw, ...)
    #: Why it has not converged, and what to try.
    problem: str = ""
    #: Arrays (chain, draw) for ``sample_stats``.
    stats: Mapping[str, Any] = {}
    #: Scalars for ``diagnostics``, such as ``n_params`` and ``marginal_loglik``.
    summary: Mapping[str, Any] = {}
    #: For a point estimate: draws (draw, ...) of whatever is uncertain, the path perhaps ``None``.
    uncertainty: Draws | None = None
    standard_errors: Mapping[str, Any] = {}
    #: Arrays (iteration, ...).
    trace: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Job:
    """One model on one set of cells."""

    model: Model
    cells: Cells
    years: np.ndarray
    seed: int = 0
    stream: int = 0  # tells populations apart, so that their draws are independent
    tick: Callable[[float], None] = lambda _: None  # reports a share of the work as done
    checkpoint: Checkpoint | None = None

    @cached_property
    def arrays(self) -> Cells:
        """The cells on the device, for functions that are called many times."""
        return jax.device_put(self.cells)

    def key(self, *numbers: int) -> np.ndarray:
        """A JAX key that depends on the seed and on ``numbers`` alone, as resuming needs."""
        return random_key(self.seed, self.stream, *numbers)

    def keys(self, count: int, *numbers: int) -> np.ndarray:
        """``count`` such keys."""
        return self.rng(*numbers).integers(2**32, size=(count, 2), dtype=np.uint32)

    def rng(self, *numbers: int) -> np.random.Generator:
        """The same for NumPy."""
        return np.random.default_rng(self.key(*numbers))

    def _unconstrain(self, values: Values) -> tuple[np.ndarray, Outline]:
        values = {name: np.asarray(value, float) for name, value in values.items()}
        vector, possible, outline = to_host(unconstrain(self.arrays, values, model=self.model))
        if impossible := [name for name, is_possible in possible.items() if not is_possible]:
            raise ValueError(
                f"The fixed value of {', '.join(map(repr, impossible))} is outside the support of its prior. "
                "A standard deviation, for one, must be positive."
            )
        return vector.astype(float), outline

    def unconstrain(self, values: Values) -> np.ndarray:
        """The vector of real numbers behind the sample sites ``values``. It refuses impossible fixed values."""
        return self._unconstrain(values)[0]

    @cached_property
    def _first(self) -> tuple[np.ndarray, Outline]:
        return self._unconstrain(self.model.start(self.cells))

    @property
    def start(self) -> np.ndarray:
        """The vector behind the model's starting values."""
        return self._first[0]

    @property
    def outline(self) -> Outline:
        """The shape of the path, the kind of likelihood and the number of parameters."""
        return self._first[1]

    def constrain(self, vectors: np.ndarray) -> Values:
        """The sample sites ``(draw, ...)`` behind ``vectors (draw, size)``."""
        return in_chunks(
            lambda rows: constrain(rows, self.arrays, model=self.model), vectors, vectors.shape[1] + 1
        )
