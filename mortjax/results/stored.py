"""From an ArviZ result back to what a program runs on, and the rates that it fitted."""

import functools
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortjax.data.validation import observations
from mortjax.lifetables.kannisto import kannisto, middles
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.model import Model, Values
from mortjax.modelling.populations import is_separate
from mortjax.modelling.primitives import PROJECTED
from mortjax.modelling.protocols import Staged
from mortjax.modelling.replay import replay
from mortjax.modelling.stacks import Members, in_stacks
from mortjax.results.constants import Alike, unpack_constants
from mortjax.results.groups import Result, data_of, group, group_names, record
from mortjax.results.legacy.records import model_of
from mortjax.results.packing import DRAW, LATENT
from mortjax.runtime.compile import precision, take
from mortjax.runtime.memory import require_memory
from mortjax.statespace.system import Latent
from mortjax.statespace.weights import year_weights


class Part(NamedTuple):
    """One fit within a result: that of one population, of a stack of them, or of all if they were fitted jointly."""

    data: xr.Dataset
    cells: Cells
    draws: Draws  # (chain, draw, ...)
    uncertainty: Draws | None  # (draw, ...), complete


@dataclass(frozen=True)
class Stored:
    """A result, as its program takes it."""

    model: Model
    data: xr.Dataset
    weight: np.ndarray  # ([population], year, age)
    draws: Draws  # (chain, draw, [population], ...), with that axis if the populations are separate
    uncertainty: Draws | None  # (draw, [population], ...), complete
    constants: list[Alike]
    by_age: bool  # whether the model has parameters for each age

    @functools.cached_property
    def parts(self) -> list[Part]:
        """Each fit."""
        return [self.part(index) for index in range(len(self._kinds))]

    @functools.cached_property
    def _kinds(self) -> np.ndarray:
        kinds = np.empty(sum(len(alike.positions) for alike in self.constants), int)
        for kind, alike in enumerate(self.constants):
            kinds[alike.positions] = kind
        return kinds

    def part(self, members: Members) -> Part:
        """One fit, or a stack from ``stacks``."""
        positions, fields = self.constants[self._kinds[np.ravel(members)[0]]]
        data, weight, draws, uncertainty = self.data, self.weight, self.draws, self.uncertainty
        if is_separate(self.model, data):
            data, weight = data.isel(population=members), weight[members]
            draws, uncertainty = take(draws, np.s_[:, :, members]), take(uncertainty, np.s_[:, members])
        cells = Cells.from_data(data, weight, stacked=np.ndim(members) > 0)
        own = take(fields, (np.searchsorted(positions, members), ...))
        return Part(data, replace(cells, **own), draws, uncertainty)

    def stacks(self, most: float) -> list[Members]:
        """The fits, with up to ``most`` in a stack if they have the same shapes and the same years."""
        if not is_separate(self.model, self.data):
            return [0]
        kinds = np.column_stack([self._kinds, year_weights(self.weight)])
        return in_stacks(kinds, most)

    def join(self, arrays: list[np.ndarray], axis: int) -> np.ndarray:
        """The parts' arrays as one, stacked along ``axis`` if they are separate populations."""
        return np.stack(arrays, axis) if is_separate(self.model, self.data) else arrays[0]

    def closed(self, part: Part, rates: np.ndarray) -> np.ndarray:
        """A part's ``rates (draw, [population], year, age)``, on Kannisto's curve above its last age with data.

        A parameter of such an age is no estimate. A model without any extends its own law of age instead.
        """
        seen = (part.cells.weight > 0).any(-2)
        if isinstance(self.model, Staged):  # each population borrows the common part's ages
            seen = seen | (self.model.first_stage(part.cells).cells.weight > 0).any(0)
        if not self.by_age or seen[..., -1].all():
            return rates
        ages, widths, rates = np.array(part.cells.ages), np.array(part.cells.widths), rates.copy()
        for index in np.ndindex(seen.shape[:-1]):
            own, end = rates[:, *index], np.flatnonzero(seen[index])[-1] + 1
            known = own[..., :end].reshape(-1, end)
            curve = kannisto(known, ages[:end], widths[:end], middles(ages, widths)[end:])
            curve = curve.reshape(own[..., end:].shape)
            own[..., end:] = np.where(curve > 0, curve, own[..., end - 1 : end])
        return rates


