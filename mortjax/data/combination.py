"""Populations from different sources as one dataset."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.validation import validate
from mortjax.errors import DataError


def combine(populations: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Put populations side by side, over all the years and ages that any of them has.

    Parameters
    ----------
    populations : mapping of str to xarray.Dataset
        One population under each name, such as ``{"nation": nation, "fund": fund}``. Where they share years or
        ages, those must be grouped in the same way.

    Returns
    -------
    xarray.Dataset
        Over ``(population, year, age)``, with NaN where a population has no data. A covariate is kept if all have it
        throughout.
    """
    if not isinstance(populations, Mapping) or not populations:
        raise DataError("Give the populations by name, as in combine({'nation': nation, 'fund': fund}).")
    parts = [_single(name, data) for name, data in populations.items()]
    if len({"deaths" in part for part in parts}) > 1:
        raise DataError("Some populations have counts and others rates alone. Read the exposures of all.")
    shared = [name for name in parts[0].data_vars if all(name in part for part in parts)]
    parts = [part[shared] for part in parts]
    names = pd.Index([str(name) for name in populations], dtype=object, name="population")
    stacked = xr.concat(
        parts, names, data_vars="all", coords="all", join="outer", combine_attrs="drop_conflicts"
    )
    return validate(stacked, covariates=True)


def _single(name: str, data: xr.Dataset) -> xr.Dataset:
    data = validate(data, covariates=True)
    if data.sizes.get("population", 1) > 1:
        raise DataError(
            f"{name!r} holds several populations. Give each a name, with data.sel(population=...)."
        )
    data = data.isel(population=0, missing_dims="ignore").drop_vars("population", errors="ignore")
    usual = {"sex": "total", "rate_kind": "central", "final_age": np.inf}
    return data.assign_coords({name: value for name, value in usual.items() if name not in data.coords})
