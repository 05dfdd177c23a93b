"""Li and Lee's explanation ratios for multi-population models."""

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.validation import observed_rates
from mortjax.results.groups import Result, data_of, group, record
from mortjax.results.saved_model import from_json
from mortjax.results.stored import fitted_rates

_MOST_DRAWS = 200


def explanation_ratios(fit: Result) -> pd.DataFrame:
    """How much of each population's change in log death rates a multi-population model explains.

    Parameters
    ----------
    fit : InferenceData or DataTree
        Of ``LiLee`` or ``CommonAgeEffect``. With draws, each term is taken at its mean.

    Returns
    -------
    pandas.DataFrame
        A row for each population, in percent of the sum of squares around ``alpha``: ``R_C`` is explained by
        the trend term ``beta kappa``, and ``R_AC`` by both terms. Cells with no deaths have no log rate, and
        are left out.
    """
    posterior, data = group(fit, "posterior"), data_of(fit)
    if "kappa_specific" not in posterior:
        raise ValueError(
            "Explanation ratios need a model with a trend and population-specific terms, such as LiLee() or "
            f"CommonAgeEffect(), not {record(fit)['model']}."
        )
    draws = ("chain", "draw")
    alpha = posterior["alpha"].mean(draws)
    trend = posterior["beta"].dot(posterior["kappa"], dim=draws) / posterior["alpha"][..., 0, 0].size
    crude, fitted = observed_rates(data), fitted_rates(fit, _MOST_DRAWS)
    crude = crude.where((crude > 0) & (group(fit, "constant_data")["weight"] > 0))
    if (
        getattr(from_json(record(fit)["model_json"]), "family", "") == "binomial"
    ):  # its terms add up to log odds
        crude, fitted = (rate / (1 - rate / 2).where(rate < 2) for rate in (crude, fitted))
    left, whole = np.log(crude) - alpha, xr.ufuncs.log(fitted).mean(draws) - alpha

    def ratio(explained: xr.DataArray) -> pd.Series:
        squares = [(error**2).sum(("year", "age")) for error in (left - explained, left)]
        return (100 * (1 - squares[0] / squares[1])).to_series()

    return pd.DataFrame({"R_C": ratio(trend), "R_AC": ratio(whole)})
