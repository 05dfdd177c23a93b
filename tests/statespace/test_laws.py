"""Dynamics that are not Gaussian, against a grid and against enumeration."""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats

import mortjax as mj
from mortjax.models import Markov, Model, Poisson, Regimes, latent_path, random_walk
from tests.toys import LOADINGS, OFFSET, monte_carlo_error

pytestmark = pytest.mark.slow
ROWS, JUMPS, SCALES = np.array([[0.85, 0.15], [0.6, 0.4]]), np.array([0.0, 0.2]), np.array([1.0, 3.0])


@dataclass(frozen=True)
class Heavy(Model):
    def define(self, cells):
        drift = numpyro.sample("drift", dist.Normal(0.0, 0.1))
        sigma = numpyro.sample("sigma", dist.LogNormal(np.log(0.03), 0.5))
        dynamics = Markov(dist.Normal(jnp.zeros(1), 0.5), lambda x, t: dist.StudentT(3.0, x + drift, sigma))
        latent_path("kappa", dynamics, Poisson(cells.counts, OFFSET, LOADINGS))


@dataclass(frozen=True)
class Switching(Model):
    def define(self, cells):
        drift = numpyro.sample("drift", dist.Normal(0.0, 0.1))
        sigma = numpyro.sample("sigma", dist.LogNormal(np.log(0.03), 0.5))
        both = [
            random_walk(drift + jump, sigma * scale, 0.0, 0.5)
            for jump, scale in zip(JUMPS, SCALES, strict=True)
        ]
        latent_path("kappa", Regimes(ROWS, both), Poisson(cells.counts, OFFSET, LOADINGS))


def counts(years, exposure):
    """A walk with a war in its fourth year."""
    rng = np.random.default_rng(0)
    kappa = np.cumsum(rng.normal(-0.02, 0.03, years)) + 0.4 * (np.arange(years) == 3)
    deaths = rng.poisson(exposure * np.exp(OFFSET + np.outer(kappa, LOADINGS)))
    return mj.from_arrays(
        deaths.T, np.full((3, years), exposure), ages=[60, 61, 62], years=range(2000, 2000 + years)
    )


def on_a_grid(data, step):
    """The log-likelihood, where ``step(year, change)`` is the density of that year's change in the state."""
    grid, width = np.linspace(-1.6, 1.0, 1301, retstep=True)
    mass, total = scipy.stats.norm.pdf(grid, 0, 0.5) * width, 0.0
    for year, (deaths, exposure) in enumerate(
        zip(data["deaths"].values, data["exposure"].values, strict=True)
    ):
        if year:
            mass = np.convolve(mass, step(year, width * np.arange(-1300, 1301)) * width, "valid")
        fit = scipy.stats.poisson.logpmf(deaths, exposure * np.exp(OFFSET + np.outer(grid, LOADINGS))).sum(1)
        mass = mass * np.exp(fit - fit.max())
        total, mass = total + fit.max() + np.log(mass.sum()), mass / mass.sum()
    return total


def heavy_loglik(data, drift, sigma):
    return on_a_grid(data, lambda _, change: scipy.stats.t.pdf(change, 3, drift, sigma))


def estimates(model, data, particles):
    density = mj.log_density(model, data, particles=particles)
    with jax.enable_x64():
        one = jax.jit(jax.vmap(lambda key: density.log_likelihood({"drift": -0.02, "sigma": 0.03}, key)))
        return np.asarray(one(jax.random.split(jax.random.key(0), 100)))


def assert_unbiased(logliks, exact):
    ratios = np.exp(logliks - exact)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) + 1e-6  # the grid's own error
    assert logliks.std() < 0.5


@pytest.mark.parametrize("exposure", [1e6, 3e3])
def test_student_t_steps_have_the_likelihood_of_a_grid(exposure):
    data = counts(20, exposure)
    assert_unbiased(estimates(Heavy(), data, 1000), heavy_loglik(data, -0.02, 0.03))


@pytest.mark.parametrize("exposure", [1e4, 1e6])
def test_regimes_have_the_likelihood_of_every_sequence_summed(exposure):
    data, terms = counts(6, exposure), []
    for z in itertools.product((0, 1), repeat=6):
        prior = np.log([0.8, 0.2][z[0]]) + np.log(ROWS[z[:-1], z[1:]]).sum()
        step = lambda t, change, z=z: scipy.stats.norm.pdf(change, -0.02 + JUMPS[z[t]], 0.03 * SCALES[z[t]])  # noqa: E731
        terms.append(prior + on_a_grid(data, step))
    assert_unbiased(estimates(Switching(), data, 200), scipy.special.logsumexp(terms))


@pytest.mark.reproduction
def test_the_four_engines_agree_with_the_grid_on_student_t_steps():
    data = counts(20, 1e5)
    drifts, logs = np.linspace(-0.06, 0.02, 17), np.linspace(np.log(0.008), np.log(0.1), 15)
    surface = np.array([[heavy_loglik(data, drift, np.exp(log)) for log in logs] for drift in drifts])
    for method, options in (("mle", {}), ("saem", {}), ("saem", {"start": "cold"})):
        at = mj.fit(Heavy(), data, method, **options)["posterior"]
        assert heavy_loglik(data, at["drift"].item(), at["sigma"].item()) > surface.max() - 0.1
    weight = np.exp(
        surface - surface.max() - 0.5 * (drifts[:, None] / 0.1) ** 2 - 2 * (logs - np.log(0.03)) ** 2
    )
    weight /= weight.sum()
    for method in ("nuts", "pmmh"):
        fit = mj.fit(Heavy(), data, method, chains=2)
        for name, exact in (("drift", weight.sum(1) @ drifts), ("sigma", weight.sum(0) @ np.exp(logs))):
            draws = fit["posterior"][name]
            assert abs(draws.mean() - exact) < 4 * monte_carlo_error(draws)
    ahead = (
        mj.forecast(fit, 1, 2000)["predictions"]["kappa"].values.ravel()
        - fit["posterior"]["kappa"][..., -1, 0].mean().item()
    )
    assert abs(np.median(ahead) - weight.sum(1) @ drifts) < 4 * 1.25 * ahead.std() / np.sqrt(2000)


@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_regimes_are_found_saved_and_forecast_and_nuts_is_refused(tmp_path):
    data = counts(12, 1e5)
    mj.save(mj.fit(Switching(), data, "mle"), tmp_path / "fit.nc")
    fit = mj.load(tmp_path / "fit.nc")
    second = fit["posterior"]["regime"].isel(regime_number=1).values.ravel()
    assert second[3] > 0.9 and second[6:].max() < 0.5
    ahead = mj.forecast(fit, 20, 2000)["predictions"]["regime"].values[0, :, -1, 1]
    assert abs(ahead.mean() - 0.2) < 4 * np.sqrt(0.2 * 0.8 / 1000)  # the stationary share, over 1,000 pairs
    with pytest.raises(ValueError, match="discrete"):
        mj.fit(Switching(), data, "nuts")
