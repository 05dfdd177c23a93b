"""The engine ``mle``: maximise the likelihood with the path integrated out."""

from typing import Any

import numpy as np

from mortjax.inference.job import Job
from mortjax.inference.optimise import effects, point
from mortjax.inference.optimise.marginal import PathMode, approximate_maximum
from mortjax.inference.optimise.maximum import Optimum
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.density import check_likelihood
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import in_double
from mortjax.statespace.proposals import PROPOSALS


def run(
    job: Job,
    likelihood: str | None = None,
    particles: int | None = None,
    proposal: str = "laplace",
    steps: int = 200,
) -> Outcome:
    """Maximise the marginal likelihood, and give standard errors from its curvature.

    Parameters
    ----------
    likelihood : {"kalman", "laplace", "particle"}, optional
        By default the most exact one without Monte Carlo error; particles for a stochastic volatility.
    particles, proposal, steps
        For ``likelihood="particle"``: the filter, and the number of Adam steps. By default there are 350
        particles, or 100 if each carries a Kalman filter.
    """
    natural = job.outline.likelihood
    likelihood = check_likelihood(likelihood, natural)
    check_choice("proposal", proposal, PROPOSALS)
    check_count("steps", steps, least=10)
    if job.outline.effects and likelihood != "particle":
        optimum = effects.integrated_maximum(job)
        given: Any = optimum.objective.memory
        found = given.path._replace(loglik=given.path.loglik + given.log_volume)
        return _outcome(job, optimum, found, *effects.around_maximum(job, optimum, point.DRAWS))
    optimum = approximate_maximum(job)
    axes = optimum.whitening.principal_axes()
    top = optimum.whitening.centre[: len(axes)]
    if likelihood == "particle":
        from mortjax.inference.optimise.particle_mle import polish  # BlackJAX takes a while to import

        particles = particles or (100 if natural == "particle" else 350)
        return effects.flagged(job, polish(job, top, axes, particles, proposal, steps))
    return _outcome(
        job, optimum, optimum.objective.memory, point.around(job, top, axes, optimum.follow), axes
    )


def _outcome(job: Job, optimum: Optimum, found: PathMode, vectors: np.ndarray, axes: np.ndarray) -> Outcome:
    draws, uncertainty, errors = point.describe(
        job, vectors, point.gaussian_paths(job, vectors, found.mode), axes
    )
    problem = ""
    if optimum.shortfall > (0.01 if in_double() else 0.1):
        state = (
            "is at a saddle point"
            if np.isinf(optimum.shortfall)
            else f"could still rise by {optimum.shortfall:.2g}"
        )
        problem = (
            f"The optimiser has not converged: the log-likelihood {state}. Its maximum may lie on a boundary, such "
            "as a variance of zero. Hold such a parameter with fixed=, or use method='nuts', whose priors avoid it."
        )
    summary = {"n_params": job.outline.n_params, "marginal_loglik": float(found.loglik)}
    return Outcome(draws, problem, summary=summary, uncertainty=uncertainty, standard_errors=errors)
