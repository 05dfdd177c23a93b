"""Run a program on from fitted draws."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial

from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Run, Site, mean_of
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.priors import Restricted, elementwise
from mortjax.modelling.protocols import in_zoo
from mortjax.modelling.stacks import over_members
from mortjax.runtime.compile import compiled, compiled_lightly
from mortjax.runtime.rows import in_chunks
from mortjax.statespace.weights import filter_gains

_HORIZON_STEP = 10


class Simulated(NamedTuple):
    """Arrays with a leading axis of draws. A continuation's rates start at the last year of the data."""

    rate: Any  # ([population], year, age)
    spread: Any  # broadcasts against the rates, with their years
    series: Values  # the reported arrays that run over years
    draw: Callable[..., np.ndarray]  # the observation family's
    rebase: Callable[..., np.ndarray]


def site_key(key: Array, name: str) -> Array:
    """A site's own random key, which does not depend on what other sites there are."""
    return jax.random.fold_in(key, zlib.crc32(name.encode()))


def observed(run: Run, cells: Cells) -> Simulated:
    """The rates of all the years of a finished run, and how deaths are drawn from them."""
    observation = run.system.given(run.latent.log_volatility).observation
    rate, spread = observation.rate(run.latent.path), jnp.asarray(observation.spread())
    spread = jnp.broadcast_to(spread, rate.shape if spread.ndim else (len(rate), cells.n_populations or 1))
    rate, spread = (cells.grid(rows, run.system.series) for rows in (rate, spread))
    return Simulated(rate, spread, {}, Partial(observation.draw), Partial(observation.rebase))


def _simulated(rows: tuple, cells: Cells, gains: Any, *, model: Model) -> Simulated:
    return over_members(lambda rows, cells: _continued(rows, cells, gains, model), rows, cells)


def _continued(rows: tuple, cells: Cells, gains: Any, model: Model) -> Simulated:
    """Each draw's normal shocks are multiplied by its entry of ``noises``: one, minus one, or zero for none.

    With ``keys (draw, branch, 2)``, a draw's branches differ only in those shocks, and so share one system.
    """
    keys, draws, noises, covariates = rows

    def one(key: Array, path_key: Array, draw: Draws, noise: Array, own: Values) -> Simulated:
        values, past = draw

        def choose(site: Site) -> Array:
            name, prior = site["name"], site["fn"]
            if name in values and values[name].shape == prior.shape():
                return values[name]
            value, mean = prior.sample(site_key(key, name)), mean_of(prior)
            if isinstance(elementwise(prior), dist.Normal):
                value = jnp.where(noise < 0, 2 * mean - value, value)
            value = jnp.where((noise != 0) | ~jnp.isfinite(mean), value, mean)
            return _after(values[name], value, site) if name in values else value

        run = Run(
            model,
            replace(cells, others=cells.others | own),
            choose,
            lambda system: system.extend(path_key, past, noise, gains),
        )
        path, first = run.latent.path, cells.n_fitted
        series = {}
        for name, value in run.derived.items():
            default = (
                ("year",)
                if value.shape in (path.shape, (cells.n_years,)) and len(value) == cells.n_years
                else ()
            )
            dims = _dims(model).get(name, default)
            if "year" in dims and not name.endswith(RAW):
                series[name] = jax.lax.slice_in_dim(value, first, None, axis=dims.index("year"))
        whole = observed(run, cells)
        return whole._replace(
            rate=whole.rate[..., first - 1 :, :], spread=whole.spread[..., first - 1 :, :], series=series
        )

    if keys.ndim == 2:
        return jax.vmap(one)(keys, keys, draws, noises, covariates)
    return jax.vmap(jax.vmap(one, (None, 0, None, None, None)))(keys[:, 0], keys, draws, noises, covariates)


def _dims(model: Model) -> dict[str, tuple[str, ...]]:
    return {"regime": ("year",)} | dict(model.dims)


_simulate, _simulate_one = compiled(_simulated), compiled_lightly(_simulated)


def _after(fitted: Array, fresh: Array, site: Site) -> Array:
    """A site with a value for each year keeps its ``fitted`` ones, and takes the later years' from its prior."""
    if elementwise(site["fn"]).event_shape or isinstance(site["fn"], Restricted):
        raise ValueError(
            f"The site {site['name']!r} grows with the years, and its prior ties them together, so a forecast cannot "
            "continue it. Make it a state of latent_path, or give it independent values and sum them."
        )
    return fresh.at[tuple(map(slice, fitted.shape))].set(fitted)


def working_space(years: int, cells: int, steps: float, states: int) -> float:
    """About how many numbers it takes to continue one draw of one fit, with so many cells and steps a year."""
    return years * (2 * cells + 3 * steps * states**2)


def continue_paths(
    model: Model,
    cells: Cells,
    draws: Draws,
    rngs: Sequence[np.random.Generator],
    shocks: bool,
    paired: bool,
    covariates: Values,
    branches: int = 1,
) -> Simulated:
    """Carry each of ``draws`` through the last ``cells.horizon`` years, with random shocks or with none.

    If they are ``paired``, every second draw takes the normal shocks of the one before, with their signs reversed.
    With several ``branches``, each draw gives that many paths in a row, whose shocks are all independent.
    ``covariates`` run over all the years, after an axis of draws or of size one. There is one of ``rngs``, or one
    for each member of a stack.
    """
    count, *members, steps, states = draws.latent.path.shape
    horizon = cells.horizon
    # Horizons share a few programs, unless the path has several series, whose shocks more years would reorder.
    if in_zoo(model) and steps < 2 * cells.n_fitted and horizon > 1 and branches == 1:
        cells = replace(cells.extended(spare := -horizon % _HORIZON_STEP), horizon=horizon + spare)

    def new_keys(*shape: int) -> np.ndarray:
        each = [rng.integers(2**32, size=(*shape, 2), dtype=np.uint32) for rng in rngs]
        return np.stack(each, 1) if cells.stacked else each[0]

    keys, noises = new_keys(count), np.full((count, *members), float(shocks))
    if paired:
        keys[1::2], noises[1::2] = keys[:-1:2], -noises[1::2]
    numbers = len(rngs) * working_space(
        cells.n_years, cells.counts.weight.shape[-1], steps / cells.n_fitted, states
    )
    years = cells.year_weight[: cells.n_fitted]
    gains = filter_gains(years) if years[-1] < 1 else None
    if branches > 1:
        keys = new_keys(count, branches)
        numbers += 2 * branches * np.size(cells.counts.weight)
    covariates = {name: np.broadcast_to(one, (count, *one.shape[1:])) for name, one in covariates.items()}
    run = _simulate_one if count * branches * len(rngs) == 1 else _simulate
    found = in_chunks(
        lambda rows: run(rows, cells, gains, model=model), (keys, draws, noises, covariates), numbers
    )
    if branches > 1:
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)
    return found if horizon == cells.horizon else _first_years(found, horizon, model, 1 + cells.stacked)


def _first_years(found: Simulated, horizon: int, model: Model, lead: int) -> Simulated:
    """A continuation, whose arrays have ``lead`` axes of draws and members, cut to ``horizon`` years."""
    series = {
        name: np.take(value, np.arange(horizon), lead + _dims(model).get(name, ("year",)).index("year"))
        for name, value in found.series.items()
    }
    rate, spread = (grid[..., : horizon + 1, :] for grid in (found.rate, found.spread))
    return found._replace(rate=rate, spread=spread, series=series)
