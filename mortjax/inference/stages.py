"""Fit a model in stages: its common part first, and then each population's part given that, side by side."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mortjax.inference.job import Job
from mortjax.inference.stacking import stacked_outcomes
from mortjax.modelling.draws import Draws
from mortjax.modelling.protocols import Stage, Staged
from mortjax.modelling.replay import replay
from mortjax.results.outcome import Outcome
from mortjax.runtime.parallel import parallel_map
from mortjax.statespace.system import Latent

#: How a sampler's statistics and an optimiser's summaries combine over the stages. The others are summed.
_COMBINED: dict[str, Callable[..., Any]] = {
    "diverging": np.any,
    "diverged_at_first": np.any,
    "reached_max_treedepth": np.any,
    "acceptance_rate": np.mean,
    "step_size": np.min,
    "tree_depth": np.max,
}


def run_in_stages(engine: Callable[..., Outcome], job: Job, **options: Any) -> Outcome:
    """Run ``engine`` on each stage of a ``Staged`` model, and join the outcomes as one of its own program."""
    model = job.model
    assert isinstance(model, Staged)
    job.require_alone()
    job.unconstrain({})  # checks the names and values of priors= and fixed=
    order = model.series_order(job.cells)

    def tick(share: float) -> None:
        job.tick(share / len(order))

    def job_of(number: int, stage: Stage) -> Job:
        saved = tuple(one.numbered(number) for one in job.checkpoints)
        return Job(*stage, job.years, job.seed, number, tick, saved)

    first = model.first_stage(job.cells)
    common = engine(job_of(0, first), **options)
    log_rate = np.log(replay(*first, common.draws.flat().mean(), "rate").grids["rate"][0], dtype=float)
    jobs = [job_of(*numbered) for numbered in enumerate(model.second_stage(job.cells, log_rate), 1)]
    found = stacked_outcomes(engine, jobs, options)
    members = parallel_map(lambda index: found.get(index) or engine(jobs[index], **options), range(len(jobs)))
    outcomes = [common, *members]

    def joined(parts: Sequence[Any], axis: int) -> Draws:
        paths = [parts[number].latent.path for number in order]
        return Draws(_sites([part.values for part in parts], axis), Latent(np.concatenate(paths, axis)))

    problems = [outcome.problem for outcome in outcomes if outcome.problem]
    return Outcome(
        joined([outcome.draws for outcome in outcomes], 2),
        problems[0] if problems else "",
        stats=_combined([outcome.stats for outcome in outcomes]),
        # With a reference the stages share no data, and only then is the sum of their likelihoods one.
        summary=_combined([o.summary for o in outcomes]) if len(order) == job.cells.n_populations else {},
        uncertainty=common.uncertainty and joined([outcome.uncertainty for outcome in outcomes], 1),
        standard_errors=_sites([outcome.standard_errors for outcome in outcomes], 0),
    )


def _sites(parts: Sequence[Mapping[str, Any]], axis: int) -> dict[str, Any]:
    common, *members = parts
    return {**common, **{name: np.stack([part[name] for part in members], axis) for name in members[0]}}


def _combined(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {name: _COMBINED.get(name, np.sum)([part[name] for part in parts], axis=0) for name in parts[0]}
