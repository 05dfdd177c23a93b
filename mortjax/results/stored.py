"""From an ArviZ result back to what a program runs on, and the rates that it fitted."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortjax.data.validation import observations
from mortjax.lifetables.kannisto import kannisto, middles
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.model import Model, Values
from mortjax.modelling.populations import is_separate, split
from mortjax.modelling.primitives import PROJECTED
from mortjax.modelling.protocols import Staged
from mortjax.modelling.replay import replay
from mortjax.results.groups import Result, data_of, group, group_names, record
from mortjax.results.legacy.records import model_of
from mortjax.results.packing import DRAW, LATENT
from mortjax.runtime.compile import precision, take
from mortjax.runtime.memory import require_memory
from mortjax.statespace.system import Latent


class Part(NamedTuple):
    """One fit within a result: that of one population, or of all if they were fitted jointly."""

    data: xr.Dataset
    cells: Cells
    draws: Draws  # (chain, draw, ...)
    uncertainty: Draws | None  # (draw, ...), complete


class Stored(NamedTuple):
    model: Model
    data: xr.Dataset
    parts: list[Part]
    by_age: bool  # whether the model has parameters for each age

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
    sites, weight = json.loads(raw.attrs["sites"]), group(result, "constant_data").variables["weight"]
    prepared = _prepared(group(result, "prepared"))

    def part(index: int, own: xr.Dataset) -> Part:
        def pick(variable: xr.Variable) -> np.ndarray:
            return (variable.isel(population=index) if is_separate(model, data) else variable).values

        def arrays(source: xr.Dataset, names: Iterable[Any]) -> Values:
            return {name: pick(source.variables[name]) for name in names if name in source.data_vars}

        cells = replace(Cells.from_data(own).reweighted(pick(weight)), **prepared.get(index, {}))
        latent = Latent(*map(arrays(raw, LATENT).get, LATENT))
        draws = Draws(arrays(posterior, sites) | arrays(raw, sites), latent)
        if not spread.data_vars:
            return Part(own, cells, draws, None)

        def varied(name: Any, point: np.ndarray) -> np.ndarray:
            if name in spread.data_vars:
                return pick(spread.variables[name])
            return np.broadcast_to(point[0], (spread.sizes["draw"], *point.shape[2:]))

        values = {name: varied(name, point) for name, point in draws.values.items()}
        paths = (None if x is None else varied(name, x) for name, x in zip(LATENT, latent, strict=True))
        return Part(own, cells, draws, Draws(values, Latent(*paths)))

    parts = [part(index, own) for index, own in enumerate(split(model, data))]
    return Stored(model, data, parts, "age" in posterior.dims)


def _projected(stored: xr.Dataset) -> xr.Dataset:
    names = [str(name) for name in stored.data_vars if str(name).endswith(PROJECTED)]
    return stored.assign({n.removesuffix(PROJECTED): stored.variables[n] for n in names}) if names else stored


def _prepared(stored: xr.Dataset) -> dict[int, dict[str, Any]]:
    found: dict[int, dict[str, Any]] = {}
    flat, start = stored.variables["packed"].values, 1
    for index, field, name, shape, dtype in json.loads(stored.attrs["layout"]):
        size = int(np.prod(shape))
        found.setdefault(index, {}).setdefault(field, {})[name] = (
            flat[start : start + size].reshape(shape).astype(dtype)
        )
        start += size
    return found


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
