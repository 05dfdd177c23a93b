"""An ensemble of models, weighted by how they forecast the past."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize

from mortjax import __version__
from mortjax.errors import DataError
from mortjax.evaluation.backtests.means import one_scale
from mortjax.evaluation.backtests.windows import CELL
from mortjax.forecasting.forecast import project
from mortjax.forecasting.scenarios import by_year
from mortjax.forecasting.verdict import EXTREMES, MOVED, noted_extremes, warn_if_unsound
from mortjax.modelling.checks import check_count
from mortjax.results.groups import Result, build, data_of, group, observed_grid


def stacking_weights(scores: pd.DataFrame) -> pd.Series:
    """Find the mixture of models that would have had the best log score in a backtest.

    Parameters
    ----------
    scores
        From `backtest`, on one scale, and best with ``by="cell"``. A coarser row counts as one outcome with
        independent cells, which gives each model about the share of the rows that it wins. Rows that some
        model could not score are left out for all.

    Returns
    -------
    pandas.Series
        Weights by model, which sum to one.
    """
    one_scale(scores)
    keys = [key for key in CELL if key in scores]
    if not keys:
        raise ValueError("Stacking needs many outcomes for each model. Run backtest with by='cell'.")
    names = scores["model"].unique()
    wide = scores.pivot(index=keys, columns="model", values=["log_score", "cells"]).dropna()
    wide = wide[wide["cells"].nunique(axis=1) == 1]
    if wide.empty:
        raise ValueError("No row was scored by every model. Leave out the models whose windows failed.")
    log_density = -(wide["log_score"] * wide["cells"])[names].to_numpy(dtype=float)
    return pd.Series(mixture_weights(log_density), pd.Index(names, name="model"), name="weight")


def mixture_weights(log_density: np.ndarray) -> np.ndarray:
    """The weights ``(model,)`` of the mixture with the best log score, from ``log_density (outcome, model)``."""
    count = log_density.shape[1]
    density = np.exp(log_density - log_density.max(axis=1, keepdims=True))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        # The term sum(weights) is the constraint with its Lagrange multiplier, which is exactly one.
        mixture = density @ weights
        return weights.sum() - np.log(mixture).mean(), 1 - (density / mixture[:, None]).mean(axis=0)

    start, bounds = np.full(count, 1 / count), [(1e-12, None)] * count
    weights = minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-14, "gtol": 1e-9}).x
    weights[weights < 1e-9] = 0
    return weights / weights.sum()


def ensemble_forecast(
    fits: Mapping[str, Result],
    weights: Mapping[str, float] | pd.Series,
    horizon: int,
    *,
    draws: int = 1000,
    seed: int = 0,
    **options: Any,
) -> Result:
    """Forecast from a mixture of fitted models: each whole path comes from one of them.

    Parameters
    ----------
    fits
        Fits by name, to the same populations and ages and up to the same year.
    weights
        By name, as from `stacking_weights` or the column ``weight`` of `compare`. A model with zero weight needs
        no fit.
    horizon, draws, seed, **options
        As in `forecast`. The draws are shared out in proportion to the weights, and each fit takes those of the
        ``covariates`` that its data have.

    Returns
    -------
    InferenceData or DataTree
        The data, and ``predictions`` whose coordinate ``model`` names the source of each draw.
    """
    check_count("draws", draws)
    shares = pd.Series(weights, dtype=float)
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
        raise ValueError(f"Weights must be finite, not negative and not all zero; got {shares.to_dict()}.")
    if unmatched := sorted((set(shares.index[shares > 0]) - set(fits)) | (set(fits) - set(shares.index))):
        raise ValueError(f"{unmatched} must have both a fit and a weight.")
    shares = shares[shares > 0] / shares.sum()
    data = {name: data_of(fits[name]) for name in shares.index}
    longest = max(data, key=lambda name: data[name].sizes["year"])
    for name, one in data.items():
        if not one.isel(year=-1).coords.equals(data[longest].isel(year=-1).coords):
            raise DataError(f"{name!r} and {longest!r} differ in their ages, populations or last year.")

    rng = np.random.default_rng(seed)
    counts = np.diff(np.round(np.append(0, shares.cumsum()) * draws)).astype(int).tolist()
    parts, scenario = [], options.get("covariates") or {}
    known = {key for one in fits.values() for key in by_year(data_of(one))}
    for name, count in zip(shares.index, counts, strict=True):
        if count:
            others = known - by_year(data[name]).keys()
            own: dict[str, Any] = options | {
                "covariates": {key: scenario[key] for key in scenario if key not in others}
            }
            made = project(fits[name], horizon, draws=count, seed=int(rng.integers(2**31)), **own)
            parts.append(_one_chain(group(made, "predictions"), name))
    mixed = xr.concat(parts, "draw").isel(draw=rng.permutation(draws))
    predictions = mixed.assign_coords(draw=np.arange(draws)).expand_dims(chain=[0])
    predictions.attrs |= noted_extremes([part.attrs[name] for part in parts for name in EXTREMES])
    predictions.attrs[MOVED] = max(part.attrs.get(MOVED, 0.0) for part in parts)
    kept = {
        "observed_data": observed_grid(fits[longest]),
        "constant_data": group(fits[longest], "constant_data"),
    }
    record = {"mortjax_version": __version__, "method": "stacking", "weights": json.dumps(shares.to_dict())}
    return warn_if_unsound(build({**kept, "predictions": predictions}, {**record, "seed": seed}))


def _one_chain(predictions: xr.Dataset, name: str) -> xr.Dataset:
    shared = predictions[[variable for variable in ("rate", "deaths") if variable in predictions]]
    pooled = xr.concat([shared.isel(chain=i, drop=True) for i in range(shared.sizes["chain"])], "draw")
    return pooled.assign_coords(model=("draw", [str(name)] * pooled.sizes["draw"]))
