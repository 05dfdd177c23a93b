"""The audit trail: what a result records of the data and the options that made it."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mortjax import __version__


def fingerprint(*parts: Any) -> str:
    """The SHA-256 hash of arrays, or of labelled ones with their indexes. Other coordinates and attrs are no part."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, xr.Dataset):
            arrays = {str(name): part.variables[name] for name in part.data_vars}
            part = [fingerprint(name, _with_indexes(arrays[name], part)) for name in sorted(arrays)]
        elif isinstance(part, xr.DataArray):
            part = _with_indexes(part.variable, part)
        array = np.asarray(part)
        digest.update(str(array.shape).encode())
        if array.dtype.kind not in "biuf":
            digest.update(json.dumps(array.astype(str).tolist()).encode())
        else:
            gaps = np.isnan(array)  # whose bits differ between machines
            digest.update(
                np.ascontiguousarray(np.where(gaps, np.nan, array) if gaps.any() else array, "<f8").data
            )
    return digest.hexdigest()


def _with_indexes(array: xr.Variable, owner: xr.Dataset | xr.DataArray) -> str:
    labels = owner.coords.variables  # since a DataArray for each would cost more than the hash
    indexes = (labels[dim].values if dim in labels else np.arange(size) for dim, size in array.sizes.items())
    return fingerprint(array.values, *indexes)


def trail(data_hash: str, options: Mapping[str, Any]) -> dict[str, str]:
    """The attributes of a result."""
    text = json.dumps(options, default=lambda value: np.asarray(value).tolist())
    return {"data_hash": data_hash, "options": text, "mortjax_version": __version__}


def origin(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Those of a result's attributes that say what made it, for the arrays that come from it."""
    kept = ("model", "method", "options", "data_hash", "mortjax_version")
    return {name: str(attrs[name]) for name in kept if name in attrs}
