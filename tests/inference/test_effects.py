"""Random effects, against the closed form for normal groups."""

from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr

import mortjax as mj
from mortjax.models import Gaussian, Model, Poisson, latent_path, random_effect, random_walk
from tests.toys import monte_carlo_error

AGES, YEARS, NOISE = 30, 4, 0.2


@dataclass(frozen=True)
class Groups(Model):
    centred: bool = True

    @property
    def on_log_rates(self):
        return True

    def define(self, cells):
        tau = numpyro.sample("tau", dist.HalfNormal(1.0))
        drawn = random_effect("u", dist.Normal(np.zeros(AGES), tau if self.centred else 1.0).to_event(1))
        offset = -3.0 + drawn * (1.0 if self.centred else tau)
        latent_path(
            "kappa", random_walk(0.0, 0.05, 0.0, 0.1), Gaussian(cells.counts, offset, np.ones(AGES), NOISE)
        )


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    logs = -3.0 + 0.1 * rng.standard_normal(AGES) + NOISE * rng.standard_normal((YEARS, AGES))
    exposure = np.full((AGES, YEARS), 1e4)
    return mj.from_arrays(exposure * np.exp(logs.T), exposure, ages=range(60, 90), years=range(2000, 2004))


def loglik(data, tau):
    t = np.arange(YEARS)
    covariance = np.kron(0.01 + 0.05**2 * np.minimum.outer(t, t), np.ones((AGES, AGES)))
    covariance += np.kron(np.ones((YEARS, YEARS)), tau**2 * np.eye(AGES)) + NOISE**2 * np.eye(AGES * YEARS)
    logs = np.log(data["deaths"] / data["exposure"]).values.ravel()
    return scipy.stats.multivariate_normal.logpdf(logs + 3, cov=covariance)


@pytest.mark.parametrize("centred", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_mle_integrates_the_effects_out(data, centred):
    best = scipy.optimize.minimize_scalar(
        lambda tau: -loglik(data, tau), bounds=(0.01, 1), options={"xatol": 1e-7}
    )
    fit = mj.fit(Groups(centred), data, "mle")
    curvature = (2 * loglik(data, best.x) - loglik(data, best.x + 1e-4) - loglik(data, best.x - 1e-4)) / 1e-8
    error = curvature**-0.5
    assert fit["posterior"]["tau"].item() == pytest.approx(
        best.x, abs=0.02 * error
    )  # the optimiser's tolerance
    assert fit["standard_errors"]["tau"].item() == pytest.approx(error, rel=0.02)
    assert fit["diagnostics"]["marginal_loglik"].item() == pytest.approx(-best.fun, abs=1e-3)
    assert fit["diagnostics"]["n_params"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_nuts_gives_the_posterior_of_quadrature(data, centred):
    taus = np.linspace(0.001, 0.4, 200)
    logs = np.array([loglik(data, tau) for tau in taus]) - taus**2 / 2
    draws = mj.fit(Groups(centred), data, "nuts", draws=2500)["posterior"]["tau"]
    assert abs(draws.mean() - np.average(taus, weights=np.exp(logs - logs.max()))) < 4 * monte_carlo_error(
        draws
    )


@pytest.mark.slow
def test_an_engine_that_cannot_integrate_them_says_so(data):
    with pytest.warns(mj.ConvergenceWarning, match="does not integrate it"):
        mj.fit(Groups(), data, "saem", iterations=(2, 3), particles=8, paths=4)


@dataclass(frozen=True)
class Regions(Model):
    @property
    def joint(self):
        return True

    def define(self, cells):
        tau = numpyro.sample("tau", dist.HalfNormal(1.0))
        levels = random_effect("level", dist.Normal(np.zeros(cells.n_populations), tau).to_event(1))
        offset = (levels[:, None] - 4.0 + 0.1 * np.arange(cells.n_ages)).ravel()
        dynamics = random_walk(numpyro.sample("drift", dist.Normal(0.0, 0.1)), 0.02, 0.0, 0.5)
        latent_path("kappa", dynamics, Poisson(cells.counts, offset, np.ones(offset.size)))


@pytest.mark.slow
def test_a_hundred_small_regions_with_one_path_give_back_their_spread():
    rng, dims = np.random.default_rng(0), ("population", "year", "age")
    levels, kappa = rng.normal(0, 0.15, 100), np.cumsum(rng.normal(-0.02, 0.02, 10))
    deaths = rng.poisson(80 * np.exp(levels[:, None, None] + kappa[:, None] - 4 + 0.1 * np.arange(3)))
    data = xr.Dataset(
        {"deaths": (dims, deaths * 1.0), "exposure": (dims, np.full(deaths.shape, 80.0))},
        {"population": [str(i) for i in range(100)], "year": 2000 + np.arange(10), "age": [70, 71, 72]},
    )
    fit = mj.fit(Regions(), data, "mle")
    # Each region has some 45 deaths, so its crude level has as much noise as signal.
    variance = 0.15**2 + 1 / deaths.sum((1, 2)).mean()
    error = variance / (0.15 * np.sqrt(2 * 100))
    assert abs(fit["posterior"]["tau"].item() - 0.15) < 3 * error
    assert fit["standard_errors"]["tau"].item() == pytest.approx(error, rel=0.25)
