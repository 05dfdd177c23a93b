"""How well a model fits its own data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from mortjax.modelling.populations import is_separate
from mortjax.modelling.replay import replay
from mortjax.results.groups import Result, group, record
from mortjax.results.stored import Part, unpack
from mortjax.runtime.compile import precision

ORDER = ["loglik", "deviance", "n_params", "n_obs", "aic", "bic", "dic", "p_dic", "r2_deviance"]
ORDER += ["r_hat", "ess", "divergences", "converged"]


def criteria(fit: Result, by_population: bool = False) -> pd.Series | pd.DataFrame:
    """The likelihood and information criteria of a fit, on the model's own scale.

    Parameters
    ----------
    fit : InferenceData or DataTree
    by_population : bool
        For populations that were fitted one by one: give a row for each, and not their total.

    Returns
    -------
    pandas.Series or DataFrame
        As they apply:

        - ``loglik``: under ``mle`` and ``saem`` with the path integrated out; otherwise given the path, and
          averaged over any draws. It is of log rates for a Gaussian model, and of deaths for the others.
        - ``deviance``: given the path. For a Gaussian model, the sum of squares.
        - ``n_obs``: the cells with a positive weight.
        - ``n_params``, ``aic``, ``bic``: for point estimates.
        - ``dic``, ``p_dic``: for posteriors, conditional on the path.
        - ``r2_deviance``: the share that ``loglik`` covers of the way from one Poisson rate an age to one a cell.
        - ``r_hat``, ``ess``, ``divergences``: the worst over the parameters, for posteriors.
        - ``converged``.
    """
    stored, attrs = unpack(fit), record(fit)
    stats, diagnostics = group(fit, "sample_stats"), group(fit, "diagnostics")
    separate = is_separate(stored.model, stored.data)
    rows = []
    for index, part in enumerate(stored.parts):
        own, summary = (g.isel(population=index) if separate else g for g in (stats, diagnostics))
        row: dict[str, Any] = {
            name: own[name].values.mean() for name in ("loglik", "deviance") if name in own
        }
        row |= {str(name): value.item() for name, value in summary.data_vars.items()}
        row["loglik"] = row.pop("marginal_loglik", row["loglik"])
        row["n_obs"] = int((part.cells.weight > 0).sum())
        if attrs["estimate"] == "posterior":
            with precision():
                at_mean = replay(stored.model, part.cells, part.draws.flat().mean()).loglik.item()
            row["p_dic"] = 2 * (at_mean - row["loglik"])
        if attrs["measure"] == "deaths" and not stored.model.on_log_rates:
            row["null"], row["saturated"] = _poisson_bounds(part)
        rows.append(row)
    table = pd.DataFrame(rows)
    if by_population:
        if not separate:
            raise ValueError(
                "by_population=True needs populations that were fitted one by one. Leave it out."
            )
        return pd.DataFrame(
            [_derived(row) for row in rows], pd.Index(stored.data["population"].values, name="population")
        )
    combine = {"r_hat": "max", "ess": "min", "converged": "all"}
    return _derived(
        {str(name): column.agg(combine.get(str(name), "sum")).item() for name, column in table.items()}
    )


def _poisson_bounds(part: Part) -> tuple[float, float]:
    """The log-likelihoods with one rate for each age, and for each cell."""
    cells = part.cells
    deaths, exposure, weight = cells.deaths, cells.exposure, cells.weight
    pooled = (weight * deaths).sum(-2, keepdims=True) / np.maximum(
        (weight * exposure).sum(-2, keepdims=True), 1e-300
    )
    saturated = (weight * cells.grid(cells.counts.saturated)).sum()
    ratio = pooled * exposure / np.where(deaths > 0, deaths, 1.0)
    return saturated + (weight * xlogy(deaths, ratio)).sum(), saturated


def _derived(row: dict[str, Any]) -> pd.Series:
    loglik = row["loglik"]
    if "n_params" in row:
        row |= {
            "aic": 2 * row["n_params"] - 2 * loglik,
            "bic": np.log(row["n_obs"]) * row["n_params"] - 2 * loglik,
        }
    if "p_dic" in row:
        row["dic"] = row["p_dic"] - 2 * loglik
    if "null" in row and row["saturated"] > row["null"]:
        row["r2_deviance"] = (loglik - row["null"]) / (row["saturated"] - row["null"])
    row["converged"] = bool(row["converged"])
    return pd.Series({name: row[name] for name in ORDER if name in row}, dtype=object)
