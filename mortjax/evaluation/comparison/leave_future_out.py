"""Leave-future-out cross-validation: how well each year is predicted from the years before it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.order import warn_of_parameters
from mortjax.data.validation import validate
from mortjax.errors import DataError
from mortjax.evaluation.comparison.held_out import (
    Reweighter,
    Score,
    prepared_again,
    warn_if_unconverged,
    with_weight,
)
from mortjax.evaluation.comparison.pareto import MOST_K
from mortjax.evaluation.comparison.whitened import posterior_jobs
from mortjax.inference.job import Job
from mortjax.inference.request import SAMPLERS, choose_engine, fixed_values
from mortjax.inference.weights import cell_weights
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Model
from mortjax.modelling.populations import is_separate, split
from mortjax.results.groups import Result, data_of
from mortjax.runtime.cancellation import interruptible
from mortjax.runtime.compile import precision
from mortjax.runtime.parallel import serial_blas
from mortjax.runtime.progress import progress_bar

_USUAL_PERIODS = 10


def leave_future_out(
    model: Model,
    data: xr.Dataset,
    first: int | None = None,
    steps: int = 1,
    *,
    method: str = "nuts",
    refit_above: float = MOST_K,
    seed: int = 0,
    fixed: Mapping[str, Any] | None = None,
    weights: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Score each year's deaths under the posterior of the years before it.

    The model is sampled once, on the years before ``first``. Its draws are then moved and reweighted from year to
    year by Pareto-smoothed importance sampling, and it is sampled again only when Pareto k says that they no longer
    serve.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
    first : int, optional
        The first year to predict. By default the last ten periods are predicted, or the later half if that is fewer.
    steps : int
        The number of periods that each row predicts together, from its own year on.
    method : {"nuts", "gibbs", "pmmh"}
    refit_above : float
        The Pareto k above which the model is sampled again. With ``-numpy.inf`` it is sampled for every year.
    seed, fixed, weights, progress, **options
        As in ``fit``.

    Returns
    -------
    pandas.DataFrame
        A row for each ``year`` that has data. ``elpd`` is the log predictive density of its deaths, summed over
        ages and populations, and higher is better. ``se`` is its Monte Carlo error. ``pareto_k`` is that of the
        weights that were used, and ``refitted`` says whether the model was sampled for that row. ``converged`` is
        false if the chains behind the row had not converged, or ``se`` is above a half.

    Warns
    -----
    ConvergenceWarning
        Once, if any row has not converged.
    """
    check_choice("method", method, SAMPLERS)
    choose_engine(model, method, options)
    check_count("seed", seed, least=0)
    if not isinstance(refit_above, int | float) or np.isnan(refit_above):
        raise ValueError(f"refit_above is a Pareto k, such as {MOST_K}, not {refit_above!r}.")
    data = validate(data, covariates=True)
    origins, shares = _origins(model, data, first, steps), cell_weights(weights, data)
    held = fixed_values(fixed)
    warn_of_parameters("fixed", fixed, model.dims, data)

    def part(index: int, own: xr.Dataset) -> tuple[Job, Reweighter]:
        share = shares[index] if shares is not None and is_separate(model, data) else shares
        job = Job(model, model.cells(own, share, held), own["year"].values, int(seed), index)
        return job, Reweighter(job, None, method, options, refit_above)

    table = _scores(model, data, origins, steps, part, progress)
    warn_if_unconverged(table["converged"], "years")
    return table


def score_fit(fit: Result, first: int | None, steps: int, seed: int, progress: bool | None) -> pd.DataFrame:
    """``leave_future_out`` for a fit's model and data. It works back from the fit's own draws, and does not warn."""
    jobs, data = posterior_jobs(fit, seed, "Leave-future-out"), data_of(fit)
    model = jobs[0][0].model

    def part(index: int, _: xr.Dataset) -> tuple[Job, Reweighter]:
        return jobs[index][0], Reweighter.of_fit(fit, *jobs[index])

    return _scores(model, data, _origins(model, data, first, steps)[::-1], steps, part, progress)


def _origins(model: Model, data: xr.Dataset, first: int | None, steps: int) -> range:
    """The position of the first period that each row predicts."""
    check_count("steps", steps)
    years = data["year"].values.tolist()
    possible = years[model.min_years : max(len(years) - steps + 1, 0)]
    if not possible:
        raise DataError(
            f"{type(model).__name__} needs {model.min_years} periods to fit and steps={steps} to predict, and the "
            f"data hold {len(years)}. Widen years=, or lower steps=."
        )
    if first is None:
        first = int(np.clip(years[-min(_USUAL_PERIODS, len(years) // 2)], possible[0], possible[-1]))
    if first not in possible:
        raise ValueError(
            f"first is the first year to predict. It must start a period from {possible[0]} to {possible[-1]}, which "
            f"leaves {model.min_years} to fit and {steps} to predict; got {first!r}."
        )
    return range(years.index(first), len(years) - steps + 1)


def _scores(
    model: Model,
    data: xr.Dataset,
    origins: range,
    steps: int,
    part: Callable[[int, xr.Dataset], tuple[Job, Reweighter]],
    progress: bool | None,
) -> pd.DataFrame:
    parts, rows, years = split(model, data), [], []
    label = f"{type(model).__name__}, leaving the future out"
    with (
        interruptible(),
        precision(),
        serial_blas(),
        progress_bar(label, len(parts) * len(origins), progress) as tick,
    ):
        for index, own in enumerate(parts):
            job, reweighter = part(index, own)
            for origin in origins:
                if job.cells.weight[..., origin : origin + steps, :].any():
                    rows.append(_score(job, own, reweighter, origin, steps))
                    years.append(job.years[origin])
                tick(1)
    if not rows:
        raise DataError("None of the years to predict has any data. Choose an earlier first=.")
    table = pd.DataFrame(rows, pd.Index(years, name="year"))
    totals = {"elpd": "sum", "se": np.linalg.norm, "pareto_k": "max", "refitted": "any", "converged": "all"}
    return table.groupby("year").agg(totals)


def _score(job: Job, data: xr.Dataset, reweighter: Reweighter, origin: int, steps: int) -> Score:
    period = np.arange(job.cells.n_years)[:, None]
    # Whatever the model takes from data, such as its loadings or the units of its priors, is from the past alone.
    past = prepared_again(job, data, job.cells.weight * (period < origin))
    seen = reweighter.integral(past)
    weight = past.weight + job.cells.weight * (period >= origin) * (period < origin + steps)
    whole = reweighter.integral(with_weight(job, data, past, weight, seen.sample.example), seen.target)
    return reweighter.score(seen, whole)
