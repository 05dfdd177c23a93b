"""The engines ``two_stage`` and ``moments``, which run a model's own estimator."""

from typing import Any

import numpy as np

from mortjax.inference.job import Job
from mortjax.inference.optimise.uncertainty import matched, square_root
from mortjax.modelling.draws import Draws
from mortjax.modelling.model import Estimate
from mortjax.results.outcome import Outcome
from mortjax.statespace.system import Latent

DRAWS = 500


def run(job: Job, method: str, **options: Any) -> Outcome:
    """Call the model's method of that name, and draw the parameters whose covariance it gives."""
    estimate: Estimate = getattr(job.model, method)(job.cells, job.seed, **options)
    values = {name: np.asarray(value, float) for name, value in estimate.values.items()}
    varied = {}
    if estimate.covariance:
        sizes = [matrix.shape[-1] for matrix in estimate.covariance.values()]
        normals = np.split(matched(job.normals((DRAWS // 2, sum(sizes)), 0)), np.cumsum(sizes)[:-1], axis=-1)
        for (name, matrix), noise in zip(estimate.covariance.items(), normals, strict=True):
            errors = np.moveaxis(noise @ square_root(matrix), -2, 0)
            varied[name] = values[name] + errors.reshape(DRAWS, *values[name].shape)
    marginal = {} if estimate.loglik is None else {"marginal_loglik": estimate.loglik}
    return Outcome(
        Draws(values, Latent(np.asarray(estimate.path, float))).reshape(0, (1, 1)),
        estimate.problem,
        {name: np.full((1, 1, *np.shape(job.stream)), value) for name, value in estimate.stats.items()},
        {"n_params": estimate.n_params, **marginal},
        Draws(varied, Latent(None)) if varied else None,
        {
            name: np.sqrt(np.abs(np.linalg.diagonal(matrix))).reshape(values[name].shape)
            for name, matrix in estimate.covariance.items()
        },
    )
