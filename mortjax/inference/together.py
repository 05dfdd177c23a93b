"""Separate calls of ``fit``, such as a backtest's or a job's, as one batch."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from mortjax.data.plausibility import warn_of_units
from mortjax.errors import noting
from mortjax.inference import stacking
from mortjax.inference.failures import BREAKDOWNS
from mortjax.inference.fit import fit
from mortjax.inference.fitting import Fitting
from mortjax.inference.job import Job
from mortjax.inference.request import OWN_ESTIMATORS
from mortjax.modelling.model import Model
from mortjax.modelling.protocols import Staged
from mortjax.results.groups import Result
from mortjax.results.outcome import Outcome


def fit_together(calls: Sequence[Callable[[], Mapping[str, Any]]]) -> Iterator[tuple[int, Result, list[str]]]:
    """The position, result and warnings of each call that can be stacked with others.

    ``calls`` give ``fit``'s arguments. The caller makes the others alone, and so meets the error of any that failed.
    """
    alike: dict[tuple, list[tuple[int, Fitting, Job]]] = defaultdict(list)
    notes: dict[int, list[str]] = defaultdict(list)
    for position, call in enumerate(calls):
        with suppress(Exception), noting(notes[position]):
            if prepared := _prepared(**call()):
                fitting = prepared[0]
                key = fitting.model, fitting.method, fitting.settings["precision"], repr(fitting.options)
                alike[key].append((position, *prepared))
    for ready in alike.values():
        outcomes = _outcomes(ready[0][1], [job for *_, job in ready])
        for index in sorted(outcomes):
            position, fitting, job = ready[index]
            with suppress(*BREAKDOWNS):
                with noting(notes[position]):
                    with fitting.running():
                        fitted = fitting.fitted(job, outcomes.pop(index))
                    warn_of_units(fitting.data)
                    result = fitting.result([fitted])
                yield position, result, notes[position]


def _outcomes(fitting: Fitting, jobs: list[Job]) -> dict[int, Outcome]:
    """Those of the jobs that ran in stacks. If the stacks fail, none, and a warning, since alone they may not."""
    try:
        with fitting.running():
            return stacking.stacked_outcomes(fitting.engine, jobs, fitting.options)
    except Exception as error:
        warnings.warn(
            f"{len(jobs)} fits of {type(fitting.model).__name__} failed as a batch ({error!r}), so they run one by "
            "one. To run them side by side, pass batching='threads'.",
            RuntimeWarning,
            stacklevel=2,
        )
        return {}


def _prepared(model: Model, **call: Any) -> tuple[Fitting, Job] | None:
    """The request and its one job, unless its engine is host code or it has several jobs."""
    if (call.get("method") or model.methods[0]) in OWN_ESTIMATORS or isinstance(model, Staged):
        return None
    call = {"method": None, **(fit.__kwdefaults__ or {}), **call}
    del call["progress"], call["on_error"]
    fitting = Fitting(model, **call)
    if fitting.count > 1:
        return None
    with fitting.running():
        fitting.require_room(job := fitting.job(0))
    return fitting, job
