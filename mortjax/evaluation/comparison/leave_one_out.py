"""Leave-one-out cross-validation, with a remedy for the cells at which importance sampling fails."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.errors import ModelWarning
from mortjax.evaluation.comparison.held_out import (
    Reweighter,
    Score,
    own_integral,
    warn_if_unconverged,
    with_weight,
)
from mortjax.evaluation.comparison.pareto import MOST_K
from mortjax.evaluation.comparison.whitened import LostPriorsError, posterior_jobs
from mortjax.modelling.checks import check_count
from mortjax.modelling.populations import is_separate, split
from mortjax.results.groups import GRID, Result, arviz, data_of, group, group_names, record
from mortjax.runtime.cancellation import interruptible
from mortjax.runtime.compile import precision
from mortjax.runtime.parallel import serial_blas
from mortjax.runtime.progress import progress_bar

#: With fewer draws k is mostly noise, and the cure is more draws.
_FEWEST_DRAWS = 250


class CrossValidated(NamedTuple):
    """The same scores in two forms."""

    table: pd.DataFrame
    for_arviz: Any  # an ``ELPDData``


def leave_one_out(fit: Result, seed: int = 0, *, progress: bool | None = None) -> pd.DataFrame:
    """Score each cell's deaths under the posterior of all the other cells.

    This is ArviZ's ``loo``, except where Pareto k passes 0.7. There the draws are moved to match the posterior
    without that cell, with the path integrated out, and if k is still high the model is sampled again.

    Parameters
    ----------
    fit : InferenceData or DataTree
        By ``nuts``, ``gibbs`` or ``pmmh``, with 250 draws or more in all.
    seed : int
    progress : bool, optional
        As in ``fit``.

    Returns
    -------
    pandas.DataFrame
        A row for each fitted cell, or for each year if the model scores years whole, as DYSM does. ``elpd`` is the
        log predictive density, and higher is better. ``treatment`` is ``"none"``, ``"moved"`` or ``"refitted"``,
        ``pareto_k`` is that of the weights that were used, and ``untreated_k`` is ArviZ's. ``converged`` is false
        if the row cannot be trusted.

    Warns
    -----
    ConvergenceWarning
        Once, if any row has not converged.
    """
    check_count("seed", seed, least=0)
    if record(fit).get("estimate") != "posterior" or not group(fit, "log_likelihood").data_vars:
        raise ValueError(
            "Leave-one-out needs draws of the posterior and their pointwise likelihood. Fit with method='nuts' and "
            "log_likelihood=True."
        )
    table = cross_validate(fit, seed, progress).table
    table["converged"] &= bool(group(fit, "diagnostics")["converged"].all())
    warn_if_unconverged(table["converged"], "cells")
    return table


def cross_validate(fit: Result, seed: int, progress: bool | None) -> CrossValidated:
    """``leave_one_out`` without its checks and its warning."""
    if GRID in group_names(fit) and record(fit)["measure"] != "deaths":
        raise ValueError(
            f"{record(fit)['model']} is cross-validated by whole years, which posterior_predictive has split into "
            "cells. Pass the fit that it came from."
        )
    with warnings.catch_warnings(), np.errstate(over="ignore"):
        warnings.filterwarnings(
            "ignore", "Estimated shape parameter"
        )  # which is treated, or marked in the table
        loo = arviz().loo(fit, pointwise=True)
    total, pointwise, penalty = (
        ("elpd_loo", "loo_i", "p_loo") if isinstance(loo, pd.Series) else ("elpd", "elpd_i", "p")
    )
    cells = group(fit, "log_likelihood")
    places = pd.DataFrame(
        {dim: cells[dim].values for dim in ("population", "year", "age") if dim in cells.coords}
    )
    k = np.nan_to_num(loo.pareto_k.values, nan=np.inf, posinf=np.inf)
    columns = {"elpd": getattr(loo, pointwise).values, "pareto_k": k, "untreated_k": k, "treatment": "none"}
    table = pd.DataFrame(columns).assign(converged=k <= MOST_K)
    if (k > MOST_K).any() and loo.n_samples >= _FEWEST_DRAWS:
        for row, score in _treat(fit, places[k > MOST_K], seed, progress).items():
            how = "refitted" if score.refitted else "moved"
            table.loc[row] = score.elpd, score.pareto_k, k[row], how, score.converged
        elpd = table["elpd"].to_numpy()
        changes = {
            penalty: getattr(loo, penalty) + getattr(loo, total) - elpd.sum(),
            total: elpd.sum(),
            "se": np.sqrt(len(elpd) * elpd.var()),
            pointwise: getattr(loo, pointwise).copy(data=elpd),
            "pareto_k": loo.pareto_k.copy(data=table["pareto_k"].to_numpy()),
            "warning": not table["converged"].all(),
        }
        for name, value in changes.items():
            setattr(loo, name, value)
    return CrossValidated(table.set_index([places[name] for name in places]), loo)


def _treat(fit: Result, places: pd.DataFrame, seed: int, progress: bool | None) -> dict[int, Score]:
    """The score of each row of ``places``, from the marginal likelihoods with its cells and without them."""
    try:
        jobs = posterior_jobs(fit, seed, "Treating them")
    except LostPriorsError as error:
        warnings.warn(
            f"{len(places)} cells keep a Pareto k above {MOST_K}. {error}", ModelWarning, stacklevel=4
        )
        return {}
    model, data, scores = jobs[0][0].model, data_of(fit), {}
    label = f"{type(model).__name__}, leaving out {len(places)} with a high Pareto k"
    with interruptible(), precision(), serial_blas(), progress_bar(label, len(places), progress) as tick:
        for (job, draws), own in zip(jobs, split(model, data), strict=True):
            rows = (
                places[places["population"] == own["population"].item()]
                if is_separate(model, data)
                else places
            )
            if rows.empty:
                continue
            reweighter = Reweighter.of_fit(fit, job, draws)
            assert reweighter.sample is not None
            whole = own_integral(reweighter.sample)
            for row, place in rows.to_dict("index").items():
                cells = with_weight(
                    job, own, job.cells, _without(job.cells.weight, own, place), whole.sample.example
                )
                scores[row] = reweighter.score(reweighter.integral(cells, whole.target, whole.sample), whole)
                tick(1)
    return scores


def _without(weight: np.ndarray, data: xr.Dataset, place: dict[str, Any]) -> np.ndarray:
    dims = [dim for dim in ("population", "year", "age") if dim in data.dims]
    weight = weight.copy()
    weight[tuple(data.indexes[dim].get_loc(place[dim]) if dim in place else slice(None) for dim in dims)] = 0
    return weight
