"""The engine ``mle``: maximise the likelihood with the path integrated out."""

from typing import Any

import numpy as np
from jax.tree_util import Partial

from mortjax.inference.driver import Fault, converge, finished
from mortjax.inference.job import Job
from mortjax.inference.optimise import effects, point
from mortjax.inference.optimise.identification import undetermined
from mortjax.inference.optimise.marginal import PathMode, first_axes, maximiser
from mortjax.inference.optimise.maximum import Climb, Optimum
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.density import check_likelihood
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import in_double
from mortjax.runtime.pure import when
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
    if likelihood == "particle":
        from mortjax.inference.optimise import particle_mle  # BlackJAX takes a while to import

        particles = particles or (100 if natural == "particle" else 350)
        return effects.flagged(job, particle_mle.run(job, particles, proposal, steps))
    if job.outline.effects:
        job.require_alone()
        return finished(job, _with_effects)
    return finished(job, finish, converge(job, step, job.each(init)))


def init(job: Job) -> Climb:
    """At the model's start."""
    return maximiser(job).init(first_axes(job))


def step(job: Job, climb: Climb) -> Climb:
    """One ascent, and the curvature where it ends."""
    return when(~climb.done, maximiser(job).step, climb)


def finish(job: Job, climb: Climb) -> tuple[Outcome, list[Fault]]:
    """The estimate, and draws around it."""
    optimum = maximiser(job).finish(climb)
    axes = optimum.whitening.principal_axes()
    vectors = point.around(job, optimum.whitening.centre, axes, optimum.follow, optimum.value)
    return _outcome(job, optimum, optimum.objective.memory, vectors, axes)


def _with_effects(job: Job) -> tuple[Outcome, list[Fault]]:
    optimum = effects.integrated_maximum(job)
    given = optimum.objective.memory
    found = given.path._replace(loglik=given.path.loglik + given.log_volume)
    return _outcome(job, optimum, found, *effects.around_maximum(job, optimum))


def _outcome(
    job: Job, optimum: Optimum, found: PathMode, vectors: Any, axes: Any
) -> tuple[Outcome, list[Fault]]:
    draws, uncertainty, errors = point.describe(
        job, vectors, point.gaussian_paths(job, vectors, found.mode), axes
    )
    summary = {"n_params": job.outline.n_params, "marginal_loglik": found.loglik.astype(float)}
    short = Fault(
        optimum.shortfall > (0.01 if in_double() else 0.1), Partial(_short_in_words, optimum.shortfall)
    )
    faults = [*undetermined(job, draws, errors), short]
    return Outcome(draws, summary=summary, uncertainty=uncertainty, standard_errors=errors), faults


def _short_in_words(shortfall: float, _: Any) -> str:
    state = "is at a saddle point" if np.isinf(shortfall) else f"could still rise by {shortfall:.2g}"
    return (
        f"The optimiser has not converged: the log-likelihood {state}. Its maximum may lie on a boundary, such "
        "as a variance of zero. Hold such a parameter with fixed=, or use method='nuts', whose priors avoid it."
    )
