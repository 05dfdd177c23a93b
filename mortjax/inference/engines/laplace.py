"""The engine ``laplace``: the posterior of a penalised Poisson regression, without Markov chains. NumPy.

The one scale is integrated over a grid. At each point Newton's method finds the coefficients' mode, and Laplace's
method their marginal likelihood. Draws from that mixture of normals are then resampled by their exact density.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from mortjax.inference.job import Job
from mortjax.modelling.draws import Draws
from mortjax.modelling.protocols import Regression
from mortjax.results.outcome import Outcome
from mortjax.statespace.system import Latent

_LOG_SCALES = np.linspace(-8, 3, 56)
_PROPOSALS_A_DRAW = 8
_MOST_STEPS, _LONGEST_STEP = 100, 2.0
_LEAST_EFFECTIVE = 0.1  # of the draws


class _Mode(NamedTuple):
    centre: np.ndarray  # of the coefficients, in prior standard deviations
    factor: np.ndarray  # Cholesky's, of the precision there
    log_evidence: float


def run(job: Job, chains: int = 2, draws: int = 500) -> Outcome:
    """Draw independently from the posterior. ``chains`` only arranges the draws for ArviZ."""
    job.require_alone()
    model: Any = job.model
    problem: Regression = model.regression(job.cells)
    counts, rng, total = job.cells.counts, job.rng(0), chains * draws
    # The coefficients are the same in every year, so the years can be summed.
    deaths = (counts.weight * counts.events).sum(0)
    expected = (counts.weight * counts.exposure * np.exp(problem.offset)).sum(0)
    used = expected > 0
    deaths, design = deaths[used], problem.design[used]
    offset = np.log(expected[used]) + design @ problem.mean

    if unknown := (job.cells.fixed.keys() | model.priors.keys()) - {problem.scale}:
        raise ValueError(
            f"{unknown.pop()!r} is no parameter of this model. Its only one is {problem.scale!r}."
        )
    if problem.scale in job.cells.fixed:
        job.unconstrain({})  # checks the value
        scales, log_prior = np.ravel(job.cells.fixed[problem.scale]), np.zeros(1)
    else:
        scales = np.exp(_LOG_SCALES)
        log_prior = np.where(
            problem.prior.support(scales), problem.prior.log_prob(scales) + _LOG_SCALES, -np.inf
        )
    spreads = problem.sd * np.where(problem.is_scaled, scales[:, None], 1)

    modes, start = [], np.zeros(len(problem.sd))
    for spread in spreads:
        modes.append(_mode(deaths, offset, design * spread, start / spread))
        start = modes[-1].centre * spread
    chances = softmax(np.array([mode.log_evidence for mode in modes]) + log_prior)

    point = rng.choice(len(scales), _PROPOSALS_A_DRAW * total, p=chances)
    coefficients, log_weight = np.empty((len(point), len(start))), np.empty(len(point))
    for index in np.unique(point):
        mode, noise = modes[index], rng.standard_normal(((point == index).sum(), len(start)))
        whitened = mode.centre + solve_triangular(mode.factor, noise.T, lower=True, trans="T").T
        exact = _log_density(deaths, offset, design * spreads[index], whitened)
        peak = mode.log_evidence + np.log(np.diag(mode.factor)).sum()
        log_weight[point == index] = exact - peak + (noise**2).sum(1) / 2
        coefficients[point == index] = problem.mean + whitened * spreads[index]
    weight = softmax(log_weight)
    kept = np.searchsorted(np.cumsum(weight), (np.arange(total) + rng.random()) / total)
    kept = rng.permutation(np.minimum(kept, len(point) - 1))

    effective, trouble = 1 / (weight @ weight), ""
    if effective < _LEAST_EFFECTIVE * total:
        trouble = f"The posterior is far from normal, so the draws are worth only {effective:.0f}. Use method='nuts'."
    values = {} if problem.scale in job.cells.fixed else {problem.scale: scales[point[kept]]}
    path = np.repeat(coefficients[kept, None], job.cells.n_years, axis=1)
    found = Draws(values, Latent(path)).reshape(1, (chains, draws))
    return Outcome(found, trouble, summary={"effective_draws": min(effective, total)})


def _log_density(
    deaths: np.ndarray, offset: np.ndarray, design: np.ndarray, whitened: np.ndarray
) -> np.ndarray:
    """Up to a constant, at coefficients ``(..., n)`` whose prior is standard normal."""
    log_mean = offset + whitened @ design.T
    return log_mean @ deaths - np.exp(log_mean).sum(-1) - (whitened**2).sum(-1) / 2


def _mode(deaths: np.ndarray, offset: np.ndarray, design: np.ndarray, centre: np.ndarray) -> _Mode:
    for _ in range(_MOST_STEPS):
        mean = np.exp(offset + design @ centre)
        precision = (design.T * mean) @ design + np.eye(len(centre))
        gradient = design.T @ (deaths - mean) - centre
        step = np.linalg.solve(precision, gradient)
        if step @ gradient < 1e-10:
            factor = np.linalg.cholesky(precision)
            return _Mode(
                centre, factor, _log_density(deaths, offset, design, centre) - np.log(np.diag(factor)).sum()
            )
        centre = centre + step / max((design @ step).max() / _LONGEST_STEP, 1)
    raise FloatingPointError("Newton's method found no maximum. Check that the reference suits these ages.")
