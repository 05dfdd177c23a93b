"""The NumPyro program of the whole family, and the constants that it takes from the classical fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag

from mortjax.bilinear.constraints import centre, complement, free_directions, scale_anchor
from mortjax.bilinear.predictor import Effects, cohort_field, predictor
from mortjax.models.age_period.classical import Classical
from mortjax.models.age_period.layout import Layout
from mortjax.models.base import Values
from mortjax.models.cells import Cells, by_year
from mortjax.models.primitives import RAW, latent_path
from mortjax.models.priors import Restricted
from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Binomial, Gaussian, NegativeBinomial, Poisson
from mortjax.statespace.linalg import matvec

FAMILIES = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gaussian": Gaussian,
}


def define(layout: Layout, family: str, clip: int, cells: Cells) -> None:
    """Sample the age and cohort effects and the dynamics, with all period effects as one latent path."""
    constants, n_ages = cells.constants, cells.n_ages
    classical = stored_effects(cells)
    n_populations = len(classical.alpha)
    parts = layout.parts(n_populations)

    sites = {}
    for name, origin in layout.age_sites(classical).items():
        if name == "alpha" + RAW:
            prior = dist.Normal(-4.0, 5.0).expand(origin.shape).to_event(origin.ndim)
        else:
            scale = 1.0 if name == "beta_cohort" else 1 / n_ages
            prior = Restricted(
                dist.Normal(scale, 5 * scale), origin, _side_by_side(constants[f"{name}_basis"])
            )
        sites[name] = numpyro.sample(name, prior)
    effects = layout.with_age_sites(classical, sites)

    offset = by_year(effects.alpha[:, None])
    if layout.cohort:
        gamma = layout.cohort.dynamics.sample(
            constants["cohort_basis"],
            constants["cohort_information"],
            1 / jnp.abs(classical.beta_cohort).mean(),
            older=clip,
            younger=clip + cells.horizon,
            simulate=cells.horizon > 0,
        )
        numpyro.deterministic("gamma", gamma[: cells.n_fitted + n_ages - 1])
        offset = offset + effects.beta_cohort * cohort_field(gamma, n_ages)

    units = 1 / jnp.abs(classical.beta).mean(-1, keepdims=True)
    transitions, drifts, noises = zip(
        *(part.component.dynamics.sample(part.series, part.rows(units)[:, 0]) for part in parts), strict=True
    )
    transition, shift = block_diag(*transitions), level_shift(cells, sites)
    dynamics = Dynamics(
        constants["first_state"] + shift,
        jnp.diag(constants["first_state_sd"]),
        transition,
        jnp.concatenate(drifts) + shift - matvec(transition, shift),
        block_diag(*noises),
    )

    loadings = _loadings(layout, effects)
    spread = []
    if family in ("negative_binomial", "gaussian"):
        spread = [numpyro.sample("sigma_obs", dist.HalfNormal(0.5))]
    observation = FAMILIES[family](cells.counts, offset - matvec(loadings, shift), loadings, *spread)
    path = latent_path("kappa" + RAW, dynamics, observation) - shift

    effects = effects._replace(kappa=jnp.matmul(layout.state_map(n_populations), path.T, precision="highest"))
    if "alpha" not in cells.fixed:
        effects = centre(layout.structure, effects, cells.n_fitted)
    if layout.alpha:
        numpyro.deterministic("alpha", effects.alpha if n_populations > 1 else effects.alpha[0])
    for part in parts:
        numpyro.deterministic(
            part.series.name("kappa"), part.rows(effects.kappa).reshape(*part.series.shape, -1)
        )


def level_shift(cells: Cells, sites: Values) -> Any:
    """What the latent path holds beyond the period effects' states, (..., d), for sites with any batch axes.

    It is the part of alpha's departure from its classical estimate that the period effects could undo. With
    that part in the path, the data say the same of the path whatever alpha is, and NUTS takes longer steps.
    """
    response, classical = cells.constants["level_response"], cells.constants["classical_alpha"]
    alpha = sites.get("alpha" + RAW, classical)
    batch = alpha.shape[: alpha.ndim - 1 - (len(classical) > 1)] if "alpha" + RAW in sites else ()
    return (response * (alpha.reshape(*batch, 1, -1) - classical.ravel())).sum(-1)


def _loadings(layout: Layout, effects: Effects) -> Any:
    """The derivative (P X, d) of each population's predictor in the states."""
    by_term = effects.beta[..., None] * layout.state_map(len(effects.beta))[:, :, None]
    return by_term.sum(1).reshape(effects.alpha.size, -1)


def stored_effects(cells: Cells) -> Effects:
    """The classical estimates that `constants` kept."""
    return Effects(*(cells.constants[f"classical_{name}"] for name in Effects._fields))


def constants(fit: Classical, effects: Effects) -> Values:
    """The classical estimates, and the constraints of the program that are stated relative to them."""
    layout, structure = fit.layout, fit.problem.structure
    found = {f"classical_{name}": value for name, value in effects._asdict().items()}
    reported = structure if layout.tied else layout.structure
    for part in fit.parts:
        if part.free:
            by_population = fit.merged(effects).beta[: None if part.beta_by_population else 1]
            bases = [free_directions(reported, beta, term) for beta in by_population for term in part.free]
            found[part.series.name("beta") + "_basis"] = np.stack(bases)
    if layout.cohort:
        table = fit.problem.table
        if fit.family == "gaussian":
            precision = (
                table.weight.sum()
                / (table.weight * (table.response - predictor(structure, effects)) ** 2).sum()
            )
        else:
            precision = table.response
        found["cohort_basis"] = fit.cohort_basis
        found["cohort_information"] = fit.by_cohort(table.weight * precision * effects.beta_cohort**2)
        if layout.cohort.free_loading:
            found["beta_cohort_basis"] = complement(scale_anchor(effects.beta_cohort))[None]

    loadings = _loadings(layout, effects)
    weighted = loadings.T * (fit.weight.sum(1) if fit.family == "gaussian" else fit.deaths_by_age).ravel()
    found["level_response"] = np.linalg.pinv(weighted @ loadings, rtol=1e-10, hermitian=True) @ weighted

    # Beside a free alpha the first state only fixes a level that is not identified, so it is held close.
    path = layout.path(effects)
    step = np.diff(path, axis=0).std(0) + 1e-4 * np.abs(path).max(0) + 1e-12
    return found | {"first_state": path[0], "first_state_sd": step * (0.2 if structure.alpha else 100.0)}


def _side_by_side(blocks: Any) -> Any:
    """The block-diagonal matrix of ``blocks`` (n, rows, columns)."""
    n, rows, _ = blocks.shape
    return (blocks[:, :, None, :] * np.eye(n)[:, None, :, None]).reshape(n * rows, -1)
