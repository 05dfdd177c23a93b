"""Simulation-based calibration: a parameter drawn from its prior has a uniform rank in its posterior.

CONTRIBUTING.md lists the planted errors that these tests catch. ``pytest -rP`` shows their statistics.
"""

from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
import xarray as xr

import mortjax as mj
from mortjax.models import RootInverseGamma, StateSpaceLeeCarter
from tests.toys import LOADINGS, OFFSET, Walk, walk_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")]

REPLICATIONS, RANKS = 120, 20


def departures(ranks):
    """How far the ranks lean to one end, and to both ends, in standard errors.

    A biased posterior does the first, and one of the wrong width the second. A histogram's chi-square spreads
    its power over shapes that errors seldom make.
    """
    shapes = scipy.stats.zscore([np.arange(RANKS), (np.arange(RANKS) - (RANKS - 1) / 2) ** 2], axis=1)
    return shapes[:, ranks].sum(1) / np.sqrt(len(ranks))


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
    [
        *((case, "nuts") for case in CASES),
        ("gaussian", "gibbs"),
        pytest.param("volatility", "gibbs", marks=pytest.mark.reproduction),
        *(pytest.param(case, "pmmh", marks=pytest.mark.reproduction) for case in CASES),
    ],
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
        assert np.abs(departures(ranks)).max() < 4, name


@pytest.mark.filterwarnings("ignore:Age .* has no deaths")
@pytest.mark.parametrize("sampler", ["nuts", "pmmh", "pmmh-trajectories"])
def test_ranks_are_uniform_where_the_data_say_little(sampler, monkeypatch):
    """With six years of few deaths the posterior is far from normal, and a wrong prior term is not drowned."""
    count, years, exposure, rng = 400, 6, 100.0, np.random.default_rng(0)
    truth = {"drift": rng.normal(0.0, 0.1, count), "sigma_kappa": rng.lognormal(np.log(0.1), 0.8, count)}
    steps = rng.normal(truth["drift"], truth["sigma_kappa"], (years - 1, count))
    truth["kappa"] = np.vstack([rng.normal(0.0, 0.5, count), steps]).cumsum(0).T

    def mean_deaths(kappa):
        return exposure * np.exp(OFFSET + kappa[..., None] * LOADINGS)

    def quantities(drift, sigma_kappa, kappa):
        # A sampler that ignored the data would still calibrate the parameters, but not the likelihood.
        return {
            "drift": drift,
            "sigma_kappa": sigma_kappa,
            "last kappa": kappa[..., -1],
            "roughness": ((np.diff(kappa) - drift[..., None]) ** 2).sum(-1) / sigma_kappa**2,
            "likelihood": scipy.stats.poisson.logpmf(deaths, mean_deaths(kappa)).sum((-2, -1)),
        }

    deaths, dims = rng.poisson(mean_deaths(truth["kappa"])), ("population", "year", "age")
    data = xr.Dataset(
        {"deaths": (dims, deaths * 1.0), "exposure": (dims, np.full(deaths.shape, exposure))},
        {"population": [str(i) for i in range(count)], "year": 2000 + np.arange(years), "age": [60, 61, 62]},
    )
    if sampler == "pmmh-trajectories":
        monkeypatch.setattr("mortjax.inference.engines.pmmh._FEW", 0)
    # So rough a filter is right only if its noise is treated exactly.
    options = {} if sampler == "nuts" else {"proposal": "bootstrap", "particles": 16}
    model = Walk(counts=True, priors={"sigma_kappa": dist.LogNormal(np.log(0.1), 0.8)})
    options |= {"chains": 1, "draws": 10 * (RANKS - 1), "warmup": 150, "log_likelihood": False}
    posterior = mj.fit(model, data, sampler.partition("-")[0], **options)["posterior"]
    drawn = {name: posterior[name].values[0, ::10].reshape(-1, *truth[name].shape) for name in truth}
    true = quantities(**truth)
    found = {name: departures((draws < true[name]).sum(0)) for name, draws in quantities(**drawn).items()}
    print("Departures in standard errors:", {name: z.round(1).tolist() for name, z in found.items()})
    assert np.abs(list(found.values())).max() < 4
