"""The marginal likelihood, or evidence: the probability that a model and its priors gave to the data."""

import warnings

import numpy as np
import pandas as pd

from mortjax.errors import ConvergenceWarning
from mortjax.evaluation.comparison.bridge import MOST_ERROR
from mortjax.evaluation.comparison.whitened import Sample, posterior_jobs
from mortjax.modelling.checks import check_count
from mortjax.modelling.prior import normaliser
from mortjax.results.groups import Result, group
from mortjax.runtime.cancellation import interruptible
from mortjax.runtime.compile import precision


def marginal_likelihood(fit: Result, seed: int = 0) -> pd.Series:
    """The log of the probability of the data, with every parameter integrated over its prior.

    The difference between two models' values is the log of their Bayes factor. Unlike a posterior, it depends on
    the priors however many data there are: a prior ten times as wide costs about 2.3 for each parameter.

    Parameters
    ----------
    fit : InferenceData or DataTree
        By ``nuts``, ``gibbs`` or ``pmmh``. Populations that were fitted one by one are added up.
    seed : int

    Returns
    -------
    pandas.Series
        ``log_evidence``, by bridge sampling, on the scale of deaths even for a model of log rates; its Monte
        Carlo standard error ``se``; and ``converged``, which is false if the chains had not converged or ``se`` is
        above a half.

    Raises
    ------
    ValueError
        If a prior is improper, or the fit is a point estimate.

    Warns
    -----
    ConvergenceWarning
        If ``converged`` is false.
    """
    check_count("seed", seed, least=0)
    found = evidence(fit, seed)
    if not found["converged"]:
        cause = (
            f"its standard error is {found['se']:.2g}"
            if found["se"] > MOST_ERROR
            else "the chains had not converged"
        )
        warnings.warn(
            f"The marginal likelihood is unreliable, since {cause}. Fit again with more draws=.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return found


def evidence(fit: Result, seed: int) -> pd.Series:
    """``marginal_likelihood`` without its warning."""
    total, errors = 0.0, []
    with interruptible(), precision():
        for job, draws in posterior_jobs(fit, seed, "The marginal likelihood"):
            prior = normaliser(job.model, job.cells, job.rng(7))
            posterior = Sample.of(job, draws).log_integral
            total += posterior.value - prior.log_mass
            errors += [posterior.se, prior.se]
    se = float(np.linalg.norm(errors))
    converged = bool(group(fit, "diagnostics")["converged"].all()) and se <= MOST_ERROR
    return pd.Series({"log_evidence": total, "se": se, "converged": converged}, dtype=object)
