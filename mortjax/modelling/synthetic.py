"""``simulate``: new data from a model's own program, and the truth behind them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from mortjax.data.order import warn_of_parameters
from mortjax.data.validation import observations, validate
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_count
from mortjax.modelling.handlers import Run, Site
from mortjax.modelling.model import Model, Values
from mortjax.modelling.populations import is_separate, split
from mortjax.modelling.primitives import RAW
from mortjax.modelling.simulate import Simulated, observed, site_key
from mortjax.runtime.compile import compiled, precision, to_host
from mortjax.statespace.system import Latent, System

#: Names the path of any model, in ``parameters`` and in the truth.
PATH = "path"


@compiled
def _generate(key: Array, parameters: Values, cells: Cells, *, model: Model) -> tuple[Simulated, Array]:
    """The rates, with the path and all that is reported as their ``series``; and how far off a given path is."""

    def choose(site: Site) -> Array:
        return site["fn"].sample(site_key(key, site["name"]))

    name = Run(model, cells, choose).path_name.removesuffix(RAW)
    held = replace(cells, fixed={k: v for k, v in parameters.items() if k not in (name, PATH)})

    def run(path: Any) -> Run:
        def latent(system: System) -> Latent:
            drawn = system.extend(key, None)
            return drawn if path is None else drawn._replace(path=jnp.broadcast_to(path, system.shape))

        return Run(model, held, choose, latent)

    made, misfit = run(None), jnp.zeros(())
    if given := [one for one in (PATH, name) if one in parameters]:
        wanted, shape = parameters[given[0]], made.system.shape
        if wanted.size != np.prod(shape):
            raise ValueError(f"{given[0]!r} must be the whole path, of shape {shape}. Give it as {PATH!r}.")
        made = run(wanted.reshape(shape))
        if given[0] == name:  # what is reported may lie a constant away from the path itself
            made = run((2 * wanted - made.derived[name].reshape(wanted.shape)).reshape(shape))
            misfit = jnp.abs(made.derived[name].reshape(wanted.shape) - wanted).max()
    sites = {k: v for k, v in (made.values | made.derived).items() if not k.endswith(RAW)}
    return observed(made, held)._replace(series=sites | {PATH: made.latent.path}), misfit


def simulate(
    model: Model,
    data: xr.Dataset,
    parameters: Mapping[str, Any] | None = None,
    seed: int = 0,
    *,
    truth: bool = False,
) -> Any:
    """Draw new deaths from a model's own program.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
        Gives the grid, the exposures, the missing cells and whatever the model works out from data.
    parameters : mapping of str to float or array, optional
        As for ``fixed`` in ``fit``. Any that are left out are drawn from their priors. So is the path, unless it
        is given as ``"path"``, of shape ``(year, state)``, or under its own name, such as ``"kappa"``.
    seed : int
    truth : bool
        Whether to return what the deaths were drawn from too.

    Returns
    -------
    xarray.Dataset
        ``data`` with simulated deaths (or rates, if it has no counts).
    xarray.Dataset
        Only with ``truth``: the true ``rate ([population], year, age)`` in deaths per person-year, the ``path``,
        and each parameter under the name that a fit gives it.
    """
    check_count("seed", seed, least=0)
    data, given = (
        validate(data, covariates=True),
        {k: np.asarray(v, float) for k, v in (parameters or {}).items()},
    )
    warn_of_parameters("parameters", parameters, model.dims, data)
    like, deaths, truths = observations(data), [], []
    for index, own in enumerate(split(model, data)):
        rng = np.random.default_rng([int(seed), index])
        with precision():
            key = rng.integers(2**32, size=(1, 2), dtype=np.uint32)[0]
            made, misfit = to_host(_generate(key, given, model.cells(own), model=model))
        if misfit > 1e-6:
            raise ValueError(
                "The model's constraints would change the path that was given. Give the other parameters= too, or "
                f"give the path as {PATH!r}."
            )
        if not (made.rate < 1e6).all():
            raise ValueError(
                "The simulated rates overflow, as they do under vague priors. Give more of the parameters=."
            )
        exposure = np.nan_to_num(own["exposure"].values) if "deaths" in own else np.ones(made.rate.shape)
        deaths.append(made.draw(rng, made.rate, exposure, made.spread))
        truths.append(_labelled(model, own, made) if truth else xr.Dataset())
    separate = is_separate(model, data)
    drawn = np.where(like.isnull(), np.nan, np.stack(deaths) if separate else deaths[0])
    simulated = data.assign({like.name: like.copy(data=drawn)})
    simulated = simulated.assign_attrs(label=f"Simulated from {type(model).__name__}")
    if not truth:
        return simulated
    return simulated, xr.concat(
        truths, "population", data_vars="all", coords="different", compat="equals"
    ) if separate else truths[0]


def _labelled(model: Model, data: xr.Dataset, made: Simulated) -> xr.Dataset:
    found = observations(data).copy(data=made.rate).to_dataset(name="rate").assign_coords(model.coords(data))
    path = made.series[PATH].shape
    for name, value in made.series.items():
        dims = model.dims.get(name, ("year", "state") if value.shape == path else ())
        if len(dims) != value.ndim or any(
            found.sizes.get(d, n) != n for d, n in zip(dims, value.shape, strict=True)
        ):
            dims = tuple(f"{name}_dim_{axis}" for axis in range(value.ndim))
        found[name] = dims, value
    return found
