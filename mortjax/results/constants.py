"""The group ``prepared``: each fit's constants and fixed values end to end, since their shapes may differ."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortjax.modelling.cells import Cells
from mortjax.modelling.stacks import Members
from mortjax.results.groups import assembled

_FIELDS = ("constants", "fixed")


class Alike(NamedTuple):
    """Fits whose constants have the same shapes."""

    positions: np.ndarray  # ascending
    fields: dict[str, dict[str, np.ndarray]]  # of ``Cells``, with a first axis of these fits


def pack_constants(fits: Sequence[tuple[Members, Cells]]) -> xr.Dataset:
    """Each entry of the layout has some fits' positions, a field, a name, and one fit's shape and type."""
    kinds: dict[tuple, list[list[np.ndarray]]] = defaultdict(list)
    for members, cells in fits:
        arrays = {(f, name): np.asarray(x) for f in _FIELDS for name, x in getattr(cells, f).items()}
        kind = tuple((*key, x.shape[cells.stacked :], x.dtype.name) for key, x in arrays.items())
        kinds[kind].append([np.ravel(members), *(x if cells.stacked else x[None] for x in arrays.values())])
    layout, flat = [], [np.zeros(1)]  # netCDF has no empty dimension
    for kind, parts in kinds.items():
        members, *columns = map(np.concatenate, zip(*parts, strict=True))
        positions, rows = np.unique(members, return_index=True)
        layout += [[positions.tolist(), *entry] for entry in kind]
        flat += [column[rows].ravel() for column in columns]
    return assembled({"packed": ("element", np.concatenate(flat))}, {}, {}, {"layout": json.dumps(layout)})


def unpack_constants(stored: xr.Dataset, count: int) -> list[Alike]:
    """The inverse of ``pack_constants``, for ``count`` fits. An entry's positions may be one number."""
    found: dict[tuple[int, ...], dict[str, Any]] = defaultdict(lambda: defaultdict(dict))
    flat, start = stored.variables["packed"].values, 1
    for members, field, name, shape, dtype in json.loads(stored.attrs["layout"]):
        positions = tuple(np.ravel(members).tolist())
        end = start + len(positions) * int(np.prod(shape))
        found[positions][field][name] = (
            flat[start:end].reshape(len(positions), *shape).astype(dtype, copy=False)
        )
        start = end
    alike = [Alike(np.array(positions), dict(fields)) for positions, fields in found.items()]
    return alike or [Alike(np.arange(count), {})]
