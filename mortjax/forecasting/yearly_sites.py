"""What a user's priors and fixed values mean to a forecast, on sites that grow with the years."""

from contextlib import suppress
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from mortjax.errors import ModelWarning, warn
from mortjax.forecasting.scenarios import by_year
from mortjax.modelling.cells import Cells
from mortjax.modelling.handlers import Run, mean_of
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.priors import elementwise, shaped
from mortjax.modelling.protocols import in_zoo
from mortjax.results.groups import Result, record
from mortjax.results.saved_priors import priors_from_json, replaced_priors
from mortjax.results.stored import Part, Stored
from mortjax.runtime.compile import compiled_lightly


def carried_on(fit: Result, stored: Stored, horizon: int) -> tuple[Model, set[str]]:
    """The model with those of its user's priors that reach beyond the data, and the fixed values that do not."""
    if in_zoo(stored.model):  # there, the years to come have sites of their own
        return stored.model, set()
    part, names = stored.part(0), replaced_priors(record(fit))
    if not (names or part.cells.fixed):
        return stored.model, set()
    known, priors, ended = priors_from_json(record(fit).get("priors_json", "{}")), {}, set()
    for name, shape in _growing(stored.model, part, horizon).items():
        if name in part.cells.fixed:
            try:
                np.broadcast_to(part.cells.fixed[name], shape)
                continue
            except ValueError:
                ended.add(name)
        if name in known:
            with suppress(ValueError):  # it differs by year, and so says nothing of later ones
                shaped(prior := elementwise(known[name]), shape)
                priors[name] = prior
        elif name in names:
            warn(
                f"Your prior on {name!r} cannot be read from this result, so its later values come from the prior in "
                "the model's code. Import any class of your own that it uses, or fit again.",
                ModelWarning,
            )
    return replace(stored.model, priors=priors), ended


def _growing(model: Model, part: Part, horizon: int) -> dict[str, tuple[int, ...]]:
    """The sites that a forecast lengthens, each with its new shape."""
    padded = {
        name: np.take(
            one.values, np.arange(part.cells.n_years + horizon), one.dims.index("year"), mode="clip"
        )
        for name, one in by_year(part.data).items()
    }
    longer = replace(part.cells.extended(horizon), others=part.cells.others | padded, fixed={})
    return {
        name.removesuffix(RAW): value.shape
        for name, value in _means(longer, model=model).items()
        if name in part.draws.values and value.shape != part.draws.values[name].shape[2:]
    }


@compiled_lightly
def _means(cells: Cells, *, model: Model) -> Values:
    return Run(model, cells, lambda site: jnp.broadcast_to(mean_of(site["fn"]), site["fn"].shape())).values
