"""Run the compiled ascent from several starts, or on many tables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mortjax.bilinear.newton import Maximum, maximise
from mortjax.bilinear.predictor import Array, Effects, Structure, predictor
from mortjax.bilinear.starts import across_the_ridge, has_rival_terms
from mortjax.bilinear.working import Table, height
from mortjax.runtime.compile import compiled, take, to_host
from mortjax.runtime.parallel import parallel_map
from mortjax.runtime.pure import stack
from mortjax.runtime.rows import map_rows, side_by_side

MAX_STEPS = 500
_TRIAL_STEPS = 60  # what each of several starts gets before the highest goes on alone


def _ascend(*arrays: Any, structure: Structure, family: str) -> Maximum:
    return maximise(structure, family, *arrays)


_ascend_one = compiled(_ascend)


def _in_float64(found: Maximum) -> Maximum:
    return found._replace(effects=Effects(*(np.array(effect, float) for effect in found.effects)))


@dataclass(frozen=True)
class Problem:
    """A likelihood to maximise. ``projector`` (C, C) confines the cohort effect.

    If the table's deaths and exposure have a leading axis, it is a stack of likelihoods with one start for each.
    """

    structure: Structure
    family: str
    table: Table
    projector: np.ndarray

    def maximise(self, start: Effects, dispersion: float = 1e3, max_steps: int = MAX_STEPS) -> Maximum:
        """The maximum above one start, in NumPy float64."""
        shared = (self.projector, np.float64(dispersion), np.int32(max_steps))
        options = {"structure": self.structure, "family": self.family}
        if members := self.table.response.shape[:-3]:
            weight, *each = (np.broadcast_to(x, members + x.shape) for x in (self.table.weight, *shared))
            found = to_host(map_rows(_ascend, (self.table._replace(weight=weight), start, *each), **options))
        else:
            found = to_host(_ascend_one(self.table, start, *shared, **options))
        return _in_float64(found)

    def maximise_each(
        self, responses: Any, starts: list[Effects], dispersion: float = 1e3, max_steps: int = MAX_STEPS
    ) -> Maximum:
        """The maxima, along a first axis, on each of ``responses (count, P, T, X)`` from its own start."""
        others = (np.broadcast_to(x, np.shape(responses)) for x in self.table[1:])
        rows = Table(np.asarray(responses), *others), stack(starts)
        shared = (self.projector, np.float64(dispersion), np.int32(max_steps))
        return _in_float64(
            side_by_side(_ascend_one, rows, *shared, structure=self.structure, family=self.family)
        )

    def height(self, found: Maximum) -> Array:
        """The log-likelihood, up to a constant."""
        with np.errstate(over="ignore", invalid="ignore"):  # a start that went astray simply ranks last
            return height(self.family, self.table, predictor(self.structure, found.effects), found.dispersion)

    def search(self, starts: list[Effects], rival: Maximum | None = None) -> tuple[Maximum, np.ndarray]:
        """The highest end point from all starts and a ``rival``, and each start's height if it converged."""
        if len(starts) == 1 and rival is None:
            found = self.maximise(starts[0])
            return found, np.where(found.converged, self.height(found), np.nan)[..., None]

        def finish(found: Maximum) -> Maximum:
            if found.converged or found.steps != _TRIAL_STEPS:
                return found
            if has_rival_terms(self.structure):
                other = self.maximise(
                    across_the_ridge(found.effects), float(found.dispersion), 2 * _TRIAL_STEPS
                )
                if other.converged and self.height(other) > self.height(found):
                    return other._replace(steps=other.steps + found.steps)
            more = self.maximise(found.effects, float(found.dispersion), MAX_STEPS - _TRIAL_STEPS)
            return more._replace(steps=more.steps + found.steps)

        def leader() -> int:
            return int(np.argmax([np.nan_to_num(self.height(found), nan=-np.inf) for found in ends]))

        trials = self.maximise_each([self.table.response] * len(starts), starts, max_steps=_TRIAL_STEPS)
        ends = [take(trials, index) for index in range(len(starts))]
        ends += [] if rival is None else [rival]
        first = leader()
        ends[first] = finish(ends[first])
        if not ends[first].converged:
            ends = parallel_map(finish, ends)
        heights = np.array([self.height(found) if found.converged else np.nan for found in ends])
        best = leader()
        # Among starts that reach one maximum, a converged one speaks for it.
        ties = np.flatnonzero(heights >= self.height(ends[best]) - 1e-4)
        return ends[ties[0] if len(ties) else best], heights[: len(starts)]

    def given(self, response: np.ndarray) -> "Problem":
        """The same problem with other deaths."""
        return replace(self, table=self.table._replace(response=response))