def unpack(result: Result, projected: bool = False) -> Stored:
    """The model, the data and the draws of a result, which may have been loaded or thinned.

    With ``projected``, the draws are those from which forecasts start.
    """
    if "posterior" not in group_names(result):
        record(result)
        raise ValueError(
            "This result holds no fit: it is an ensemble's forecast or a prior prediction. Pass a result of "
            "mortjax.fit."
        )
    model, data = model_of(result), data_of(result)
    posterior, raw, spread = (group(result, name) for name in ("posterior", "raw", "uncertainty"))
    if any(posterior.sizes[dim] != raw.sizes[dim] for dim in DRAW):
        raw = raw.sel({dim: posterior[dim].values for dim in DRAW})
    if projected:
        raw, spread = _projected(raw), _projected(spread)
    sites, weight = json.loads(raw.attrs["sites"]), group(result, "constant_data").variables["weight"].values

    def arrays(source: xr.Dataset, names: Iterable[Any]) -> Values:
        return {name: source.variables[name].values for name in names if name in source.data_vars}

    latent = Latent(*map(arrays(raw, LATENT).get, LATENT))
    draws, uncertainty = Draws(arrays(posterior, sites) | arrays(raw, sites), latent), None
    if spread.data_vars:

        def varied(name: Any, point: np.ndarray) -> np.ndarray:
            if name in spread.data_vars:
                return spread.variables[name].values
            return np.broadcast_to(point[0], (spread.sizes["draw"], *point.shape[2:]))

        values = {name: varied(name, point) for name, point in draws.values.items()}
        paths = (None if x is None else varied(name, x) for name, x in zip(LATENT, latent, strict=True))
        uncertainty = Draws(values, Latent(*paths))
    constants = unpack_constants(group(result, "prepared"), len(weight) if is_separate(model, data) else 1)
    return Stored(model, data, weight, draws, uncertainty, constants, "age" in posterior.dims)


def _projected(stored: xr.Dataset) -> xr.Dataset:
    names = [str(name) for name in stored.data_vars if str(name).endswith(PROJECTED)]
    return stored.assign({n.removesuffix(PROJECTED): stored.variables[n] for n in names}) if names else stored


def fitted_rates(fit: Result, draws: int | None = None) -> xr.DataArray:
    """The central death rates that a fit gives to the years of its data, missing cells included.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From ``fit``, ``bootstrap``, ``forecast`` or ``load``.
    draws : int, optional
        Use at most about this many, evenly spaced in each chain. By default all are used.

    Returns
    -------
    xarray.DataArray (chain, draw, [population], year, age)
        Deaths per person-year.
    """
    stored = unpack(fit)
    like = observations(stored.data)
    chains, length = stored.parts[0].draws.latent.path.shape[:2]
    if draws is not None:
        check_count("draws", draws)
    kept = np.arange(0, length, 1 if draws is None else -(-chains * length // draws))
    require_memory(chains * len(kept) * like.size, "The fitted rates", "Pass a lower draws=.")
    rates = []
    with precision():
        for part in stored.parts:
            chosen = take(part.draws, (slice(None), kept)).flat()
            rate = stored.closed(part, replay(stored.model, part.cells, chosen, "rate").grids["rate"])
            rates.append(rate.reshape(chains, len(kept), *rate.shape[1:]))
    labels = group(fit, "posterior")
    coords = {"chain": labels["chain"].values, "draw": labels["draw"].values[kept], **like.coords}
    return xr.DataArray(stored.join(rates, 2), coords, (*DRAW, *like.dims), "rate")
