"""Share out fits: in stacks where that can be done, and otherwise one by one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import xarray as xr

from mortjax.data.validation import observations
from mortjax.inference.failures import BREAKDOWNS
from mortjax.inference.job import Job
from mortjax.modelling.stacks import FEWEST, Apart, in_stacks
from mortjax.results.outcome import Outcome
from mortjax.runtime.memory import CHUNK_BYTES
from mortjax.runtime.parallel import nested, parallel_map, vectorised, workers

Found = TypeVar("Found")
#: The most members of an iterative engine's stack, and the most numbers that its draws of every cell may be.
MOST_MEMBERS, _MOST_NUMBERS = 256, 2**28


def cells_in_use(data: xr.Dataset, weights: np.ndarray | None) -> np.ndarray:
    """Each cell's weight, ``(population, year, age)``. Populations that share these can be prepared as one array."""
    used = np.isfinite(observations(data).values)
    if "exposure" in data:
        used &= data["exposure"].values > 0
    return used if weights is None else used * weights


def for_estimator(kinds: np.ndarray) -> list[np.ndarray]:
    """Stacks for a model's own estimator, each of populations with the same ``cells_in_use``."""
    count, years, ages = kinds.shape
    # Newton's method holds a few matrices with a row for each effect. A batch has the machine to itself.
    most = (16 if vectorised() else 1) * CHUNK_BYTES / (8 * 4 * (2 * ages + years) ** 2)
    found = [] if nested() else in_stacks(kinds, min(most, max(2 * (count - 1) / workers(), FEWEST)))
    return [members for members in found if isinstance(members, np.ndarray)]


def for_engine(count: int, cells: int, options: dict) -> list[np.ndarray]:
    """Stacks for an iterative engine. On threads there are none, as a stack takes several times as long to compile."""
    draws = options.get("chains", 1) * options.get("draws", 200)
    most = min(MOST_MEMBERS, _MOST_NUMBERS / (draws * cells)) if vectorised() else 0
    return [
        members for members in in_stacks(np.zeros(count), most, fewest=2) if isinstance(members, np.ndarray)
    ]


def run_stacks(work: Callable[[np.ndarray], Found], stacks: Sequence[np.ndarray]) -> list[Found]:
    """``work`` on each stack, less the members that must be fitted alone, which the caller then does."""

    def run(first: np.ndarray) -> list[Found]:
        found, queue = [], [first]
        while queue:
            members, parts = queue.pop(), []
            try:
                found.append(work(members))
            except Apart as apart:  # the rest keep the stack's size, and so its compiled programs
                parts = [members[~apart.special], *[members[apart.special]] * apart.regroup]
                parts = [np.resize(part, len(members)) for part in parts if len(part)]
            except BREAKDOWNS:  # alone, the one at fault is named
                pass
            except (MemoryError, RuntimeError) as error:
                if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                halves = np.array_split(np.unique(members), 2)
                parts = [np.resize(half, len(members) // 2) for half in halves if len(half)]
            queue += [part for part in parts if np.ptp(part)]
        return found

    return [one for found in parallel_map(run, stacks) for one in found]


def stacked_outcomes(
    engine: Callable[..., Outcome], jobs: Sequence[Job], options: dict
) -> dict[int, Outcome]:
    """The outcomes of those lone ``jobs`` that the engine could run in stacks, by their positions."""

    def work(members: np.ndarray) -> dict[int, Outcome]:
        count, job = len(np.unique(members)), Job.stacked([jobs[index] for index in members])
        outcome = engine(replace(job, tick=lambda share: jobs[0].tick(count * share)), **options)
        found = {index: outcome.member(place) for place, index in enumerate(members.tolist())}
        return {index: one for index, one in found.items() if np.isfinite(one.draws.latent.path).all()}

    stacks = for_engine(len(jobs), np.size(jobs[0].cells.weight), options) if jobs else []
    return {index: outcome for found in run_stacks(work, stacks) for index, outcome in found.items()}
