"""The NumPyro program of Lee-Carter and the whole age-period-cohort family."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag

from mortjax.bilinear.constraints import centre
from mortjax.bilinear.predictor import Effects, cohort_field
from mortjax.modelling.cells import Cells, by_year
from mortjax.modelling.default_priors import LOADING_SD, NOISE_MEAN, level_prior
from mortjax.modelling.primitives import RAW, latent_path
from mortjax.modelling.priors import Restricted
from mortjax.models.age_period.anchors import state_loadings, stored_effects
from mortjax.models.age_period.layout import Layout
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Binomial, Gaussian, NegativeBinomial, Poisson

FAMILIES = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gaussian": Gaussian,
}


def define(layout: Layout, family: str, clip: int, cells: Cells) -> None:
    """``link(rate(x, t)) = alpha(x) + beta(x) kappa(t) + beta_cohort(x) gamma(t - x)``, summed over the terms."""
    ages = _sample_age_effects(layout, cells)
    alpha, beta = by_year(ages.alpha[:, None]), state_loadings(layout, ages)
    cohort = ages.beta_cohort * _sample_gamma(layout, clip, cells) if layout.cohort else 0.0
    dynamics = _sample_kappa_dynamics(layout, cells)
    deaths = FAMILIES[family](cells.counts, alpha + cohort, beta, *_sample_noise(family))
    kappa = latent_path("kappa" + RAW, dynamics, deaths)
    _report(layout, cells, ages, kappa)


def _sample_age_effects(layout: Layout, cells: Cells) -> Effects:
    """Alpha, and the loadings that are free, within the constraints that identify them."""
    sites = {}
    for name, origin in layout.age_sites(stored_effects(cells)).items():
        if name == "alpha" + RAW:
            prior = level_prior(cells, origin.shape)
        else:
            scale = 1.0 if name == "beta_cohort" else 1 / cells.n_ages
            free = dist.Normal(scale, LOADING_SD * jnp.abs(origin).mean(-1, keepdims=True))
            prior = Restricted(free, origin, _block_diagonal(cells.constants[f"{name}_basis"]))
        sites[name] = numpyro.sample(name, prior)
    return layout.with_age_sites(stored_effects(cells), sites)


def _sample_gamma(layout: Layout, clip: int, cells: Cells) -> Any:
    """The cohort effect of each cell, (year, age)."""
    assert layout.cohort is not None
    gamma = layout.cohort.dynamics.sample(
        cells.constants["cohort_basis"],
        cells.constants["cohort_information"],
        1 / jnp.abs(stored_effects(cells).beta_cohort).mean(),
        older=clip,
        younger=clip + cells.horizon,
        simulate=cells.horizon > 0,
        step=cells.step,
    )
    numpyro.deterministic("gamma", gamma[: cells.n_fitted + cells.n_ages - 1])
    return cohort_field(gamma, cells.n_ages)


def _sample_kappa_dynamics(layout: Layout, cells: Cells) -> Dynamics:
    """``kappa(t) = transition kappa(t - 1) + drift + noise`` for all period effects."""
    constants, classical = cells.constants, stored_effects(cells)
    units = 1 / jnp.abs(classical.beta).mean(-1, keepdims=True)
    series = [
        part.component.dynamics.sample(part.series, part.rows(units)[:, 0], cells.step)
        for part in layout.parts(len(classical.alpha))
    ]
    transitions, drifts, noises = zip(*series, strict=True)
    return Dynamics(
        constants["first_state"],
        jnp.diag(constants["prior_first_state_sd"]),
        block_diag(*transitions),
        jnp.concatenate(drifts),
        block_diag(*noises),
    )


def _sample_noise(family: str) -> list[Any]:
    if family not in ("negative_binomial", "gaussian"):
        return []
    return [numpyro.sample("sigma_obs", dist.Exponential(1 / NOISE_MEAN))]


def _report(layout: Layout, cells: Cells, ages: Effects, kappa: Any) -> None:
    """Alpha and the period effects under the usual constraint, that each period effect sums to zero."""
    n_populations = len(ages.alpha)
    effects = ages._replace(kappa=jnp.matmul(layout.state_map(n_populations), kappa.T, precision="highest"))
    if "alpha" not in cells.fixed:
        effects = centre(layout.structure, effects, cells.n_fitted)
    if layout.alpha:
        numpyro.deterministic("alpha", effects.alpha if n_populations > 1 else effects.alpha[0])
    for part in layout.parts(n_populations):
        numpyro.deterministic(
            part.series.name("kappa"), part.rows(effects.kappa).reshape(*part.series.shape, -1)
        )


def _block_diagonal(blocks: Any) -> Any:
    """The block-diagonal matrix of ``blocks`` (n, rows, columns)."""
    n, rows, _ = blocks.shape
    return (blocks[:, :, None, :] * np.eye(n)[:, None, :, None]).reshape(n * rows, -1)
