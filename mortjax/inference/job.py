"""What an engine is given."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from mortjax.inference.checkpoint import Checkpoint
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Outline, constrain, unconstrain
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.protocols import Structured
from mortjax.modelling.stacks import Members
from mortjax.runtime.compile import random_key, to_host
from mortjax.runtime.memo import cached_property
from mortjax.runtime.parallel import in_chunks


@dataclass(frozen=True)
class Job:
    """One model on one set of cells."""

    model: Model
    cells: Cells
    years: np.ndarray
    seed: int = 0
    stream: Members = 0  # tells populations apart, so that their draws are independent
    tick: Callable[[float], None] = lambda _: None  # reports a share of the work as done
    checkpoint: Checkpoint | None = None
    guess: Values | None = None  # of the sample sites, in place of the model's start

    @cached_property
    def arrays(self) -> Cells:
        """The cells on the device, for functions that are called many times."""
        return jax.device_put(self.cells)

    @cached_property
    def padded(self) -> "Job":
        """This job with empty years added up to a multiple of eight, if its model allows that; or else itself."""
        if not isinstance(self.model, Structured) or (sites := self.model.site_roles()).pad is None:
            return self
        growing = {name.removesuffix(RAW) for name in (*sites.linear, *sites.yearly)}
        if growing & {*self.model.priors, *self.cells.fixed}:  # the user's own may have a value for each year
            return self
        return replace(self, cells=sites.pad(self.cells, -self.cells.n_years % 8), guess=None)

    def key(self, *numbers: int) -> np.ndarray:
        """A JAX key that depends on the seed and on ``numbers`` alone, as resuming needs."""
        return random_key(self.seed, int(self.stream), *numbers)

    def keys(self, count: int, *numbers: int) -> np.ndarray:
        """``count`` such keys."""
        return self.rng(*numbers).integers(2**32, size=(count, 2), dtype=np.uint32)

    def rng(self, *numbers: int) -> np.random.Generator:
        """The same for NumPy."""
        return np.random.default_rng(self.key(*numbers))

    def normals(self, shape: tuple[int, ...], *numbers: int) -> np.ndarray:
        """The first normal draws of ``rng``, after an axis of members in a stack."""
        keys = [random_key(self.seed, stream, *numbers) for stream in np.ravel(self.stream).tolist()]
        each = [np.random.default_rng(key).standard_normal(shape) for key in keys]
        return np.reshape(each, np.shape(self.stream) + shape)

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
        return self._unconstrain(self.guess or self.model.start(self.cells))

    @property
    def start(self) -> np.ndarray:
        """The vector behind the model's starting values."""
        return self._first[0]

    @property
    def outline(self) -> Outline:
        """The shape of the path, the kind of likelihood and the number of parameters."""
        return self._first[1]

    @property
    def site_names(self) -> np.ndarray:
        """The site to which each element of a vector belongs."""
        sites = self.outline.sites
        return np.repeat([name for name, _ in sites], [int(np.prod(shape)) for _, shape in sites])

    @property
    def budget(self) -> int:
        """How many evaluations of the likelihood take about a second of one core."""
        steps, states = self.outline.shape
        return int(np.clip(1e9 // (states**2 * (steps * states + np.size(self.cells.weight))), 16, 1000))

    def constrain(self, vectors: np.ndarray) -> Values:
        """The sample sites ``(draw, ...)`` behind ``vectors (draw, size)``."""
        return in_chunks(
            lambda rows: constrain(rows, self.arrays, model=self.model),
            vectors,
            vectors.shape[1] + 1,
            most=500,
        )
