"""The predictive density of held-out cells, from draws of a posterior that saw other cells.

That density is the ratio of two marginal likelihoods, with the cells and without them, so the path is integrated
out of it exactly. Each is found by importance sampling. Plain reweighting fails as soon as a year is added or
taken away, since a year says much about its own state and something about every age's parameters. So the draws
are first moved to match the mode and the curvature of the other posterior, by keeping their whitened coordinates.
Only if Pareto k is still high is that posterior sampled, and its draws then serve from there on.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from mortjax.errors import ConvergenceWarning, DataWarning, ModelWarning
from mortjax.evaluation.comparison.bridge import MOST_ERROR, error_of_mean
from mortjax.evaluation.comparison.pareto import MOST_K, smooth_weights
from mortjax.evaluation.comparison.whitened import Sample, Target
from mortjax.inference.job import Job
from mortjax.inference.mcmc.diagnostics import diagnose
from mortjax.inference.request import choose_engine
from mortjax.inference.sizes import require_room
from mortjax.modelling.cells import LEFT_OUT, Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.model import Model
from mortjax.modelling.replay import replay
from mortjax.results.groups import Result, record
from mortjax.results.packing import reported

#: So many draws are tried first, and all of them only if k is then high.
_USUAL_DRAWS = 2000


class Integral(NamedTuple):
    """A target's marginal likelihood, as a ratio to that of a sample's own target."""

    target: Target
    sample: Sample
    log_ratio: float
    weights: np.ndarray  # (chain, draw), of the first draws of each chain, with a mean of one
    pareto_k: float
    refitted: bool


class Score(NamedTuple):
    """The log predictive density of some cells, and how it was found."""

    elpd: float
    se: float
    pareto_k: float
    refitted: bool
    converged: bool


class Reweighter:
    """Finds marginal likelihoods for one model on many sets of cells, and samples as seldom as it can."""

    def __init__(
        self, job: Job, draws: Draws | None, method: str, options: Mapping[str, Any], most_k: float = MOST_K
    ) -> None:
        self._job, self._most_k = job, most_k
        self._method, self._engine, self._options = choose_engine(job.model, method, options)
        self._unconverged: list[Sample] = []
        self._refits = 0
        self.sample = None if draws is None else Sample.of(job, draws)

    @classmethod
    def of_fit(cls, fit: Result, job: Job, draws: Draws) -> "Reweighter":
        """One that starts from a fit's draws, and samples again as that fit did."""
        return cls(job, draws, record(fit)["method"], json.loads(record(fit)["options"]))

    def integral(self, cells: Cells, near: Target | None = None, sample: Sample | None = None) -> Integral:
        """The marginal likelihood of ``cells``, from ``sample`` or the latest one, or failing that from a new one."""
        job, sample = replace(self._job, cells=cells), sample or self.sample
        if sample is not None and self._most_k > -np.inf:
            found = _moved(sample, Target.of(job, sample.example, near))
            if found.pareto_k <= self._most_k:
                return found
        self._refits += 1
        job = replace(job, seed=int(job.rng(8, self._refits).integers(2**31)))
        require_room(job, self._method, self._options, 1, False)
        outcome = self._engine(job, **self._options)
        self.sample = Sample.of(job, outcome.draws)
        if outcome.problem or diagnose(reported(outcome.draws.values), outcome.stats)[1]:
            self._unconverged.append(self.sample)
        return own_integral(self.sample)._replace(refitted=True)

    def score(self, seen: Integral, whole: Integral) -> Score:
        """The log density of the cells that ``whole`` has and ``seen`` lacks, given those of ``seen``."""
        elpd, both = whole.log_ratio - seen.log_ratio, (seen, whole)
        if seen.sample is whole.sample:
            # The errors are from the same draws, and partly cancel.
            length = max(one.weights.shape[1] for one in both)
            spread = [
                np.pad(
                    (one.weights - 1) * length / one.weights.shape[1],
                    ((0, 0), (0, length - one.weights.shape[1])),
                )
                for one in both
            ]
            se = error_of_mean(spread[1] - spread[0])
        else:
            before, after = (one.sample.log_integral for one in both)
            elpd += after.value - before.value
            se = float(np.linalg.norm([before.se, after.se, *(error_of_mean(one.weights) for one in both)]))
        converged = se <= MOST_ERROR and not any(one.sample in self._unconverged for one in both)
        return Score(elpd, se, max(seen.pareto_k, whole.pareto_k), seen.refitted or whole.refitted, converged)


def own_integral(sample: Sample) -> Integral:
    """The marginal likelihood of a sample's own target, which needs no weights."""
    return Integral(sample.target, sample, 0.0, np.ones((len(sample.heights), 1)), 0.0, False)


def _moved(sample: Sample, target: Target) -> Integral:
    chains, length = sample.heights.shape
    ratios = np.zeros((chains, 0))
    for end in sorted({min(-(-_USUAL_DRAWS // chains), length), length}):
        more = slice(ratios.shape[1], end)
        ratios = np.hstack([ratios, target.log_density(sample.white[:, more]) - sample.heights[:, more]])
        smoothed, k = smooth_weights(ratios.ravel())
        if k <= MOST_K:
            break
    log_ratio = float(logsumexp(smoothed) - np.log(len(smoothed)))
    with np.errstate(invalid="ignore"):  # no draw may have any weight, and then k is infinite
        return Integral(target, sample, log_ratio, np.exp(smoothed - log_ratio).reshape(chains, -1), k, False)


def prepared_again(job: Job, data: xr.Dataset, weight: np.ndarray) -> Cells:
    """The cells that the job's model would make of its ``data``, had it seen only those with this ``weight``."""
    with _quietly():
        cells = job.model.cells(data, weight, job.cells.fixed)
    kept = {name: value for name, value in job.cells.constants.items() if name == LEFT_OUT}
    return replace(cells, constants=cells.constants | kept, step_scale=job.cells.step_scale)


def with_weight(job: Job, data: xr.Dataset, base: Cells, weight: np.ndarray, example: Draws) -> Cells:
    """The job's cells under another ``weight``, with the priors and the loadings that ``base`` has."""
    if _observes_cells(job.model, job.cells, example):
        return replace(base, counts=job.cells.reweighted(weight).counts)
    return prepared_again(job, data, weight)


def _observes_cells(model: Model, cells: Cells, example: Draws) -> bool:
    """Whether the model observes the cells' own deaths, and not a table that it prepares from them."""
    return replay(model, cells, example, "pointwise", priors=True).measure == "deaths"


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back warnings about the data, which were given once for the data as a whole."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ModelWarning)
        yield


def warn_if_unconverged(converged: Any, what: str) -> None:
    """Issue one warning for all the rows that cannot be trusted, at the line that called the public function."""
    if failed := int(np.sum(~np.asarray(converged))):
        warnings.warn(
            f"{failed} of the {len(converged)} {what} rest on chains that had not converged, or have a Monte Carlo "
            f"error above {MOST_ERROR}. See the column converged, and raise draws=.",
            ConvergenceWarning,
            stacklevel=3,
        )
