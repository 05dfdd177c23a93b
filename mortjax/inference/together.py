"""Separate calls of ``fit``, such as a backtest's, as one batch."""

from collections.abc import Mapping, Sequence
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


def fit_together(model: Model, calls: Sequence[Mapping[str, Any]]) -> dict[int, Result]:
    """The results, by position, of those ``calls`` of ``fit`` that can be stacked.

    Each is of one population or one joint fit. They may differ in their data, weights, seeds and checkpoints.
    """
    if (calls[0].get("method") or model.methods[0]) in OWN_ESTIMATORS or isinstance(model, Staged):
        return {}
    ready: list[tuple[int, Fitting, Job]] = []
    for position, call in enumerate(calls):
        with suppress(*BREAKDOWNS):  # alone, it fails with its reason
            fitting = Fitting(model, **call)
            warn_of_units(fitting.data)
            with fitting.running():
                fitting.require_room(job := fitting.job(0))
            ready.append((position, fitting, job))
    if not ready:
        return {}
    first = ready[0][1]
    with first.running():
        outcomes = stacking.stacked_outcomes(first.engine, [job for *_, job in ready], first.options)
        results = {}
        for index, outcome in outcomes.items():
            position, fitting, job = ready[index]
            with suppress(*BREAKDOWNS):
                results[position] = fitting.result([fitting.fitted(job, outcome)])
    return results
