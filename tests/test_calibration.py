"""Simulation-based calibration: a parameter drawn from its prior has a uniform rank in its posterior."""

from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
import xarray as xr

import mortjax as mj
from mortjax.models import RootInverseGamma, StateSpaceLeeCarter
from tests.toys import Walk, walk_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")]

REPLICATIONS, RANKS = 120, 20


@dataclass(frozen=True)
class Anchored(StateSpaceLeeCarter):
    """Calibration needs a prior that does not look at the data, as the anchor's level does."""

    def prepare(self, cells, data):
        return {"mean_log_rate": -5.0, "typical_beta": 0.2, "typical_log_volatility": -2.0}


def root_inverse_gamma(a, b):
    return RootInverseGamma(a, b), lambda rng: np.sqrt(b / rng.gamma(a))


def normal(mean, sd, size=None):
    return dist.Normal(mean, sd), lambda rng: rng.normal(mean, sd, size)


def anchored(mean, sd, first):
    return dist.Normal(mean, sd), lambda rng: np.append(first, rng.normal(mean, sd, 2))


GAUSSIAN = {
    "alpha": anchored(-5.0, 0.2, -5.0),
    "beta": anchored(0.15, 0.03, 0.2),
    "sigma_obs": root_inverse_gamma(5.0, 0.01),
    "drift": normal(-0.1, 0.1),
}
VOLATILITY = {
    "transition_volatility": (
        dist.TruncatedNormal(0.6, 0.2, low=-1.0, high=1.0),
        lambda rng: scipy.stats.truncnorm.rvs(-8, 2, 0.6, 0.2, random_state=rng),
    ),
    "intercept_volatility": normal(-0.8, 0.2),
    "sigma_volatility": root_inverse_gamma(5.0, 1.0),
    "initial_log_volatility": normal(-2.0, 0.5),
}
COUNT = {"drift": normal(0.0, 0.05), "sigma_kappa": root_inverse_gamma(5.0, 0.04)}
CASES = {
    "gaussian": (Anchored, {}, GAUSSIAN | {"sigma_kappa": root_inverse_gamma(5.0, 0.5)}),
    "count": (Walk, {"counts": True}, COUNT),
    "volatility": (Anchored, {"volatility": "period"}, GAUSSIAN | VOLATILITY),
}


@pytest.mark.parametrize(
    ("case", "method"),
    [(c, m) for c in CASES for m in ("nuts", "gibbs", "pmmh") if (c, m) != ("count", "gibbs")],
)
def test_ranks_are_uniform(case, method):
    kind, options, priors = CASES[case]
    model = kind(**options, priors={name: prior for name, (prior, _) in priors.items()})
    rng, grid = np.random.default_rng(0), walk_data(exposure=500.0)
    truths = [{name: draw(rng) for name, (_, draw) in priors.items()} for _ in range(REPLICATIONS)]
    datasets = [mj.simulate(model, grid, truth, seed=seed) for seed, truth in enumerate(truths)]
    data = xr.concat(datasets, "population", data_vars="all")
    if case != "count":  # the first kappa is vague, so deaths may pass the exposure, which counts may not
        data = (data["deaths"] / data["exposure"]).to_dataset(name="rate")
    thin = {"nuts": {}, "gibbs": {"thin": 5}, "pmmh": {"particles": 32}}[method]
    fit = mj.fit(
        model, data, method, chains=1, draws=10 * (RANKS - 1), warmup=150, log_likelihood=False, **thin
    )
    for name in priors:
        draws = fit["posterior"][name].values[0, ::10].reshape(RANKS - 1, REPLICATIONS, -1)[..., -1]
        ranks = (draws < [np.ravel(truth[name])[-1] for truth in truths]).sum(0)
        counts = np.bincount(ranks // 4, minlength=RANKS // 4)
        assert scipy.stats.chisquare(counts).pvalue > 0.01 / 50, (name, counts)  # some 50 tests in all
