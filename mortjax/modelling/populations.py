"""Which populations one run of a program covers."""

import xarray as xr

from mortjax.modelling.model import Model


def is_separate(model: Model, data: xr.Dataset) -> bool:
    """Whether the populations of ``data`` are fitted one by one, and their results stacked."""
    return "population" in data.dims and not model.joint


def split(model: Model, data: xr.Dataset) -> list[xr.Dataset]:
    """The data of each fit."""
    if not is_separate(model, data):
        return [data]
    return [data.isel(population=i) for i in range(data.sizes["population"])]
