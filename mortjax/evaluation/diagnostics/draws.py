"""Draws over the fitted years from any fit: its posterior, or the uncertainty around its point estimate."""

import numpy as np
import xarray as xr

from mortjax.modelling.draws import Draws
from mortjax.modelling.predictive import expect
from mortjax.modelling.replay import Replayed, replay
from mortjax.results.groups import Result, group
from mortjax.results.packing import Labels
from mortjax.results.stored import Part, Stored, unpack
from mortjax.runtime.compile import precision, take


def parameter_draws(fit: Result) -> xr.Dataset:
    """The ``posterior`` group, or draws of its variables if it is a point estimate with an uncertain path."""
    posterior, spread = group(fit, "posterior"), group(fit, "uncertainty")
    if "latent_path" not in spread:
        return posterior
    stored = unpack(fit)
    sites = [run.values | run.derived for run in _replayed(stored, spread.sizes["draw"])]
    reported = [{name: arrays[name] for name in map(str, posterior)} for arrays in sites]
    path = stored.parts[0].draws.latent.path.shape[2:]
    return Labels(stored.model, stored.data).dataset(reported, ("draw",), path)


def rate_draws(fit: Result, most: int) -> np.ndarray:
    """At most so many draws of the fitted rates, ``(draw, [population], year, age)``."""
    stored = unpack(fit)
    return stored.join([run.grids["rate"] for run in _replayed(stored, most, "rate")], 1)


def draws_for_bands(part: Part, count: int) -> Draws:
    """Exactly ``count`` draws of a part's posterior or uncertainty, which repeat if it has fewer."""
    pool = (part.uncertainty or part.draws.flat()).thinned(count)
    return take(pool, np.arange(count) % len(pool.latent.path))


def replicated_deaths(fit: Result, count: int, exposure: np.ndarray, seed: int) -> np.ndarray:
    """Deaths ``(draw, [population], year, age)`` in the fitted years of one population, or of a joint model's."""
    stored = unpack(fit)
    (part,) = stored.parts
    with precision():
        expected = expect(stored.model, part.cells, draws_for_bands(part, count))
    closed = expected._replace(rate=stored.closed(part, expected.rate))
    return closed.deaths(np.random.default_rng(seed), exposure)


def _replayed(stored: Stored, most: int, *grids: str) -> list[Replayed]:
    runs = []
    for part in stored.parts:
        pool: Draws = part.uncertainty or part.draws.flat()
        with precision():
            runs.append(replay(stored.model, part.cells, pool.thinned(most), *grids))
    return runs
