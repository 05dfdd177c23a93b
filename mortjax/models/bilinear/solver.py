"""Run the compiled ascent from several starts, or on many tables."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ...runtime.compile import compiled, stack, take
from ...runtime.parallel import spread
from .newton import Maximum, maximise
from .predictor import Effects, Structure, predictor
from .working import Table, height

MAX_STEPS = 500
_TRIAL_STEPS = 60  # what each of several starts gets before the highest goes on alone


@compiled
def _climb(*arrays: Any, structure: Structure, family: str) -> Maximum:
    with jax.default_matmul_precision("highest"):
        return maximise(structure, family, *arrays)


@dataclass(frozen=True)
class Problem:
    """A likelihood to maximise. ``projector`` (C, C) confines the cohort effect."""

    structure: Structure
    family: str
    table: Table
    projector: np.ndarray

    def climb(self, start: Effects, dispersion: float = 1e3, max_steps: int = MAX_STEPS) -> Maximum:
        """The maximum above one start, in NumPy float64."""
        arrays = (self.table, start, self.projector, np.float64(dispersion), np.int32(max_steps))
        found = jax.device_get(_climb(*arrays, structure=self.structure, family=self.family))
        return found._replace(effects=Effects(*(np.array(effect, float) for effect in found.effects)))

    def height(self, found: Maximum) -> float:
        """The log-likelihood, up to a constant."""
        return height(
            self.family, self.table, predictor(self.structure, found.effects), float(found.dispersion)
        )

    def search(self, starts: list[Effects], rival: Maximum | None = None) -> tuple[Maximum, np.ndarray]:
        """The highest end point from all starts and a ``rival``, and each start's height if it converged."""
        if len(starts) == 1 and rival is None:
            found = self.climb(starts[0])
            return found, np.array([self.height(found) if found.converged else np.nan])

        def finish(found: Maximum) -> Maximum:
            if found.converged or found.steps != _TRIAL_STEPS:
                return found
            more = self.climb(found.effects, float(found.dispersion), MAX_STEPS - _TRIAL_STEPS)
            return more._replace(steps=more.steps + found.steps)

        def leader() -> int:
            return int(np.argmax([np.nan_to_num(self.height(found), nan=-np.inf) for found in ends]))

        ends = spread(lambda start: self.climb(start, max_steps=_TRIAL_STEPS), starts)
        ends += [] if rival is None else [rival]
        first = leader()
        ends[first] = finish(ends[first])
        if not ends[first].converged:
            ends = spread(finish, ends)
        heights = np.array([self.height(found) if found.converged else np.nan for found in ends])
        best = leader()
        # Among starts that reach one maximum, a converged one speaks for it.
        ties = np.flatnonzero(heights >= self.height(ends[best]) - 1e-4)
        return ends[ties[0] if len(ties) else best], heights[: len(starts)]

    def refit(self, tables: Table, start: Effects, dispersion: float) -> Maximum:
        """Climb from one start on each of many tables, whose arrays have a leading axis."""

        def climb_some(indices: np.ndarray) -> list[Maximum]:
            problems = (
                Problem(self.structure, self.family, take(tables, i), self.projector) for i in indices
            )
            return [problem.climb(start, dispersion) for problem in problems]

        count = len(tables.response)
        batches = spread(climb_some, np.array_split(np.arange(count), min(count, 32)))
        return stack([found for batch in batches for found in batch])
