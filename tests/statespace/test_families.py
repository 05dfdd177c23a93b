import jax
import numpy as np
import pytest
import scipy.stats

from mortjax.statespace.dynamics import random_walk
from mortjax.statespace.families import Binomial, Counts, Gaussian, NegativeBinomial, Poisson
from mortjax.statespace.laplace import marginal_loglik
from mortjax.statespace.particles import particle_smoother
from mortjax.statespace.system import System

DEATHS = np.array([[0.0, 4.0, 30.0], [2.0, 1e6, 18.0]])
EXPOSURE = np.array([[50.0, 98.0, 985.0], [99.0, 2e7, 491.0]])
OFFSET, LOADINGS, PATH = np.array([-4.0, -3.0, -3.5]), np.array([1.0, 0.001, 0.5]), np.array([[0.3], [-0.2]])
ETA = OFFSET + PATH * LOADINGS
MEAN = EXPOSURE * np.exp(ETA)


def family(kind, *extra, deaths=DEATHS):
    return kind(Counts.build(deaths, EXPOSURE, np.ones((2, 3))), OFFSET, LOADINGS, *extra)


@pytest.mark.parametrize(
    ("kind", "extra", "expected"),
    [
        (Poisson, (), scipy.stats.poisson.logpmf(DEATHS, MEAN)),
        (NegativeBinomial, (0.5,), scipy.stats.nbinom.logpmf(DEATHS, 4, 4 / (4 + MEAN))),
        (NegativeBinomial, (1e-9,), scipy.stats.poisson.logpmf(DEATHS, MEAN)),
        (Binomial, (), scipy.stats.binom.logpmf(DEATHS, EXPOSURE + DEATHS / 2, scipy.special.expit(ETA))),
    ],
)
def test_count_densities_equal_scipys(kind, extra, expected):
    np.testing.assert_allclose(jax.jit(lambda: family(kind, *extra).pointwise(PATH))(), expected, atol=1e-7)


def test_a_gaussian_model_is_scored_on_the_scale_of_deaths():
    found = jax.jit(lambda: family(Gaussian, 0.3, deaths=DEATHS + 1).pointwise(PATH))()
    np.testing.assert_allclose(found, scipy.stats.lognorm.logpdf(DEATHS + 1, 0.3, scale=MEAN))


def test_float32_does_not_cancel_at_a_million_deaths():
    with jax.enable_x64(False):
        found = jax.jit(lambda: family(Poisson).pointwise(PATH))()
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, scipy.stats.poisson.logpmf(DEATHS, MEAN), atol=2e-3)


@pytest.mark.parametrize(
    ("kind", "spread", "variance"),
    [(Poisson, 0.0, 100.0), (NegativeBinomial, 0.2, 500.0), (Binomial, 0.0, 100 * (1 - 100 / 1050))],
)
def test_drawn_deaths_have_the_familys_moments(kind, spread, variance):
    n = 40_000
    deaths = kind.draw(np.random.default_rng(0), np.full(n, 0.1), np.array(1000.0), np.array(spread))
    assert deaths.mean() == pytest.approx(100, abs=4 * np.sqrt(variance / n))
    assert deaths.var() == pytest.approx(variance, rel=4 * np.sqrt(2.3 / n))


def count_system(sigma):
    return System.build(random_walk(-0.1, sigma), family(Poisson, deaths=np.minimum(DEATHS, 996_000)))


def by_quadrature(sigma):
    x = np.linspace(-4, 4, 1601)
    rates = EXPOSURE[:, None] * np.exp(OFFSET + x[:, None] * LOADINGS)
    first, second = scipy.stats.poisson.pmf(np.minimum(DEATHS, 996_000)[:, None], rates).prod(-1)
    step = scipy.stats.norm.pdf(x, x[:, None] - 0.1, sigma)
    return np.log((scipy.stats.norm.pdf(x) * first) @ step @ second * (x[1] - x[0]) ** 2)


def test_laplace_is_close_to_quadrature_and_has_its_own_exact_gradient():
    laplace = jax.jit(jax.value_and_grad(lambda sigma: marginal_loglik(count_system(sigma))))
    value, slope = laplace(0.4)
    assert value == pytest.approx(by_quadrature(0.4), abs=0.01)  # the error is of the order of 1 / deaths
    # A million deaths leave rounding errors of 1e-10, so the difference takes long steps, to fourth order.
    values = [float(laplace(0.4 + 0.002 * k)[0]) for k in (-2, -1, 1, 2)]
    assert slope == pytest.approx(np.dot(values, [1, -8, 8, -1]) / (12 * 0.002), rel=1e-6)


@pytest.mark.slow
def test_particles_remove_laplaces_error():
    keys = jax.random.split(jax.random.key(0), 200)
    logliks = jax.jit(jax.vmap(lambda key: particle_smoother(key, count_system(0.4), 200)[1].loglik))(keys)
    ratios = np.exp(logliks - by_quadrature(0.4))
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(keys)))
