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
    alpha = sites.get("alpha" + RAW, classical)
    batch = alpha.shape[: alpha.ndim - 1 - (len(classical) > 1)] if "alpha" + RAW in sites else ()
    return (response * (alpha.reshape(*batch, 1, -1) - classical.ravel())).sum(-1)


def state_loadings(layout: Layout, effects: Effects) -> Any:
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

    loadings = state_loadings(layout, effects)
    weighted = loadings.T * (fit.weight.sum(1) if fit.family == "gaussian" else fit.deaths_by_age).ravel()
    found["level_response"] = np.linalg.pinv(weighted @ loadings, rtol=1e-10, hermitian=True) @ weighted

    # Beside a free alpha the first state only fixes a level that is not identified, so it is held close.
    path = layout.path(effects)
    step = np.diff(path, axis=0).std(0) + 1e-4 * np.abs(path).max(0) + 1e-12
    spread = step * (0.2 if structure.alpha else 100.0)
    # Without alpha it is the level of the rates, and may move a typical log rate by about a half.
    widest = 0.5 / np.abs(loadings).mean(0)
    return found | {
        "first_state": path[0],
        "first_state_sd": spread,
        "prior_first_state_sd": np.minimum(spread, widest),
    }
