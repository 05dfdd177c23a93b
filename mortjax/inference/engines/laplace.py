"""The engine ``laplace``: the posterior of a penalised Poisson regression, without Markov chains. NumPy.

The one scale is integrated over a grid, laid where its posterior lies. At each point Newton's method finds the
coefficients' mode, and Laplace's method their marginal likelihood. Draws from that mixture of normals are then
resampled by their exact density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from mortjax.inference.job import Job
from mortjax.modelling.draws import Draws
from mortjax.modelling.protocols import Regression
from mortjax.results.outcome import Outcome
from mortjax.statespace.system import Latent

#: The log scales at which a prior is read, which is cheap. The likelihood is smooth, and needs far fewer.
_LOG_SCALES = np.linspace(-25, 10, 35_001)
_FIRST_SPAN, _POINTS, _ROUNDS = (-8.0, 3.0), 56, 3
_NEGLIGIBLE = 12.0  # a fall in the log density
_PROPOSALS_A_DRAW = 8
_MOST_STEPS, _LONGEST_STEP = 100, 2.0
_LEAST_EFFECTIVE = 0.1  # of the draws


class _Mode(NamedTuple):
    spread: np.ndarray  # the coefficients' prior standard deviations
    centre: np.ndarray  # in those units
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

    def modes_at(scales: np.ndarray) -> list[_Mode]:
        modes, start = [], np.zeros(len(problem.sd))
        for spread in problem.sd * np.where(problem.is_scaled, scales[:, None], 1):
            modes.append(_mode(deaths, offset, design, spread, start / spread))
            start = modes[-1].centre * spread
        return modes

    if problem.scale in job.cells.fixed:
        job.unconstrain({})  # checks the value
        scales, chances, trouble = np.ravel(job.cells.fixed[problem.scale]), np.ones(1), ""
        modes = modes_at(scales)
    else:
        scales, modes, chances, trouble = _grid(problem, modes_at)

    point = rng.choice(len(scales), _PROPOSALS_A_DRAW * total, p=chances)
    coefficients, log_weight = np.empty((len(point), len(problem.sd))), np.empty(len(point))
    for index in np.unique(point):
        mode, noise = modes[index], rng.standard_normal(((point == index).sum(), len(problem.sd)))
        whitened = mode.centre + solve_triangular(mode.factor, noise.T, lower=True, trans="T").T
        exact = _log_density(deaths, offset, design * mode.spread, whitened)
        peak = mode.log_evidence + np.log(np.diag(mode.factor)).sum()
        log_weight[point == index] = exact - peak + (noise**2).sum(1) / 2
        coefficients[point == index] = problem.mean + whitened * mode.spread
    weight = softmax(log_weight)
    kept = np.searchsorted(np.cumsum(weight), (np.arange(total) + rng.random()) / total)
    kept = rng.permutation(np.minimum(kept, len(point) - 1))

    effective = 1 / (weight @ weight)
    if effective < _LEAST_EFFECTIVE * total:
        trouble = f"The posterior is far from normal, so the draws are worth only {effective:.0f}. Use method='nuts'."
    values = {} if problem.scale in job.cells.fixed else {problem.scale: scales[point[kept]]}
    path = np.repeat(coefficients[kept, None], job.cells.n_years, axis=1)
    found = Draws(values, Latent(path)).reshape(1, (chains, draws))
    return Outcome(found, trouble, summary={"effective_draws": min(effective, total)})


def _grid(
    problem: Regression, modes_at: Callable[[np.ndarray], list[_Mode]]
) -> tuple[np.ndarray, list[_Mode], np.ndarray, str]:
    """Scales that span the posterior, the mode at each, their probabilities, and any reason to doubt them."""
    possible = _LOG_SCALES[np.asarray(problem.prior.support(np.exp(_LOG_SCALES)))]
    if not len(possible):
        raise ValueError(
            f"The prior of {problem.scale!r} leaves it no range of positive values to speak of. "
            "Widen the prior, or hold the parameter with fixed=."
        )
    log_prior = np.asarray(problem.prior.log_prob(np.exp(possible))) + possible
    low, high = _FIRST_SPAN
    known: dict[float, float] = {}
    for _ in range(_ROUNDS):
        points = low + (high - low) * (np.arange(_POINTS) + 0.5) / _POINTS
        modes = modes_at(np.exp(points))
        evidence = np.array([mode.log_evidence for mode in modes])
        known |= dict(zip(points, evidence, strict=True))
        density = np.interp(possible, *np.transpose(sorted(known.items()))) + log_prior
        low, high = possible[density > density.max() - _NEGLIGIBLE][[0, -1]]
    trouble = ""
    if low == _LOG_SCALES[0] or high == _LOG_SCALES[-1]:
        trouble = (
            f"The posterior of {problem.scale!r} runs beyond the values from {np.exp(_LOG_SCALES[0]):.0e} to "
            f"{np.exp(_LOG_SCALES[-1]):.0e}, and was cut off there. Give it a prior with less weight at that end."
        )
    return np.exp(points), modes, softmax(evidence + np.interp(points, possible, log_prior)), trouble


def _log_density(
    deaths: np.ndarray, offset: np.ndarray, design: np.ndarray, whitened: np.ndarray
) -> np.ndarray:
    """Up to a constant, at coefficients ``(..., n)`` whose prior is standard normal."""
    log_mean = offset + whitened @ design.T
    return log_mean @ deaths - np.exp(log_mean).sum(-1) - (whitened**2).sum(-1) / 2


def _mode(
    deaths: np.ndarray, offset: np.ndarray, design: np.ndarray, spread: np.ndarray, centre: np.ndarray
) -> _Mode:
    design = design * spread
    for _ in range(_MOST_STEPS):
        mean = np.exp(offset + design @ centre)
        precision = (design.T * mean) @ design + np.eye(len(centre))
        gradient = design.T @ (deaths - mean) - centre
        step = np.linalg.solve(precision, gradient)
        if step @ gradient < 1e-10:
            factor = np.linalg.cholesky(precision)
            peak = _log_density(deaths, offset, design, centre)
            return _Mode(spread, centre, factor, peak - np.log(np.diag(factor)).sum())
        centre = centre + step / max((design @ step).max() / _LONGEST_STEP, 1)
    raise FloatingPointError("Newton's method found no maximum. Check that the reference suits these ages.")
