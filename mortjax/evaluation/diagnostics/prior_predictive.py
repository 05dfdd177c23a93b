"""Prior predictive checks: the deaths that a model expects before it has seen any."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.order import warn_of_parameters
from mortjax.data.validation import observations, validate
from mortjax.errors import ModelWarning
from mortjax.forecasting.forecast import RATE_LIMITS
from mortjax.inference.request import choose_engine, fixed_values
from mortjax.modelling.checks import check_count
from mortjax.modelling.model import Model
from mortjax.modelling.populations import split
from mortjax.modelling.predictive import expect
from mortjax.modelling.prior import draw_prior
from mortjax.modelling.replay import replay
from mortjax.results.groups import Result, build
from mortjax.results.packing import DRAW, Labels, model_record, reported
from mortjax.runtime.compile import precision
from mortjax.runtime.memory import require_memory

#: A warning is due when more than this share of the draws has a rate that had to be limited.
_MOST_OVERFLOWING = 0.05


def prior_predictive(
    model: Model, data: xr.Dataset, draws: int = 500, *, seed: int = 0, fixed: Mapping[str, Any] | None = None
) -> Result:
    """Draw parameters from a model's priors, and deaths from those parameters.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
        Gives the ages, the years and the exposures, and the levels and units that the priors take from data.
    draws : int
    seed : int
    fixed : mapping of str to float or array, optional
        Parameters to hold at given values, as in ``fit``.

    Returns
    -------
    InferenceData or DataTree
        The data, the parameters in ``prior``, and ``deaths (chain, draw, [population], year, age)`` in
        ``prior_predictive``, with one chain and NaN where the data are missing. Data without counts have
        ``rate`` in place of ``deaths``.

    Warns
    -----
    ModelWarning
        If the priors are so vague that rates often pass a million deaths per person-year, where they are held.
    """
    choose_engine(model, None, {})
    check_count("draws", draws)
    check_count("seed", seed, least=0)
    data = validate(data, covariates=True)
    like, labels = observations(data), Labels(model, data)
    require_memory(2.0 * draws * like.size, "The prior predictions", "Lower draws=.")
    held = fixed_values(fixed)
    warn_of_parameters("fixed", fixed, model.dims, data)
    parameters, deaths, overflowing = [], [], 0.0
    for index, own in enumerate(split(model, data)):
        rng = np.random.default_rng([int(seed), index])
        with precision():
            cells = replace(model.cells(own), fixed=held)
            drawn = draw_prior(model, cells, draws, rng)
            run, expected = replay(model, cells, drawn), expect(model, cells, drawn)
        parameters.append({name: array[None] for name, array in reported(run.values | run.derived).items()})
        rate = np.clip(np.nan_to_num(expected.rate, nan=np.inf), *RATE_LIMITS)
        overflowing = max(overflowing, (rate == RATE_LIMITS[1]).reshape(draws, -1).any(1).mean())
        exposure = np.nan_to_num(own["exposure"].values) if "exposure" in own else np.ones(cells.weight.shape)
        deaths.append(expected._replace(rate=rate).deaths(rng, exposure))
    if overflowing > _MOST_OVERFLOWING:
        warnings.warn(
            f"In {overflowing:.0%} of the draws from this {type(model).__name__}'s priors, some rate overflows, and "
            f"is held at {RATE_LIMITS[1]:g}. Give narrower priors=, above all to the drift and the dynamics.",
            ModelWarning,
            stacklevel=2,
        )
    values = np.where(like.isnull().values, np.nan, np.stack(deaths, 1) if labels.separate else deaths[0])
    coords = {"chain": [0], "draw": np.arange(draws), **like.coords}
    groups = {
        "prior": labels.dataset(parameters, DRAW, drawn.latent.path.shape[1:]),
        "prior_predictive": xr.Dataset({like.name: ((*DRAW, *like.dims), values[None])}, coords),
        "observed_data": data[[like.name]],
        "constant_data": data.drop_vars(str(like.name)),
    }
    return build(groups, model_record(model) | {"method": "prior", "estimate": "prior", "seed": int(seed)})
