"""A forecast runs a program again on more years, which must leave the fitted years as they were."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mortjax.errors import MissingCovariateError
from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Model, Values
from mortjax.modelling.replay import replay
from mortjax.modelling.simulate import continue_paths
from mortjax.results.stored import Part
from mortjax.runtime.compile import take


@contextmanager
def explaining(model: Model, horizon: int) -> Iterator[None]:
    """Say why a program that could be fitted may fail on more years."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if not isinstance(error, MissingCovariateError):
            error.add_note(
                f"A forecast runs {type(model).__name__}.define again, with {horizon} more in cells.n_years. Arrays "
                "from prepare keep their length, so make any that run over years in define, or as a covariate."
            )
        raise


def greatest_move(model: Model, part: Part, longer: Cells, covariates: Values) -> float:
    """How far one draw's log rates in the last fitted year differ between the fit's cells and the ``longer`` ones."""
    draw = take(part.draws.flat(), slice(1))
    fitted = replay(model, part.cells, draw, "rate").grids["rate"][..., -1, :]
    rngs, own = [np.random.default_rng(0)], take(covariates, slice(1))
    again = continue_paths(model, longer, draw, rngs, False, False, own).rate[..., 0, :]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nanmax(np.abs(np.log(again / fitted)), initial=0.0))
