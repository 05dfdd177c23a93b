"""Separate calls of ``fit``, such as a backtest's or a job's, as one batch."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from mortjax.data.plausibility import warn_of_units
from mortjax.inference import stacking
from mortjax.inference.failures import BREAKDOWNS
from mortjax.inference.fitting import Fitting
from mortjax.inference.job import Job
from mortjax.inference.request import OWN_ESTIMATORS
from mortjax.modelling.model import Model
from mortjax.modelling.protocols import Staged
from mortjax.results.groups import Result


def fit_together(calls: Sequence[Callable[[], Mapping[str, Any]]]) -> Iterator[tuple[int, Result]]:
    """The position and the result of each call that can be stacked with others. ``calls`` give ``fit``'s arguments.

    The caller makes the other calls alone, and so meets the error of any that failed here.
    """
    alike: dict[tuple, list[tuple[int, Fitting, Job]]] = defaultdict(list)
    for position, call in enumerate(calls):
        with suppress(Exception):
            if prepared := _prepared(**call()):
                fitting = prepared[0]
                key = fitting.model, fitting.method, fitting.settings["precision"], repr(fitting.options)
                alike[key].append((position, *prepared))
    for ready in alike.values():
        first, outcomes = ready[0][1], {}
        with suppress(Exception), first.running():
            outcomes = stacking.stacked_outcomes(first.engine, [job for *_, job in ready], first.options)
        for index in sorted(outcomes):
            position, fitting, job = ready[index]
            with suppress(*BREAKDOWNS):
                with fitting.running():
                    fitted = fitting.fitted(job, outcomes.pop(index))
                warn_of_units(fitting.data)
                yield position, fitting.result([fitted])


def _prepared(
    model: Model, progress: Any = None, on_error: Any = None, **call: Any
) -> tuple[Fitting, Job] | None:
    """The request and its one job, unless its engine is host code or it has several jobs."""
    if (call.get("method") or model.methods[0]) in OWN_ESTIMATORS or isinstance(model, Staged):
        return None
    fitting = Fitting(model, **call)
    if fitting.count > 1:
        return None
    with fitting.running():
        fitting.require_room(job := fitting.job(0))
    return fitting, job
