"""Run a program again at stored draws, for what it reports, its likelihood and its rates."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Run, given
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.stacks import over_members
from mortjax.runtime.compile import compiled, compiled_lightly
from mortjax.runtime.pure import Label
from mortjax.runtime.rows import in_chunks


class Replayed(NamedTuple):
    """Arrays with a leading axis of draws. A model's observation may lack the optional ones."""

    values: Values  # the sample sites
    derived: Values  # the deterministic sites that are reported
    loglik: Any  # given the path, on the model's own scale
    deviance: Any
    grids: Values  # what was asked for: ([population], year, [age])
    measure: Label
    log_prior: Values  # of each parameter, if it was asked for
    out_of_bounds: Values  # for each factor, whether NumPyro's validation would rule the draw out


def _replay(draws: Draws, cells: Cells, *, model: Model, grids: tuple[str, ...], priors: bool) -> Replayed:
    def one(draw: Draws, cells: Cells) -> Replayed:
        run, path = given(model, cells, *draw), draw.latent.path
        observation = run.system.given(draw.latent.log_volatility).observation
        deviance = observation.deviance(path)

        def grid(name: str) -> Array | None:
            rows = getattr(observation, name)(path)
            return None if rows is None else cells.grid(rows, run.system.series)

        return Replayed(
            run.values,
            {name: value for name, value in run.derived.items() if not name.endswith(RAW)},
            observation.log_prob(path).sum(),
            None if deviance is None else deviance.sum(),
            {name: grid(name) for name in grids},
            Label(observation.measure),
            run.log_priors() if priors else {},
            _out_of_bounds(model, cells, run),
        )

    return over_members(jax.vmap(one, (0, None)), draws, cells)


def _out_of_bounds(model: Model, cells: Cells, run: Run) -> Values:
    if not run.factors():
        return {}
    try:
        strict = Run(model, cells, lambda site: run.values[site["name"]], validated=True)
    except ValueError:  # NumPyro refuses an argument, so it gives this program no density to compare with
        return {}
    return {name: value == -np.inf for name, value in strict.factors().items()}


_replay_many, _replay_one = compiled(_replay), compiled_lightly(_replay)


def replay(model: Model, cells: Cells, draws: Draws, *grids: str, priors: bool = False) -> Replayed:
    """Evaluate the program at ``draws (draw, ...)``, in chunks.

    ``grids`` name methods of the observation to return cell by cell: ``"rate"``, ``"pointwise"``,
    ``"deviance"`` or ``"standardised"``.
    """
    run = _replay_one if len(draws.latent.path) == 1 and not cells.stacked else _replay_many
    return in_chunks(
        lambda rows: run(rows, cells, model=model, grids=grids, priors=priors),
        draws,
        4 * np.size(cells.counts.weight),
    )


@compiled_lightly
def _derived(draws: Draws, cells: Cells, *, model: Model) -> Values:
    return _replay(draws, cells, model=model, grids=(), priors=False).derived


def derived(model: Model, cells: Cells, draws: Draws) -> Values:
    """The reported deterministic sites alone, which spares the work of the likelihood."""
    numbers = np.size(cells.counts.weight)
    return in_chunks(lambda rows: _derived(rows, cells, model=model), draws, numbers, most=200)
