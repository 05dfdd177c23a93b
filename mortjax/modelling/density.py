"""``log_density``: a model's posterior as a pure JAX function, with the path integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.handlers import Run, Site, Unconstrained, unconstrain
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.slips import warn_of_slips
from mortjax.runtime.compile import precision, separate_precisions, to_host
from mortjax.statespace.laplace import marginal_loglik
from mortjax.statespace.particles import particle_smoother
from mortjax.statespace.system import System

LIKELIHOODS = ("kalman", "laplace", "particle")


@dataclass(frozen=True, eq=False)
class LogDensity:
    """The log posterior density of a model's parameters. Call it with a position, and a key if it uses particles.

    It computes in the precision that JAX is set to. National counts need ``jax.enable_x64``.

    Attributes
    ----------
    start : dict of arrays
        The model's own start as a *position*: each sample site in unconstrained coordinates.
    """

    model: Model
    cells: Cells
    likelihood: str
    particles: int
    start: dict[str, np.ndarray]

    def __call__(self, position: Mapping[str, Any], key: Any = None) -> Array:
        """The log of prior times likelihood at ``position``, with the Jacobian of ``constrain``."""
        run = self._run(position)
        return self._integrated(run.system, key) + run.log_weight(True, False)

    def constrain(self, position: Mapping[str, Any]) -> Values:
        """The value of each sample site at ``position``."""
        return self._run(position).values

    def log_likelihood(self, parameters: Mapping[str, Any], key: Any = None) -> Array:
        """The log-likelihood, given a value for each sample site. With particles, its exponential is unbiased."""

        def choose(site: Site) -> Array:
            names = [name for name in (site["name"], site["name"].removesuffix(RAW)) if name in parameters]
            if not names:
                raise ValueError(f"The parameters lack {site['name']!r}. They are: {', '.join(self.start)}.")
            return jnp.broadcast_to(jnp.asarray(parameters[names[0]], float), site["fn"].shape())

        return self._integrated(Run(self.model, self._arrays(), choose).system, key)

    def _arrays(self) -> Cells:
        separate_precisions()
        return jax.tree.map(jnp.asarray, self.cells)

    def _run(self, position: Mapping[str, Any]) -> Unconstrained:
        shapes, needed = ({name: np.shape(x) for name, x in one.items()} for one in (position, self.start))
        if shapes != needed:
            raise ValueError(
                f"A position has the sites and shapes of start, {needed}, and this has {shapes}."
            )
        vector = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(position[name]) for name in self.start)])
        return Unconstrained(self.model, self._arrays(), vector)

    def _integrated(self, system: System, key: Any) -> Array:
        if self.likelihood != "particle":
            return marginal_loglik(system)
        if key is None:
            raise ValueError(
                "The particle likelihood is random. Pass key=jax.random.key(0), or any other key."
            )
        return particle_smoother(key, system, self.particles)[1].loglik


def check_likelihood(likelihood: str | None, natural: str) -> str:
    """The way to integrate the path out that was asked for, if it applies. By default the ``natural`` one."""
    likelihood = natural if likelihood is None else likelihood
    check_choice("likelihood", likelihood, LIKELIHOODS)
    if likelihood not in (natural, "particle") and natural != "kalman":
        reason = "needs particles" if natural == "particle" else "is not linear and Gaussian"
        raise ValueError(
            f"This model {reason}, so likelihood={likelihood!r} does not apply. Use likelihood={natural!r}."
        )
    return likelihood


def log_density(
    model: Model, data: xr.Dataset, likelihood: str | None = None, particles: int = 1000
) -> LogDensity:
    """A model's log posterior density, for ``jax.jit``, ``jax.grad``, ``jax.vmap`` and other libraries' samplers.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
        One population, or several for a model that fits them together.
    likelihood : {"kalman", "laplace", "particle"}, optional
        How the path is integrated out; by default the most exact way without Monte Carlo error, if there is one.
    particles : int
        The size of the particle filter. Its gradient is consistent but noisy, so NUTS is not exact on it.

    Returns
    -------
    LogDensity
        A callable, with ``start``, ``constrain`` and ``log_likelihood``. Only its first derivatives are valid.
    """
    check_count("particles", particles)
    with precision():
        cells = model.cells(model.alone(data))
        values = {name: np.asarray(value, float) for name, value in model.start(cells).items()}
        vector, _, slips, outline = to_host(unconstrain(cells, values, model=model))
    warn_of_slips(slips)
    ends = np.cumsum(outline.sizes, dtype=int)
    pieces = zip(outline.sites, np.split(vector, ends), strict=False)
    start = {name: piece.reshape(shape) for (name, shape), piece in pieces}
    return LogDensity(model, cells, check_likelihood(likelihood, outline.likelihood), particles, start)
