"""What an engine is given: one population's cells, or a stack of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from mortjax.inference.checkpoint import Checkpoint
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Outline, constrain, unconstrain
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.protocols import Structured
from mortjax.modelling.slips import warn_of_slips
from mortjax.modelling.stacks import commonest, set_apart
from mortjax.runtime import keys
from mortjax.runtime.compile import take, to_host
from mortjax.runtime.memo import cached_property
from mortjax.runtime.pure import stack, thread, xp
from mortjax.runtime.rows import in_chunks, map_rows


@dataclass(frozen=True)
class Job:
    """One model on one set of cells. In a stack's job, every array has a first axis of members."""

    model: Model
    cells: Cells
    years: Any
    seed: Any = 0  # or its key
    stream: Any = 0  # tells populations apart, so that their draws are independent
    tick: Callable[[float], None] = lambda _: None  # reports a share of the work as done
    checkpoints: tuple[Checkpoint, ...] = ()  # one for each member, or none
    guess: Values | None = None  # of the sample sites, in place of the model's start

    @classmethod
    def stacked(cls, jobs: Sequence["Job"]) -> "Job":
        """Lone jobs as one. Those of another model or other shapes than most have are set apart."""
        own = [(job.cells, job.years, job._seed, job.stream, job._guess) for job in jobs]
        shapes = [(jax.tree.structure(one), *map(np.shape, jax.tree.leaves(one))) for one in own]
        commonest([hash((job.model, kind)) for job, kind in zip(jobs, shapes, strict=True)])
        cells, years, seed, stream, guess = stack(own)
        saved = tuple(one for job in jobs for one in job.checkpoints)
        return cls(
            jobs[0].model, replace(cells, stacked=True), years, seed, stream, checkpoints=saved, guess=guess
        )

    def member(self, index: int) -> "Job":
        """The lone job of one member."""
        if not self.cells.stacked:
            return self
        cells, seed, stream, guess = take(self._members, index)
        return Job(self.model, cells, self.years[index], seed, stream, guess=guess)

    def each(self, function: Callable[..., Any], *arrays: Any, shared: tuple = (), **options: Any) -> Any:
        """The pure ``function(job, *arrays, *shared, **options)`` of one population.

        A lone job just calls it. For a stack it is compiled as one batch, and ``arrays`` and the result have a
        first axis of members.
        """
        if not self.cells.stacked:
            return function(self, *arrays, *shared, **options)
        statics = {"model": self.model, "apply": function, "options": tuple(sorted(options.items()))}
        return map_rows(_of_member, (self._on_device, arrays), shared, **statics)

    def common(self, values: Any) -> Any:
        """The one of the members' ``values`` that will shape a program. Those with another are set apart."""
        return commonest(to_host(values)) if self.cells.stacked else np.asarray(values).tolist()

    def moved(self, arrays: Any, source: int, destination: int) -> Any:
        """A pytree on the host, with any axis of members in another place."""
        if not self.cells.stacked:
            return arrays
        return jax.tree.map(lambda array: np.moveaxis(np.asarray(array), source, destination), arrays)

    def require_alone(self) -> None:
        """Set all of a stack's members apart, for work that is not pure."""
        set_apart(self.cells, np.ones(np.size(self.stream), bool))

    @cached_property
    def _members(self) -> tuple:
        seeds = np.broadcast_to(self._seed, (len(self.stream), 2))
        return replace(self.cells, stacked=False), seeds, self.stream, self._guess

    @cached_property
    def _on_device(self) -> tuple:
        return jax.device_put(self._members)

    @cached_property
    def arrays(self) -> Cells:
        """The cells on the device, for functions that are called many times."""
        return self.cells if thread.tracing else jax.device_put(self.cells)

    @cached_property
    def padded(self) -> "Job":
        """This job with empty years added up to a multiple of eight, if its model allows that; or else itself."""
        if thread.tracing or not isinstance(self.model, Structured):
            return self
        sites = self.model.site_roles()
        growing = {name.removesuffix(RAW) for name in (*sites.linear, *sites.yearly)}
        # The user's own priors and values may be by year.
        if sites.pad is None or growing & {*self.model.priors, *self.cells.fixed}:
            return self
        return replace(self, cells=sites.pad(self.cells, -self.cells.n_years % 8), guess={})

    @cached_property
    def _seed(self) -> Any:
        return self.seed if np.ndim(self.seed) else keys.seeded(self.seed)

    def key(self, *numbers: Any) -> Any:
        """A JAX key that depends on the seed, the stream and ``numbers`` alone, as resuming needs."""
        return keys.fold(self._seed, self.stream, *numbers)

    def keys(self, count: int, *numbers: Any) -> Any:
        """``count`` such keys."""
        return keys.split(self.key(*numbers), count)

    def normals(self, shape: tuple[int, ...], *numbers: Any) -> Any:
        """Standard normal draws from such a key."""
        return keys.normals(self.key(*numbers), shape)

    def rng(self, *numbers: int) -> np.random.Generator:
        """NumPy's generator from such a key, for a lone job on the host."""
        return np.random.default_rng(self.key(*numbers))

    def _unconstrain(self, values: Values, warns: bool = False) -> tuple[Any, Outline]:
        values = {name: xp.asarray(value, float) for name, value in values.items()}
        vector, possible, slips, outline = to_host(unconstrain(self.arrays, values, model=self.model))
        # A stack's first member has been through this alone, and all have the same fixed values.
        if impossible := [
            name for name, is_possible in possible.items() if not (thread.tracing or is_possible)
        ]:
            raise ValueError(
                f"The fixed value of {', '.join(map(repr, impossible))} is outside the support of its prior. "
                "A standard deviation, for one, must be positive."
            )
        if warns and not thread.tracing:
            warn_of_slips(slips)
        return vector.astype(float), outline

    def unconstrain(self, values: Values) -> Any:
        """The vector of real numbers behind the sample sites ``values``. It refuses impossible fixed values."""
        return self._unconstrain(values)[0]

    @cached_property
    def _guess(self) -> Values:
        found = self.model.start(self.cells) if self.guess is None else self.guess
        return {name: xp.asarray(value, float) for name, value in found.items()}

    @cached_property
    def _first(self) -> tuple[Any, Outline]:
        return self.member(0)._first if self.cells.stacked else self._unconstrain(self._guess, warns=True)

    @property
    def start(self) -> Any:
        """The vector behind the model's starting values; in a stack, the first member's."""
        return self._first[0]

    @property
    def size(self) -> int:
        """The length of a vector."""
        return len(self.start)

    @property
    def outline(self) -> Outline:
        """The shape of the path, the kind of likelihood and the number of parameters."""
        return self._first[1]

    @cached_property
    def site_names(self) -> np.ndarray:
        """The site to which each element of a vector belongs."""
        return np.repeat([name for name, _ in self.outline.sites], self.outline.sizes)

    @property
    def budget(self) -> int:
        """How many evaluations of the likelihood take about a second of one core."""
        steps, states = self.outline.shape
        return int(np.clip(1e9 // (states**2 * (steps * states + np.size(self.cells.weight))), 16, 1000))

    def constrain(self, vectors: Any) -> Values:
        """The sample sites ``(draw, ...)`` behind ``vectors (draw, size)``."""
        return in_chunks(
            lambda rows: constrain(rows, self.arrays, model=self.model),
            vectors,
            vectors.shape[1] + 1,
            most=500,
        )


def _of_member(
    own: tuple, arrays: tuple, shared: tuple, *, model: Model, apply: Callable, options: tuple
) -> Any:
    cells, seed, stream, guess = own
    return apply(Job(model, cells, None, seed, stream, guess=guess), *arrays, *shared, **dict(options))
