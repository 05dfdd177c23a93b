"""From engines' outcomes to an ArviZ result. ``stored`` goes the other way."""

import functools
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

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
from mortjax.modelling.stacks import Members
from mortjax.results.constants import pack_constants
from mortjax.results.groups import Result, assembled, build
from mortjax.results.joining import Joined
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
        self._count = data.sizes["population"] if self.separate else None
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
        return assembled(variables, {n: self.coords[n] for n in names}, indexes, attrs)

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

    def joined(self, axis: int, parts: Iterable[tuple[Members, Mapping[str, Any]]] = ()) -> Joined:
        """These parts' arrays, and any that are put there later, joined along a population ``axis``."""
        whole = Joined(self._count, axis)
        for members, arrays in parts:
            whole.put(members, arrays)
        return whole

    def dataset(
        self, parts: Sequence[Mapping[str, Any]], lead: tuple[str, ...], path: tuple[int, ...] = ()
    ) -> xr.Dataset:
        """Label each fit's arrays, whose first axes are ``lead``, and stack them by population."""
        return self.group(self.joined(len(lead), enumerate(parts)), lead, path)

    def group(
        self, whole: Joined, lead: tuple[str, ...], path: tuple[int, ...] = (), **attrs: Any
    ) -> xr.Dataset:
        """Label arrays that have been joined after their axes ``lead``."""
        first = (*lead, *["population"] * self.separate)
        variables = {
            name: ((*first, *self.axes(name, np.shape(array)[len(first) :], path)), array)
            for name, array in whole.arrays.items()
        }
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


class Fitted(NamedTuple):
    """The fit of one population, of a stack of separate ones, or of all together."""

    members: Members
    cells: Cells
    outcome: Outcome
    #: Of the outcome's flattened draws, with the grid ``"pointwise"`` if a ``log_likelihood`` group is wanted.
    replayed: Replayed


def pack(model: Model, data: xr.Dataset, fits: Sequence[Fitted], attrs: Mapping[str, Any]) -> Result:
    """Build the result of fits that cover ``data``. ``attrs`` has at least ``method``, ``estimate`` and ``seed``."""
    labels, (_, _, outcome, replayed) = Labels(model, data), fits[0]
    drawn, path = outcome.draws.latent.path.shape[:2], outcome.draws.latent.path.shape[-2:]

    def joined(axis: int, arrays: Callable[[Any], Mapping[str, Any]]) -> Joined:
        return labels.joined(axis, ((one.members, arrays(one)) for one in fits))

    def group(
        lead: tuple[str, ...], arrays: Callable[[Any], Mapping[str, Any]], *path: int, **attrs: Any
    ) -> Any:
        return labels.group(joined(len(lead), arrays), lead, path, **attrs)

    def by_chain(arrays: Mapping[str, Any]) -> Values:
        return {name: a.reshape(*drawn, *a.shape[1:]) for name, a in arrays.items() if a is not None}

    def posterior(one: Fitted) -> Values:
        return by_chain(reported(one.replayed.values) | one.replayed.derived)

    def raw(one: Fitted) -> Values:
        values, latent = one.outcome.draws
        hidden = by_chain({name: x for name, x in one.replayed.values.items() if name.endswith(RAW)})
        return hidden | {name: x for name, x in values.items() if name.endswith(PROJECTED)} | _named(latent)

    def stats(one: Fitted) -> Values:
        return by_chain({"loglik": one.replayed.loglik, "deviance": one.replayed.deviance}) | dict(
            one.outcome.stats
        )

    def diagnostics(one: Fitted) -> Values:
        found = {"converged": np.asarray(one.outcome.problem) == "", **one.outcome.summary}
        return {name: np.full(np.shape(one.members), value) for name, value in found.items()}

    def uncertainty(one: Fitted) -> Values:
        assert one.outcome.uncertainty is not None
        return one.outcome.uncertainty.values | _named(one.outcome.uncertainty.latent)

    weight = joined(0, lambda one: {"weight": one.cells.weight}).arrays["weight"]
    observed = str(observations(data).name)
    constants = {str(name): data.variables[name] for name in data.data_vars if name != observed}
    constants["weight"] = xr.Variable(data.variables[observed].dims, weight)
    groups = {
        "posterior": group(DRAW, posterior, *path, estimate=attrs["estimate"]),
        "sample_stats": group(DRAW, stats),
        "observed_data": labels.label({observed: data.variables[observed]}, list(data.coords), data.attrs),
        "constant_data": labels.label(constants, list(data.coords), data.attrs),
        "diagnostics": group((), diagnostics),
        "raw": group(DRAW, raw, sites=json.dumps(list(replayed.values))),
        "prepared": pack_constants([(one.members, one.cells) for one in fits]),
    }
    if "pointwise" in replayed.grids:
        grid = joined(1, lambda one: one.replayed.grids).arrays["pointwise"]
        groups["log_likelihood"] = _log_likelihood(data, observed, weight, grid, drawn, labels)
    if outcome.uncertainty is not None:
        groups["uncertainty"] = group(("draw",), uncertainty)
    if outcome.standard_errors:
        groups["standard_errors"] = group((), lambda one: reported(one.outcome.standard_errors), *path)
    if outcome.trace:
        groups["trace"] = group(("iteration",), lambda one: one.outcome.trace)
    if replayed.log_prior:
        groups["log_prior"] = group(DRAW, lambda one: by_chain(one.replayed.log_prior))
    made = {**model_record(model), "data_hash": fingerprint(data), "measure": str(replayed.measure)}
    return build(groups, {**made, **attrs})


def model_record(model: Model) -> dict[str, Any]:
    """The attributes of a result that name its model, its user's priors and the libraries' versions."""
    priors = {"priors_json": priors_to_json(model.priors)} if model.priors else {}
    form = {"model_json": to_json(without_revision(model), exact=True), "revision": revision_of(model)}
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


def _log_likelihood(
    data: xr.Dataset,
    name: str,
    weight: np.ndarray,
    grid: np.ndarray,
    lead: tuple[int, ...],
    labels: Labels,
) -> xr.Dataset:
    """One value for each observed cell, or each year if years are scored whole, along one dimension."""
    dims = data.variables[name].dims[: grid.ndim - 1]
    used = weight > 0 if len(dims) == weight.ndim else (weight > 0).any(-1)
    values = grid.reshape(len(grid), -1) if used.all() else grid[:, used]
    labels.count("cell", values.shape[1])
    places = {
        dim: ("cell", data.variables[dim].values[at]) for dim, at in zip(dims, np.nonzero(used), strict=True)
    }
    variables = {name: ((*DRAW, "cell"), values.reshape(*lead, -1)), **places}
    return labels.label(variables, (*DRAW, "cell")).set_coords(places)
