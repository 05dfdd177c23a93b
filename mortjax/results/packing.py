"""From engines' outcomes to an ArviZ result. ``stored`` goes the other way."""

import functools
import json
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from mortjax import __version__
from mortjax.data.audit import fingerprint
from mortjax.data.validation import observations
from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model, Values
from mortjax.modelling.populations import is_separate
from mortjax.modelling.primitives import PROJECTED, RAW
from mortjax.modelling.replay import Replayed
from mortjax.results.groups import Result, build
from mortjax.results.legacy.revisions import revision_of, without_revision
from mortjax.results.outcome import Outcome
from mortjax.results.saved_model import to_json
from mortjax.results.saved_priors import priors_to_json
from mortjax.statespace.system import Latent

DRAW = ("chain", "draw")
#: The names under which the fields of a ``Latent`` are stored.
LATENT = Latent("latent_path", "latent_log_volatility", "latent_regime")


@functools.lru_cache(maxsize=8)
def _numbered(name: str, size: int) -> xr.Coordinates:
    return xr.Coordinates({name: np.arange(size)})


class Labels:
    """Gives dimensions and coordinates to the arrays of one model on some data."""

    def __init__(self, model: Model, data: xr.Dataset) -> None:
        self.separate = is_separate(model, data)
        self.coords = {str(name): data.variables[name] for name in data.coords}
        self.indexes = dict(data.xindexes)
        self.coords |= {name: xr.Variable(name, np.asarray(own)) for name, own in model.coords(data).items()}
        self.dims = {"log_volatility": ("year",), "regime": ("year", "regime_number"), **model.dims}

    def _adopt(self, coords: xr.Coordinates) -> None:
        self.coords |= {str(name): variable for name, variable in coords.variables.items()}
        self.indexes |= coords.xindexes

    def count(self, name: str, size: int) -> None:
        """Number a dimension from zero."""
        self._adopt(_numbered(name, size))

    def label(self, variables: Mapping[Any, Any], names: Sequence[Any], attrs: Any = None) -> xr.Dataset:
        """A group with the named coordinates. Each index is made once, as that is most of the cost."""
        if new := [n for n in names if self.coords[n].dims == (n,) and n not in self.indexes]:
            self._adopt(xr.Coordinates({name: self.coords[name] for name in new}))
        indexes = {name: index for name, index in self.indexes.items() if name in names}
        return xr.Dataset(variables, xr.Coordinates({n: self.coords[n] for n in names}, indexes), attrs)

    def axes(self, name: str, shape: tuple[int, ...], path: tuple[int, ...] = ()) -> tuple[str, ...]:
        """The dimensions of an array. One with the shape of the path needs none declared."""
        dims = self.dims.get(name, ("year", "state") if shape == path else ())
        sizes = tuple(
            len(self.coords[d]) if d in self.coords else n for d, n in zip(dims, shape, strict=False)
        )
        return (
            dims
            if len(dims) == len(shape) and sizes == shape
            else tuple(f"{name}_dim_{i}" for i in range(len(shape)))
        )

    def dataset(
        self,
        parts: Sequence[Mapping[str, Any]],
        lead: tuple[str, ...],
        path: tuple[int, ...] = (),
        **attrs: Any,
    ) -> xr.Dataset:
        """Label each fit's arrays, whose first axes are ``lead``, and stack them by population."""
        variables = {}
        for name, first in parts[0].items():
            dims = self.axes(name, np.shape(first)[len(lead) :], path)
            if self.separate:
                variables[name] = (
                    (*lead, "population", *dims),
                    np.stack([p[name] for p in parts], len(lead)),
                )
            else:
                variables[name] = ((*lead, *dims), first)
        sizes = {
            d: n for dims, array in variables.values() for d, n in zip(dims, np.shape(array), strict=True)
        }
        counted = [name for name in lead if name in sizes]
        for name in counted:
            self.count(name, sizes[name])
        names = [name for name, coord in self.coords.items() if set(coord.dims) <= sizes.keys()]
        if "rate" not in variables:  # life tables need the widths, but ArviZ 1.x cannot summarise with them
            names = [name for name in names if name in sizes or not self.coords[name].ndim]
        return self.label(variables, counted + names, attrs)


