"""What the program takes from the classical fit: its constraints, its units and the path's first state."""

from typing import Any

import numpy as np

from mortjax.bilinear.constraints import complement, free_directions, scale_anchor
from mortjax.bilinear.predictor import Effects, predictor
from mortjax.modelling.cells import Cells
from mortjax.modelling.model import Values
from mortjax.modelling.primitives import RAW
from mortjax.models.age_period.classical import Classical
from mortjax.models.age_period.layout import Layout


def level_shift(cells: Cells, sites: Values) -> Any:
    """What the latent path holds beyond the period effects' states, (..., d), for sites with any batch axes.

    It is the part of alpha's departure from its classical estimate that the period effects could undo. With
    that part in the path, the data say the same of the path whatever alpha is, and NUTS takes longer steps.
    """
    response, classical = cells.constants["level_response"], cells.constants["classical_alpha"]
    if (alpha := sites.get("alpha" + RAW)) is None:
        return np.zeros(response.shape[:-1])
    batch = alpha.shape[: alpha.ndim - 1 - (classical.shape[-2] > 1)]
    return (response * (alpha.reshape(*batch, 1, -1) - classical.reshape(*classical.shape[:-2], 1, -1))).sum(
        -1
    )


def state_loadings(layout: Layout, effects: Effects) -> Any:
    """The derivative (..., P X, d) of each population's predictor in the states."""
    *batch, populations, ages = effects.alpha.shape
    by_term = effects.beta[..., None] * layout.state_map(populations)[:, :, None]
    return by_term.sum(-3).reshape(*batch, populations * ages, -1)


def stored_effects(cells: Cells) -> Effects:
    """The classical estimates that `constants` kept."""
    return Effects(*(cells.constants[f"classical_{name}"] for name in Effects._fields))


def constants(fit: Classical, effects: Effects) -> Values:
    """The classical estimates, and the constraints of the program that are stated relative to them."""
    layout, structure, members = fit.layout, fit.problem.structure, effects.alpha.shape[:-2]
    found = {f"classical_{name}": value for name, value in effects._asdict().items()}
    reported = structure if layout.tied else layout.structure
    for part in fit.parts:
        if part.free:
            beta = fit.merged(effects).beta[..., : None if part.beta_by_population else 1, :, :]
            bases = np.stack([free_directions(reported, beta, term) for term in part.free], -3)
            count = beta.shape[-3] * len(part.free)
            found[part.series.name("beta") + "_basis"] = bases.reshape(*members, count, *bases.shape[-2:])
    if layout.cohort:
        table = fit.problem.table
        precision = table.response
        if fit.family == "gaussian":
            squares = table.weight * (table.response - predictor(structure, effects)) ** 2
            precision = table.weight.sum() / squares.sum((-3, -2, -1), keepdims=True)
        found["cohort_basis"] = np.broadcast_to(fit.cohort_basis, members + fit.cohort_basis.shape)
        found["cohort_information"] = fit.by_cohort(
            table.weight * precision * effects.beta_cohort[..., None, :] ** 2
        )
        if layout.cohort.free_loading:
            found["beta_cohort_basis"] = complement(scale_anchor(effects.beta_cohort))[..., None, :, :]

    loadings = state_loadings(layout, effects)
    by_age = fit.weight.sum(1) if fit.family == "gaussian" else fit.deaths_by_age
    weighted = loadings.mT * by_age.reshape(*by_age.shape[:-2], 1, -1)
    found["level_response"] = np.linalg.pinv(weighted @ loadings, rtol=1e-10, hermitian=True) @ weighted

    # Beside a free alpha the first state only fixes a level that is not identified, so it is held close.
    path = layout.path(effects)
    step = np.diff(path, axis=-2).std(-2) + 1e-4 * np.abs(path).max(-2) + 1e-12
    spread = step * (0.2 if structure.alpha else 100.0)
    # Without alpha it is the level of the rates, and may move a typical log rate by about a half.
    widest = 0.5 / np.maximum(np.abs(loadings).mean(-2), 1e-300)
    return found | {
        "first_state": path[..., 0, :],
        "first_state_sd": spread,
        "prior_first_state_sd": np.minimum(spread, widest),
    }
