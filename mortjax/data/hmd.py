"""Files of the Human Mortality Database."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.selection import Span, population_name, sex_list, within
from mortjax.data.validation import validate


def read_hmd(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    sex: str | Sequence[str] = "total",
    ages: Span | None = None,
    years: Span | None = None,
) -> xr.Dataset:
    """Read deaths and exposures from one HMD folder or several."""
    single = isinstance(source, str | os.PathLike)
    folders = [Path(source)] if isinstance(source, str | os.PathLike) else [Path(one) for one in source]
    sexes, parts = sex_list(sex), []
    for folder in folders:
        deaths, exposure = (
            pd.read_csv(folder / name, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str})
            for name in ("Deaths_1x1.txt", "Exposures_1x1.txt")
        )
        for one in sexes:
            name = population_name(folder.name, one, places=len(folders), sexes=len(sexes))
            variables = {
                key: (("year", "age"), table[one.title()].to_numpy().reshape(-1, 111))
                for key, table in (("deaths", deaths), ("exposure", exposure))
            }
            coords = {"year": deaths["Year"].unique(), "age": np.arange(111), "population": name, "sex": one}
            parts.append(xr.Dataset(variables, coords))
    data = xr.concat(parts, "population", join="outer", coords="different", compat="equals")
    data = data.assign_coords(age_width=("age", [1.0] * 110 + [np.inf]))
    if single and isinstance(sex, str):
        data = data.isel(population=0, drop=True).assign_attrs(label=folders[0].name)
    return validate(
        data.isel(
            age=within(data["age"].values, data["age_width"].values, ages, "ages", "the data"),
            year=within(data["year"].values, np.ones(data.sizes["year"]), years, "years", "the data"),
        )
    )
