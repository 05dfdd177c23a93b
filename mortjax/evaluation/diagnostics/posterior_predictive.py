"""Posterior predictive checks: the deaths that a fit would give, beside those that were observed."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from mortjax.data.validation import observations
from mortjax.evaluation.comparison.pareto import smooth_weights
from mortjax.evaluation.diagnostics.draws import draws_for_bands
from mortjax.modelling.checks import check_count
from mortjax.modelling.draws import Draws
from mortjax.modelling.model import Model
from mortjax.modelling.predictive import expect, factorise
from mortjax.modelling.replay import replay
from mortjax.results.groups import GRID, Result, build, group, groups, record
from mortjax.results.packing import DRAW
from mortjax.results.stored import Part, Stored, unpack
from mortjax.runtime.compile import precision
from mortjax.runtime.memory import require_memory

_REPLICATES = 1000  # of a point estimate


class _ByCell(NamedTuple):
    """Arrays whose last axes are the data's grid, or one axis of cells."""

    observed: np.ndarray  # with a first axis of length one; NaN where the cell was not fitted
    predicted: np.ndarray  # (draw, ...)
    pointwise: np.ndarray  # (draw, ...)


def posterior_predictive(fit: Result, seed: int = 0) -> Result:
    """Draw the deaths of the fitted years again, once for each draw of a fit.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From ``fit`` or ``load``.
    seed : int

    Returns
    -------
    InferenceData or DataTree
        A copy of the fit in which ``observed_data``, ``posterior_predictive`` and ``log_likelihood`` each hold
        ``deaths`` over the same dimension ``cell``, as ArviZ's predictive plots and ``loo_pit`` need. Each
        fitted cell has its ``year``, ``age`` and any ``population`` as coordinates. Data without counts have
        ``rate`` in place of ``deaths``. The copy can still be saved, summarised and forecast.

    Notes
    -----
    DYSM's cells are the deaths of the life table at each age, given the number who reach that age.
    """
    check_count("seed", seed, least=0)
    stored, posterior = unpack(fit), group(fit, "posterior")
    shape, name = tuple(posterior.sizes[dim] for dim in DRAW), str(observations(stored.data).name)
    found, places = _by_cell(stored, [part.draws.flat() for part in stored.parts], seed)
    coords = {dim: posterior[dim].values for dim in DRAW} | places

    def drawn(values: np.ndarray) -> xr.Dataset:
        return xr.Dataset({name: ((*DRAW, "cell"), values.reshape(*shape, -1))}, coords)

    added = {
        "observed_data": xr.Dataset({name: ("cell", found.observed[0])}, places),
        "posterior_predictive": drawn(found.predicted).assign_attrs(seed=int(seed)),
        "log_likelihood": drawn(found.pointwise),
        GRID: stored.data[[name]],
    }
    return build(groups(fit) | added, record(fit))


def pit_values(fit: Result, seed: int = 0) -> xr.DataArray:
    """For each fitted ``cell``, the probability that the model gives to fewer deaths than were observed.

    A posterior is reweighted to leave that cell out (LOO-PIT). Ties between counts are broken at random.
    """
    check_count("seed", seed, least=0)
    stored, sampled = unpack(fit), record(fit)["estimate"] == "posterior"
    pools = [part.draws.flat() if sampled else draws_for_bands(part, _REPLICATES) for part in stored.parts]
    (observed, predicted, pointwise), places = _by_cell(stored, pools, seed)
    weights = np.ones_like(predicted)
    if sampled:
        logs = np.stack([smooth_weights(-column)[0] for column in pointwise.T], axis=1)
        weights = np.exp(logs - logs.max(0))
    if (predicted == np.round(predicted)).all():  # published deaths can be fractional
        observed = np.round(observed)
    share = np.random.default_rng(seed).random(observed.shape)
    below = (predicted < observed) + share * (predicted == observed)
    return xr.DataArray(np.average(below, 0, weights), places, "cell", "pit")


def _by_cell(stored: Stored, pools: list[Draws], seed: int) -> tuple[_ByCell, dict]:
    """Every part's fitted cells along one last axis, and their coordinates."""
    like = observations(stored.data)
    cure = "Thin the fit first, as in fit.sel(draw=slice(None, None, 10))."
    require_memory(3 * len(pools[0].latent.path) * like.size, "The predicted deaths", cure)
    with precision():
        parts = [
            _on_grid(stored.model, part, pool, np.random.default_rng([int(seed), index]))
            for index, (part, pool) in enumerate(zip(stored.parts, pools, strict=True))
        ]
    whole = _ByCell(*(stored.join(list(arrays), 1) for arrays in zip(*parts, strict=True)))
    used = np.isfinite(whole.observed[0])
    places = {
        dim: ("cell", like[dim].values[at]) for dim, at in zip(like.dims, np.nonzero(used), strict=True)
    }
    return _ByCell(*(array[:, used] for array in whole)), {"cell": np.arange(used.sum()), **places}


def _on_grid(model: Model, part: Part, draws: Draws, rng: np.random.Generator) -> _ByCell:
    cells = part.cells
    pointwise = replay(model, cells, draws, "pointwise").grids["pointwise"]
    if pointwise.ndim > cells.weight.ndim:
        observed = np.where(cells.weight > 0, cells.deaths, np.nan)
        return _ByCell(observed[None], expect(model, cells, draws).deaths(rng, cells.exposure), pointwise)
    factors = factorise(model, cells, draws)
    return _ByCell(factors.observed[:1], factors.draw(rng, *factors.arguments), factors.pointwise)
