"""What a Dataset holds, for people to read."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.data.labels import span_label
from mortjax.data.selection import split_populations
from mortjax.data.validation import observations, validate


def describe(data: xr.Dataset) -> pd.DataFrame:
    """Summarise mortality data, with one row for each population.

    Returns
    -------
    pandas.DataFrame
        ``sex``; the ``ages`` and ``years`` that have data; the numbers of ``cells``, of ``missing`` cells and
        of cells with ``zero_deaths``; and for counts, cells with ``zero_exposure`` and the total ``deaths``.
        Data from `from_records` also have the number of ``records``, and how many of them ``died``, ``exited``
        otherwise, stayed ``in_force`` or were ``left_out``.
        ``layout`` says where a table's numbers were found, as `read_table` takes it, and ``notes`` what was
        converted or filled. Print those keys of ``data.attrs`` to read them at full length.
    """
    rows, account = {}, json.loads(data.attrs.get("account", "{}")) if isinstance(data, xr.Dataset) else {}
    for name, one in split_populations(validate(data)).items():
        values = observations(one).values
        known = ~np.isnan(values)
        rows[name] = {
            "sex": one["sex"].item() if "sex" in one.coords else "unknown",
            "ages": _extent(one, "age", known.any(axis=0)),
            "years": _extent(one, "year", known.any(axis=1)),
            "cells": values.size,
            "missing": int((~known).sum()),
            "zero_deaths": int((values == 0).sum()),
        }
        if "deaths" in one:
            rows[name] |= {
                "zero_exposure": int((one["exposure"] == 0).sum()),
                "deaths": round(np.nansum(values)),
            }
        rows[name] |= account.get(name if "population" in data.variables else "", {})
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("population")
    said = {key: " ".join(data.attrs[key].splitlines()) for key in ("layout", "notes") if key in data.attrs}
    return table.assign(**said)


def _extent(data: xr.Dataset, dim: str, held: np.ndarray) -> str:
    lower, widths = data[dim].values[held], data[f"{dim}_width"].values[held]
    if not len(lower):
        return "none"
    is_open = np.isinf(widths[-1])
    extent = (
        f"{lower[0]}-{lower[-1]}+" if is_open else span_label(lower[0], lower[-1] + widths[-1] - lower[0])
    )
    return extent if (widths[np.isfinite(widths)] == 1).all() else f"{extent} in {len(lower)} group(s)"
