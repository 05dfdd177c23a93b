"""Ranking fits to the same data by how well they describe it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortjax.errors import ConvergenceWarning, DataError
from mortjax.evaluation.criteria import criteria
from mortjax.models.checks import check_choice
from mortjax.models.record import from_json
from mortjax.results.groups import Result, arviz, data_of, group, record

_INSTEAD = "mortjax.backtest compares any models, by their forecasts."


def compare(fits: Mapping[str, Result], criterion: str | None = None) -> pd.DataFrame:
    """Rank fits to the same cells, the best first.

    Parameters
    ----------
    fits
        Two or more fits by name: all posteriors, or all point estimates.
    criterion
        For posteriors ``"loo"``. For point estimates ``"bic"`` (the default) or ``"aic"``.

    Returns
    -------
    pandas.DataFrame
        For posteriors, the table of ``arviz.compare``. For point estimates ``rank``, ``loglik``,
        ``n_params``, ``aic``, ``bic``, and their distances from the lowest. Both have ``converged``.

    Raises
    ------
    DataError
        If the fits are to different cells, or their likelihoods are of different things.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError("compare needs at least two fits by name, as in {'a': fit_a, 'b': fit_b}.")
    (first, one), *others = fits.items()
    for name, other in others:
        if not _same_cells(one, other):
            raise DataError(
                f"{first!r} and {name!r} were fitted to different cells: their data or weights differ, or "
                "one leaves cells out, as clip= does, and as a model of log rates does where nobody died. "
                f"{_INSTEAD}"
            )
        if _likelihood(one) != _likelihood(other):
            raise DataError(
                f"The likelihoods cannot be compared: {first!r} has {_likelihood(one)}, and {name!r} has "
                f"{_likelihood(other)}. {_INSTEAD}"
            )
    sampled = record(one)["estimate"] == "posterior"
    choices = ("loo",) if sampled else ("bic", "aic")
    check_choice("For these fits, criterion", criterion or choices[0], choices)
    table = _by_loo(fits) if sampled else _by_penalty(fits, criterion or choices[0])
    table["converged"] = [bool(group(fits[name], "diagnostics")["converged"].all()) for name in table.index]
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
            *(x.values[weight > 0] for x in data.values()),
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


def _by_loo(fits: Mapping[str, Result]) -> pd.DataFrame:
    if lacking := [name for name, fit in fits.items() if not group(fit, "log_likelihood").data_vars]:
        raise ValueError(f"LOO needs the pointwise likelihood. Fit {lacking} again with log_likelihood=True.")
    return arviz().compare(dict(fits))


def _by_penalty(fits: Mapping[str, Result], criterion: str) -> pd.DataFrame:
    rows: dict[str, Any] = {
        name: criteria(fit)[["loglik", "n_params", "aic", "bic"]] for name, fit in fits.items()
    }
    table = pd.DataFrame(rows).T.infer_objects().sort_values(criterion, kind="stable")
    table.insert(0, "rank", range(len(table)))
    return table.assign(
        aic_diff=table["aic"] - table["aic"].min(), bic_diff=table["bic"] - table["bic"].min()
    )
