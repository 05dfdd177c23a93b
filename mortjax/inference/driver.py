"""Share out the populations of a fit: in stacks where the estimator takes them, and otherwise one by one."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from mortjax.data.validation import covariates_of, observations
from mortjax.inference.failures import BREAKDOWNS, Failure, attempt
from mortjax.modelling.stacks import FEWEST, Apart, Members, in_stacks
from mortjax.results.packing import Fitted
from mortjax.runtime.memory import CHUNK_BYTES
from mortjax.runtime.parallel import nested, on_threads, parallel_map, vectorised, workers


def stacks_to_fit(data: xr.Dataset, weights: np.ndarray | None) -> list[Members]:
    """The populations of ``data``, with those in a stack that have the same cells and weights."""
    count, years, ages = observations(data).shape
    if nested() or covariates_of(data):
        return list(range(count))
    used = np.isfinite(observations(data).values)
    if "exposure" in data:
        used &= data["exposure"].values > 0
    # Newton's method holds a few matrices with a row for each effect. A batch has the machine to itself.
    most = (16 if vectorised() else 1) * CHUNK_BYTES / (8 * 4 * (2 * ages + years) ** 2)
    kinds = used if weights is None else used * weights
    return in_stacks(kinds, min(most, max(2 * (count - 1) / workers(), FEWEST)))


def fit_all(
    fit: Callable[[Members], Fitted], work: Sequence[Members], data: xr.Dataset, separate: bool, on_error: str
) -> tuple[list[Fitted], list[Failure]]:
    """Run ``fit`` on the stacks of ``work``, and then on each population that is in none, in order."""

    def fit_stack(members: np.ndarray) -> list[Fitted]:
        while len(members):
            try:
                return [fit(members)]
            except Apart as apart:  # the rest keep the stack's size, and so its compiled programs
                rest = members[~apart.special]
                members = np.resize(rest, len(members)) if len(rest) else rest
            except BREAKDOWNS:  # alone, the one at fault is named
                break
        return []

    stacks = [members for members in work if isinstance(members, np.ndarray)]
    fits = [one for found in on_threads(fit_stack, stacks) for one in found]
    left = np.ones(data.sizes["population"] if separate else 1, bool)
    for one in fits:
        left[one.members] = False
    tried = parallel_map(
        lambda index: attempt(lambda: fit(index), data, index if separate else None, on_error),
        np.flatnonzero(left).tolist(),
    )
    fits += [one for one in tried if isinstance(one, Fitted)]
    return fits, [one for one in tried if isinstance(one, Failure)]
