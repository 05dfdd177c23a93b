"""A program's prior: draws from it, and the constant that makes it integrate to one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Run, Site
from mortjax.modelling.model import Model
from mortjax.modelling.primitives import RAW
from mortjax.modelling.priors import Restricted, elementwise
from mortjax.modelling.simulate import site_key
from mortjax.runtime.compile import compiled, compiled_lightly
from mortjax.runtime.rows import in_chunks
from mortjax.statespace.linalg import inverse_cholesky, log_diagonal, matvec

_FIRST_DRAWS, _MOST_DRAWS = 100, 40_000
_PRECISE_ENOUGH = 0.03  # the standard error of the log constant


class Normaliser(NamedTuple):
    """The log of the integral of a program's prior density, and its Monte Carlo error."""

    log_mass: float
    se: float


def _site_key(key: Array, site: Site) -> Array:
    """The site's own random key. A prior that cannot be drawn from is refused."""
    name, prior = site["name"], elementwise(site["fn"])
    unbounded = isinstance(prior, dist.ImproperUniform | dist.MaskedDistribution)
    if isinstance(prior, dist.Uniform):
        ends = (end for end in (prior.low, prior.high) if not isinstance(end, jax.core.Tracer))
        unbounded = any(np.isinf(end).any() for end in ends)
    if unbounded:
        raise ValueError(
            f"The prior of {name.removesuffix(RAW)!r} is improper: it has no finite integral, so the model has no "
            "marginal likelihood and no prior predictions. Give it a proper prior, such as a wide Normal."
        )
    return site_key(key, name)


@compiled
def _draw(keys: Array, cells: Cells, *, model: Model) -> Draws:
    def one(key: Array) -> Draws:
        def choose(site: Site) -> Array:
            return jnp.asarray(site["fn"].sample(_site_key(key, site)), float)

        run = Run(model, cells, choose, lambda system: system.extend(key, None))
        return Draws(run.values, run.latent)

    return jax.vmap(one)(keys)


def draw_prior(model: Model, cells: Cells, count: int, rng: np.random.Generator) -> Draws:
    """``count`` draws of the parameters and the path, before any deaths are seen."""
    keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    return in_chunks(lambda rows: _draw(rows, cells, model=model), keys, 4 * np.size(cells.counts.weight))


def _restricted_normal(prior: Restricted, key: Array) -> tuple[Array, Array, Array]:
    """An exact draw from a restricted normal, its normalised log density, and how far from normal it proved."""
    embed, size = biject_to(prior.support), prior.support.basis.shape[1]

    def density(free: Array) -> Array:
        return prior.log_prob(embed(free))

    slope, product = jax.linearize(jax.grad(density), jnp.zeros(size))
    root = inverse_cholesky(-jax.vmap(product)(jnp.eye(size)))
    mean, noise = matvec(root.mT, matvec(root, slope)), jax.random.normal(key, (size,))
    free, fall = mean + matvec(root.mT, noise), 0.5 * (noise**2).sum()
    misfit = jnp.abs(density(mean) - density(free) - fall) / (1 + fall)
    return embed(free), -fall - log_diagonal(root) - 0.5 * size * np.log(2 * np.pi), misfit


@compiled_lightly
def _log_ratios(keys: Array, cells: Cells, *, model: Model) -> tuple[Array, dict[str, Array]]:
    """The program's prior density over the normalised density of draws from it, and each restriction's misfit."""

    def one(key: Array) -> tuple[Array, dict[str, Array]]:
        densities: list[Any] = []
        misfits = {}

        def choose(site: Site) -> Array:
            prior, own = site["fn"], _site_key(key, site)
            if isinstance(prior, Restricted):
                value, density, misfits[site["name"]] = _restricted_normal(prior, own)
                densities.append(density)
                return value
            value = jnp.asarray(prior.sample(own), float)
            densities.append(prior.log_prob(value).sum())
            return value

        return Run(model, cells, choose).log_prior() - sum(densities), misfits

    return jax.vmap(one)(keys)


def normaliser(model: Model, cells: Cells, rng: np.random.Generator) -> Normaliser:
    """The constant that constraints and factors leave out of a program's prior, by importance sampling.

    It is exact unless a constrained prior depends on other parameters, as a cohort effect's does.
    """
    ratios, count = np.zeros(0), _FIRST_DRAWS
    while True:
        keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        new, misfits = in_chunks(lambda rows: _log_ratios(rows, cells, model=model), keys)
        for name, misfit in misfits.items():
            if not np.median(np.nan_to_num(misfit, nan=np.inf)) < 1e-4:
                raise ValueError(
                    f"The prior of {name.removesuffix(RAW)!r} is restricted by a constraint, and then its integral is "
                    "known only if it is normal. Give it a Normal prior."
                )
        # A draw that overflows, as vague priors give, has the same density in both and cancels to NaN.
        ratios = np.append(ratios, new[np.isfinite(new) | np.isneginf(new)])
        weights = np.exp(ratios - ratios.max())
        se = weights.std() / weights.mean() / np.sqrt(len(weights))
        if se < _PRECISE_ENOUGH or count >= _MOST_DRAWS / 2:
            return Normaliser(float(ratios.max() + np.log(weights.mean())), float(se))
        count *= 4