def pack(
    model: Model,
    data: xr.Dataset,
    cells: Sequence[Cells],
    outcomes: Sequence[Outcome],
    replays: Sequence[Replayed],
    attrs: Mapping[str, Any],
) -> Result:
    """Build the result of one fit for each part of ``split(model, data)``.

    ``replays`` are of the outcomes' flattened draws, with the grid ``"pointwise"`` if a ``log_likelihood``
    group is wanted. ``attrs`` has at least ``method``, ``estimate`` and ``seed``.
    """
    labels, shape = Labels(model, data), outcomes[0].draws.latent.path.shape

    def by_chain(arrays: Mapping[str, Any]) -> Values:
        return {name: a.reshape(*shape[:2], *a.shape[1:]) for name, a in arrays.items() if a is not None}

    pairs = list(zip(outcomes, replays, strict=True))
    posterior = [by_chain(reported(r.values) | r.derived) for r in replays]
    raw = [
        by_chain({k: v for k, v in r.values.items() if k.endswith(RAW)})
        | {k: v for k, v in o.draws.values.items() if k.endswith(PROJECTED)}
        | _named(o.draws.latent)
        for o, r in pairs
    ]
    stats = [by_chain({"loglik": r.loglik, "deviance": r.deviance}) | dict(o.stats) for o, r in pairs]
    weight = np.stack([part.weight for part in cells]) if labels.separate else cells[0].weight
    observed = str(observations(data).name)
    constants = {str(name): data.variables[name] for name in data.data_vars if name != observed}
    constants["weight"] = xr.Variable(data.variables[observed].dims, weight)
    groups = {
        "posterior": labels.dataset(posterior, DRAW, shape[2:], estimate=attrs["estimate"]),
        "sample_stats": labels.dataset(stats, DRAW),
        "observed_data": data[[observed]],
        "constant_data": labels.label(constants, list(data.coords), data.attrs),
        "diagnostics": labels.dataset([{"converged": not o.problem, **o.summary} for o in outcomes], ()),
        "raw": labels.dataset(raw, DRAW, sites=json.dumps(list(replays[0].values))),
        "prepared": _prepared(cells),
    }
    if "pointwise" in replays[0].grids:
        groups["log_likelihood"] = _log_likelihood(data, observed, weight, replays, shape[:2], labels)
    if outcomes[0].uncertainty is not None:
        spread = [o.uncertainty.values | _named(o.uncertainty.latent) for o in outcomes if o.uncertainty]
        groups["uncertainty"] = labels.dataset(spread, ("draw",))
    if outcomes[0].standard_errors:
        groups["standard_errors"] = labels.dataset(
            [reported(o.standard_errors) for o in outcomes], (), shape[2:]
        )
    if outcomes[0].trace:
        groups["trace"] = labels.dataset([o.trace for o in outcomes], ("iteration",))
    if replays[0].log_prior:
        groups["log_prior"] = labels.dataset([by_chain(r.log_prior) for r in replays], DRAW)
    made = {**model_record(model), "data_hash": fingerprint(data), "measure": str(replays[0].measure)}
    return build(groups, {**made, **attrs})


def model_record(model: Model) -> dict[str, Any]:
    """The attributes of a result that name its model, its user's priors and the libraries' versions."""
    priors = {"priors_json": priors_to_json(model.priors)} if model.priors else {}
    form = {"model_json": to_json(without_revision(model)), "revision": revision_of(model)}
    return {"model": type(model).__name__, **form, **priors, **_versions()}


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("jax", "numpyro", "blackjax", "arviz")
    return {"mortjax_version": __version__} | {f"{name}_version": version(name) for name in libraries}


def reported(arrays: Mapping[str, Any]) -> Values:
    """The arrays that users see."""
    return {name: array for name, array in arrays.items() if not name.endswith(RAW)}


def _named(latent: Latent) -> Values:
    return {str(name): array for name, array in zip(LATENT, latent, strict=True) if array is not None}


def _prepared(cells: Sequence[Cells]) -> xr.Dataset:
    """Each fit's constants and fixed values end to end, since their shapes may differ between populations."""
    entries = [
        (index, field, name, np.asarray(array))
        for index, part in enumerate(cells)
        for field in ("constants", "fixed")
        for name, array in getattr(part, field).items()
    ]
    layout = [[*entry[:3], entry[3].shape, entry[3].dtype.name] for entry in entries]
    flat = np.concatenate([[0.0], *(entry[3].ravel() for entry in entries)])  # netCDF has no empty dimension
    return xr.Dataset({"packed": ("element", flat)}, attrs={"layout": json.dumps(layout)})


def _log_likelihood(
    data: xr.Dataset,
    name: str,
    weight: np.ndarray,
    replays: Sequence[Replayed],
    lead: tuple[int, ...],
    labels: Labels,
) -> xr.Dataset:
    """One value for each observed cell, or each year if years are scored whole, along one dimension."""
    grids, separate = [r.grids["pointwise"] for r in replays], labels.separate
    dims = data.variables[name].dims[: grids[0].ndim - 1 + separate]
    used = weight > 0 if len(dims) == weight.ndim else (weight > 0).any(-1)
    masks: Any = used if separate else [used]
    columns = [
        grid.reshape(len(grid), -1) if mask.all() else grid[:, mask]
        for grid, mask in zip(grids, masks, strict=True)
    ]
    values = columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)
    labels.count("cell", values.shape[1])
    places = {
        dim: ("cell", data.variables[dim].values[at]) for dim, at in zip(dims, np.nonzero(used), strict=True)
    }
    variables = {name: ((*DRAW, "cell"), values.reshape(*lead, -1)), **places}
    return labels.label(variables, (*DRAW, "cell")).set_coords(places)
