"""A mixture model's distribution of ages at death, by component."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from mortjax.modelling.checks import check_count
from mortjax.results.groups import Result, group, record
from mortjax.results.stored import unpack
from mortjax.runtime.compile import compiled, precision
from mortjax.runtime.memory import require_memory
from mortjax.runtime.rows import in_chunks


@compiled
def _shares(states: Array, *, mixture: Any, ages: tuple[int, ...]) -> Array:
    return jnp.stack(list(mixture.shares_by_component(states, ages).values()), axis=-2)


def ages_at_death(result: Result, draws: int = 200) -> xr.Dataset:
    """The share of a period life table's deaths at each age, split into infant, adult and old-age deaths.

    Parameters
    ----------
    result : InferenceData or DataTree
        A fit of ``DYSM``, or a forecast, whose years then follow the fitted ones.
    draws : int
        The most draws to use. Those of the fitted and of the forecast years are not the same paths.

    Returns
    -------
    xarray.Dataset
        ``share (draw, [population], year, component, age)``, which sums to one over components and ages, and
        the data's ``observed ([population], year, age)``. The last age group takes all older deaths.
    """
    check_count("draws", draws)
    stored = unpack(result)
    model: Any = stored.model
    if not hasattr(model, "mixture"):
        raise ValueError(
            f"{record(result)['model']} has no components; DYSM has. For the ages at death under any model, "
            "use the column dx of life_table."
        )
    paths = [g["kappa"] for g in (group(result, "posterior"), group(result, "predictions")) if "kappa" in g]
    pools = [path.values.reshape(-1, *path.shape[2:]) for path in paths]
    count = min(draws, max(map(len, pools)))
    states = np.concatenate([pool[np.arange(count) * len(pool) // count] for pool in pools], axis=-2)
    ages, components = stored.parts[0].cells.ages, model.mixture.components
    numbers = states[0, ..., 0].size * len(components) * (ages[-1] + 1)
    require_memory(count * numbers, "The ages at death", "Lower draws=.")
    with precision():
        shares = in_chunks(lambda rows: _shares(rows, mixture=model.mixture, ages=ages), states, 4 * numbers)

    like = stored.data["deaths"]
    observed = like.copy(data=stored.join([model.observed_shares(part.cells) for part in stored.parts], 0))
    years = np.concatenate([path["year"].values for path in paths])
    found = observed.drop_vars("year_width").reindex(year=years).to_dataset(name="observed")
    found["share"] = (("draw", *like.dims[:-1], "component", "age"), shares)
    return found.assign_coords(draw=np.arange(count), component=list(components))
