"""Effects to forecast from, where those at the maximum of the likelihood cancel each other. NumPy.

A free period term can imitate a cohort effect, or the populations' own terms. The likelihood is then often
highest where both are large and only their sum is mortality's trend. That fits the past well, but two time
series that are continued apart do not go on cancelling. So the fitted rates are split again: the period
term takes all that it can, the other term takes what is left, and the rest stays as it was in the last year.
"""

from dataclasses import replace

import numpy as np

from mortjax.bilinear.predictor import Effects, predictor
from mortjax.bilinear.starts import first_guess, has_rival_terms
from mortjax.bilinear.working import Table
from mortjax.models.age_period.classical import Classical

#: The share of the change in the rates that may be cancelled, or lie in the wrong term.
TOLERATED = 0.25


def can_cancel(fit: Classical) -> bool:
    """Whether the model has a term that a free period term can imitate, and no age effect is held fixed."""
    structure = fit.problem.structure
    imitable = has_rival_terms(structure) or (bool(structure.cohort) and not structure.is_linear)
    return imitable and structure == fit.layout.structure


def needs_separating(fit: Classical, effects: Effects) -> bool:
    """Whether the terms of identified ``effects`` cancel, or the populations' own terms hold a common trend."""
    structure, weight = fit.problem.structure, _importance(fit)

    def size(field: np.ndarray) -> float:
        mean = (weight * field).sum(1, keepdims=True) / np.maximum(weight.sum(1, keepdims=True), 1e-300)
        return float(np.sqrt((weight * (field - mean) ** 2).sum()))

    whole, period = predictor(structure, effects), effects.kappa.mT @ effects.beta
    if has_rival_terms(structure):
        own = effects.kappa[:, 1:].mT @ effects.beta[:, 1:]
        shared = (weight * own).sum(0) / np.maximum(weight.sum(0), 1e-300)
        return size(shared[None]) > TOLERATED * size(whole)
    return max(size(period), size(whole - period)) > (1 + TOLERATED) * size(whole)


def separate(fit: Classical, effects: Effects) -> Effects:
    """Effects with the same rates in the last year as identified ``effects``, and terms that do not cancel."""
    structure, weight = fit.problem.structure, _importance(fit)
    rates, rivals = predictor(structure, effects), has_rival_terms(structure)
    first = replace(structure, factors=structure.factors[:1] if rivals else structure.factors)
    count = len(first.factors)
    held = fit.held._replace(beta=fit.held.beta[:, :count], kappa=fit.held.kappa[:, :count])
    found = first_guess(first, "gaussian", Table(rates, np.ones_like(rates), weight), held)
    left = weight * (rates - predictor(first, found))
    if rivals:
        loading = effects.beta[:, 1:]
        own = (loading @ left.mT) / np.maximum(loading**2 @ weight.mT, 1e-300)
        found = found._replace(
            beta=np.concatenate([found.beta, loading], 1), kappa=np.concatenate([found.kappa, own], 1)
        )
    else:
        loading, gamma = effects.beta_cohort, np.zeros_like(effects.gamma)
        gamma[0, fit.cohorts] = fit.by_cohort(left * loading) / np.maximum(
            fit.by_cohort(weight * loading**2), 1e-300
        )
        found = found._replace(beta_cohort=loading, gamma=gamma)
    found = fit.identified(found)
    if not structure.alpha:
        return found
    # Each age keeps its rate in the last year in which it has data.
    last = weight.shape[1] - 1 - (weight[:, ::-1] > 0).argmax(1)[:, None]
    gap = np.take_along_axis((weight > 0) * (rates - predictor(structure, found)), last, 1)[:, 0]
    return found._replace(alpha=found.alpha + gap)


def _importance(fit: Classical) -> np.ndarray:
    """Weights (P, T, X) that count each age by its deaths, as the likelihood does."""
    weight = fit.problem.table.weight
    return weight if fit.family == "gaussian" else weight * fit.deaths_by_age[:, None]
