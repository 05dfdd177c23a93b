"""Run a program forwards: on from fitted draws, or from its start."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from jax import Array
from jax.tree_util import Partial

from mortjax.data.validation import observations, validate
from mortjax.models.base import Model, Values
from mortjax.models.cells import Cells
from mortjax.models.checks import check_count
from mortjax.models.primitives import RAW
from mortjax.models.priors import elementwise
from mortjax.programs.draws import Draws
from mortjax.programs.handlers import Run, Site, mean_of
from mortjax.programs.populations import is_separate, split
from mortjax.runtime.compile import compiled, compiled_lightly, precision, take, to_host
from mortjax.runtime.parallel import in_chunks
from mortjax.statespace.weights import filter_gains


class Simulated(NamedTuple):
    """Arrays with a leading axis of draws. A continuation's rates start at the last year of the data."""

    rate: Any  # ([population], year, age)
    spread: Any  # broadcasts against the rates, with their years
    series: Values  # the reported arrays that run over years
    draw: Callable[..., np.ndarray]  # the observation family's
    rebase: Callable[..., np.ndarray]


def _simulated(
    keys: Array, draws: Draws | None, noises: Array, cells: Cells, gains: Any = None, *, model: Model
) -> Simulated:
    """Each draw's normal shocks are multiplied by its entry of ``noises``: one, minus one, or zero for none.

    With ``keys (draw, branch, 2)``, a draw's branches differ only in those shocks, and so share one system.
    """

    def one(key: Array, path_key: Array, draw: Draws | None, noise: Array) -> Simulated:
        values, past = ({}, None) if draw is None else draw

        def choose(site: Site) -> Array:
            name, prior = site["name"], site["fn"]
            if name in values:
                return values[name]
            value, mean = prior.sample(jax.random.fold_in(key, zlib.crc32(name.encode()))), mean_of(prior)
            if isinstance(elementwise(prior), dist.Normal):
                value = jnp.where(noise < 0, 2 * mean - value, value)
            return jnp.where((noise != 0) | ~jnp.isfinite(mean), value, mean)

        run = Run(model, cells, choose, lambda system: system.extend(path_key, past, noise, gains))
        path, count = run.latent.path, run.system.series
        observation = run.system.given(run.latent.log_volatility).observation
        first = 0 if draw is None else cells.n_fitted
        rate, spread = observation.rate(path), jnp.asarray(observation.spread())
        spread = jnp.broadcast_to(
            spread, rate.shape if spread.ndim else (len(rate), cells.n_populations or 1)
        )
        series = {}
        for name, value in run.derived.items():
            default = (
                ("year",)
                if value.shape in (path.shape, (cells.n_years,)) and len(value) == cells.n_years
                else ()
            )
            dims = model.dims.get(name, default)
            if "year" in dims and not name.endswith(RAW):
                series[name] = jax.lax.slice_in_dim(value, first, None, axis=dims.index("year"))
        rate, spread = (cells.grid(rows, count)[..., max(first - 1, 0) :, :] for rows in (rate, spread))
        return Simulated(rate, spread, series, Partial(observation.draw), Partial(observation.rebase))

    if keys.ndim == 2:
        return jax.vmap(one)(keys, keys, draws, noises)
    return jax.vmap(jax.vmap(one, (None, 0, None, None)))(keys[:, 0], keys, draws, noises)


_simulate, _simulate_one = compiled(_simulated), compiled_lightly(_simulated)


def continue_paths(
    model: Model,
    cells: Cells,
    draws: Draws,
    rng: np.random.Generator,
    shocks: bool,
    paired: bool,
    branches: int = 1,
) -> Simulated:
    """Carry each of ``draws`` through the last ``cells.horizon`` years, with random shocks or with none.

    If they are ``paired``, every second draw takes the normal shocks of the one before, with their signs reversed.
    With several ``branches``, each draw gives that many paths in a row, whose shocks are all independent.
    """
    count, steps, states = draws.latent.path.shape
    keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    noises = np.full(count, float(shocks))
    if paired:
        keys[1::2], noises[1::2] = keys[:-1:2], -noises[1::2]
    numbers = 2 * np.size(cells.counts.weight) + 3 * steps * cells.n_years / cells.n_fitted * states**2
    years = cells.year_weight[: cells.n_fitted]
    gains = filter_gains(years) if years[-1] < 1 else None
    if branches > 1:
        keys = rng.integers(2**32, size=(count, branches, 2), dtype=np.uint32)
        numbers += 2 * branches * np.size(cells.counts.weight)
    run = _simulate_one if count * branches == 1 else _simulate
    found = in_chunks(lambda rows: run(*rows, cells, gains, model=model), (keys, draws, noises), numbers)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found) if branches > 1 else found


def simulate(
    model: Model, data: xr.Dataset, parameters: Mapping[str, Any] | None = None, seed: int = 0
) -> xr.Dataset:
    """Draw new deaths from a model's own program.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
        Gives the grid, the exposures, the missing cells and whatever the model works out from data.
    parameters : mapping of str to float or array, optional
        As for ``fixed`` in ``fit``. Any that are left out are drawn from their priors, and so is the path.
    seed : int

    Returns
    -------
    xarray.Dataset
        ``data`` with simulated deaths (or rates, if it has no counts).
    """
    check_count("seed", seed, least=0)
    data = validate(data)
    name = observations(data).name
    parts = []
    for index, own in enumerate(split(model, data)):
        rng = np.random.default_rng([int(seed), index])
        with precision():
            cells = replace(
                model.cells(own), fixed={k: np.asarray(v, float) for k, v in (parameters or {}).items()}
            )
            key = rng.integers(2**32, size=(1, 2), dtype=np.uint32)
            made = take(to_host(_simulate(key, None, np.ones(1), cells, model=model)), 0)
        exposure = np.nan_to_num(own["exposure"].values) if name == "deaths" else np.ones(own[name].shape)
        if not (made.rate < 1e6).all():
            raise ValueError(
                "The simulated rates overflow, as they do under vague priors. Give more of the parameters=."
            )
        parts.append(made.draw(rng, made.rate, exposure, made.spread))
    drawn = np.stack(parts) if is_separate(model, data) else parts[0]
    simulated = data.assign({name: data[name].copy(data=np.where(data[name].isnull(), np.nan, drawn))})
    return simulated.assign_attrs(label=f"Simulated from {type(model).__name__}")
