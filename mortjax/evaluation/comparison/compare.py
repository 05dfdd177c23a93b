"""Ranking fits to the same data by how well they describe it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from mortjax.data.validation import covariates_of
from mortjax.errors import ConvergenceWarning, DataError
from mortjax.evaluation.backtests.stacking import mixture_weights
from mortjax.evaluation.comparison.criteria import criteria
from mortjax.evaluation.comparison.leave_future_out import score_fit
from mortjax.evaluation.comparison.leave_one_out import cross_validate
from mortjax.evaluation.comparison.marginal_likelihood import evidence
from mortjax.modelling.checks import check_choice, check_count
from mortjax.results.groups import Result, arviz, data_of, group, record
from mortjax.results.saved_model import from_json

_INSTEAD = "mortjax.backtest compares any models, by their forecasts."
#: ArviZ's stacking exponentiates log densities as they are, and those of whole years underflow.
_LEAST_LOG_DENSITY = -100.0


def compare(
    fits: Mapping[str, Result],
    criterion: str | None = None,
    *,
    first: int | None = None,
    steps: int = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits to the same cells, the best first.

    Parameters
    ----------
    fits
        Two or more fits by name: all posteriors, or all point estimates.
    criterion
        For posteriors ``"loo"`` (the default; see `leave_one_out`), ``"lfo"`` (see `leave_future_out`) or
        ``"evidence"`` (see `marginal_likelihood`). For point estimates ``"bic"`` (the default) or ``"aic"``.
    first, steps
        For ``"lfo"``, as in `leave_future_out`.
    seed, progress
        For posteriors, as in `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with its ``rank`` and whether it ``converged``. Posteriors also have a ``weight``,
        which `ensemble_forecast` takes.

        - ``"loo"``: the table of ``arviz.compare``, after cells with a high Pareto k have been worked out again.
        - ``"lfo"``: ``elpd`` summed over the years; its distance from the best, ``elpd_diff``, whose standard
          error over the years is ``dse``; the highest ``pareto_k``; and the number of years ``refitted``.
          The weights are those of the mixture that would have forecast best.
        - ``"evidence"``: ``log_evidence``, its Monte Carlo ``se``, and ``log_bayes_factor`` against the best.
          The weights are the models' posterior probabilities, from equal prior ones.
        - ``"bic"`` and ``"aic"``: ``loglik``, ``n_params``, ``aic``, ``bic``, and their distances from the lowest.

    Raises
    ------
    DataError
        If the fits are to different cells, or their likelihoods are of different things.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError("compare needs at least two fits by name, as in {'a': fit_a, 'b': fit_b}.")
    (leader, one), *others = fits.items()
    for name, other in others:
        if not _same_cells(one, other):
            raise DataError(
                f"{leader!r} and {name!r} were fitted to different cells: their data or weights differ, or "
                "one leaves cells out, as clip= does, and as a model of log rates does where nobody died. "
                f"{_INSTEAD}"
            )
        if _likelihood(one) != _likelihood(other):
            raise DataError(
                f"The likelihoods cannot be compared: {leader!r} has {_likelihood(one)}, and {name!r} has "
                f"{_likelihood(other)}. {_INSTEAD}"
            )
    sampled = record(one)["estimate"] == "posterior"
    choices = ("loo", "lfo", "evidence") if sampled else ("bic", "aic")
    check_choice("For these fits, criterion", criterion or choices[0], choices)
    check_count("seed", seed, least=0)
    if criterion != "lfo" and (first, steps) != (None, 1):
        raise ValueError("first= and steps= belong to criterion='lfo'. Pass that, or leave them out.")
    if criterion == "lfo":
        table = _by_lfo({name: score_fit(fit, first, steps, seed, progress) for name, fit in fits.items()})
    elif criterion == "evidence":
        table = _by_evidence(fits, seed)
    else:
        table = _by_loo(fits, seed, progress) if sampled else _by_penalty(fits, criterion or choices[0])
    chains = [bool(group(fits[name], "diagnostics")["converged"].all()) for name in table.index]
    table["converged"] = np.logical_and(chains, table.get("converged", True))
    if doubtful := table.index[~table["converged"]].tolist():
        warnings.warn(
            f"{doubtful} did not converge, so the ranking may be wrong.", ConvergenceWarning, stacklevel=2
        )
    return table


def _same_cells(one: Result, other: Result) -> bool:
    def cells(fit: Result) -> list[np.ndarray]:
        data, weight = data_of(fit), group(fit, "constant_data")["weight"].values
        return [
            data["year"].values,
            data["age"].values,
            weight,
            *(x.values[weight > 0] for x in data.drop_vars(list(covariates_of(data))).values()),
        ]

    left, right = cells(one), cells(other)
    return len(left) == len(right) and all(map(np.array_equal, left, right))


def _likelihood(fit: Result) -> str:
    """What the likelihood is of, in words. Fits can be compared where these agree."""
    attrs = record(fit)
    if attrs["estimate"] == "posterior":
        return f"a posterior with a pointwise likelihood of {attrs['measure']}"
    if attrs["estimate"] != "point":
        raise ValueError(
            f"A {attrs['estimate']} result has no criteria to compare. Pass the fit that it came from."
        )
    measure = "log rates" if from_json(attrs["model_json"]).on_log_rates else attrs["measure"]
    path = "integrated out" if "marginal_loglik" in group(fit, "diagnostics") else "as parameters"
    return f"a point estimate with a likelihood of {measure}, period effects {path}"


def _by_loo(fits: Mapping[str, Result], seed: int, progress: bool | None) -> pd.DataFrame:
    if lacking := [name for name, fit in fits.items() if not group(fit, "log_likelihood").data_vars]:
        raise ValueError(f"LOO needs the pointwise likelihood. Fit {lacking} again with log_likelihood=True.")
    found = {name: cross_validate(fit, seed, progress) for name, fit in fits.items()}
    with np.errstate(all="ignore"):
        table = arviz().compare({name: one.for_arviz for name, one in found.items()})
    cells = [found[name].table for name in table.index]
    elpd = np.column_stack([one["elpd"] for one in cells])
    if elpd.min() < _LEAST_LOG_DENSITY:
        table["weight"] = mixture_weights(elpd)
    return table.assign(converged=[one["converged"].all() for one in cells])


def _by_lfo(scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    elpd = pd.DataFrame({name: years["elpd"] for name, years in scores.items()})
    gaps = elpd.sub(elpd[elpd.sum().idxmax()], axis=0)
    columns = {"elpd": elpd.sum(), "elpd_diff": gaps.sum(), "dse": gaps.std(ddof=0) * len(gaps) ** 0.5}
    table = pd.DataFrame(columns).assign(
        weight=mixture_weights(elpd.to_numpy()),
        pareto_k=[years["pareto_k"].max() for years in scores.values()],
        refitted=[years["refitted"].sum() for years in scores.values()],
        converged=[years["converged"].all() for years in scores.values()],
    )
    return _ranked(table, "elpd", ascending=False)


def _by_evidence(fits: Mapping[str, Result], seed: int) -> pd.DataFrame:
    table = pd.DataFrame({name: evidence(fit, seed) for name, fit in fits.items()}).T.infer_objects()
    table.insert(2, "log_bayes_factor", table["log_evidence"] - table["log_evidence"].max())
    table.insert(3, "weight", softmax(table["log_evidence"].to_numpy()))
    return _ranked(table, "log_evidence", ascending=False)


def _ranked(table: pd.DataFrame, by: str, ascending: bool) -> pd.DataFrame:
    table = table.sort_values(by, ascending=ascending, kind="stable")
    table.insert(0, "rank", range(len(table)))
    return table


def _by_penalty(fits: Mapping[str, Result], criterion: str) -> pd.DataFrame:
    rows: dict[str, Any] = {
        name: criteria(fit)[["loglik", "n_params", "aic", "bic"]] for name, fit in fits.items()
    }
    table = _ranked(pd.DataFrame(rows).T.infer_objects(), criterion, ascending=True)
    return table.assign(
        aic_diff=table["aic"] - table["aic"].min(), bic_diff=table["bic"] - table["bic"].min()
    )
