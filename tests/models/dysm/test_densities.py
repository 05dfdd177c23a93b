import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from mortjax.models.dysm import densities
from mortjax.models.dysm.mixture import Mixture
from mortjax.runtime.compile import precision

AGES = tuple(range(111))
USUAL = np.array([-2.8, 5.4, 46, 3.0, 91, 2.8, -3.2])
DEFAULT = Mixture("skew_normal", "point", True)


@pytest.fixture(autouse=True)
def _double():
    with precision():
        yield


def scipy_masses(distribution, top=110):
    survival = distribution.sf(np.arange(top) + 0.5)
    return np.concatenate([0 * survival[..., :1], -np.diff(survival), survival[..., -1:]], axis=-1)


def grid(*values):
    return np.array(list(itertools.product(*values)), float).T[..., None]


def test_erfc_keeps_its_relative_accuracy_in_the_tail():
    u = np.linspace(-6, 25, 2000)
    np.testing.assert_allclose(jax.jit(densities.erfc)(u), special.erfc(u), rtol=1e-10)


@pytest.mark.parametrize("top", [85, 110])
def test_skew_normal_masses_match_scipy(top):
    xi, omega, alpha = grid([70, 84.5, 91.3, 115], [10, 16, 30], [-20, -3.2, -0.1, 0, 2, 20])
    found = jax.jit(densities.skew_normal, static_argnums=3)(xi, np.log(omega), alpha, top)
    z = (np.arange(top) + 0.5 - xi) / omega
    survival = stats.norm.sf(z) + 2 * special.owens_t(z, alpha)
    np.testing.assert_allclose(found[:, 1:-1], -np.diff(survival), atol=1e-8, rtol=0)
    np.testing.assert_allclose(found[:, -1], survival[:, -1], atol=1e-8, rtol=0)


def test_masses_keep_their_relative_accuracy_where_differences_cancel():
    skewed, normal = stats.skewnorm(-8, 88, 16), stats.norm(50, 5)
    arrays = (np.array([88.0]), np.log([16.0]), np.array([-8.0]))
    for distribution, found in (
        (skewed, jax.jit(densities.skew_normal, static_argnums=3)(*arrays, 110)),
        (normal, jax.jit(densities.normal, static_argnums=2)(np.array([50.0]), np.log([5.0]), 110)),
    ):
        for age, end in ((1, 1.5), (105, 105.5), (110, 125)):
            expected = integrate.quad(distribution.pdf, age - 0.5, end, epsabs=0)[0]
            assert float(found[age]) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("top", [100, 110])
def test_beta_masses_match_scipy(top):
    a, b = grid([0.4, 1, 2.5, 12], [0.6, 3.3, 15])
    found = jax.jit(densities.beta, static_argnums=2)(np.log(a), np.log(b), top)
    np.testing.assert_allclose(found, scipy_masses(stats.beta(a, b, 75, 35), top), atol=1e-8, rtol=0)


def scipy_shares(states, half_normal=False, top=110):
    adult = special.expit(states[0])
    old = (1 - adult) * special.expit(states[1])
    masses = adult * scipy_masses(stats.norm(states[2], np.exp(states[3])), top)
    masses += old * scipy_masses(stats.skewnorm(states[6], states[4], np.exp(states[5])), top)
    infant = scipy_masses(stats.halfnorm(0, np.exp(states[7])), top) if half_normal else np.zeros(top + 1)
    infant[0] = 1 - infant.sum()
    masses += (1 - adult - old) * infant
    return masses / masses.sum()


def test_shares_and_their_gradients_match_scipy():
    states, mixture = np.append(USUAL, 0.3), Mixture("skew_normal", "half_normal", True)
    np.testing.assert_allclose(
        jax.jit(lambda s: mixture.shares(s, AGES))(states), scipy_shares(states, True), atol=1e-10
    )
    slopes = jax.jit(jax.jacrev(lambda s: mixture.shares(s, AGES)))(states)
    steps = 1e-5 * np.eye(8)
    expected = [(scipy_shares(states + h, True) - scipy_shares(states - h, True)) / 2e-5 for h in steps]
    np.testing.assert_allclose(slopes.T, expected, atol=1e-8)


def test_groups_and_a_last_age_sum_and_cut_the_single_ages():
    ages = (0, 1, *range(5, 100, 5))
    bounded = Mixture("skew_normal", "point", True, max_age=104)
    expected = np.add.reduceat(scipy_shares(USUAL)[:105], ages)
    np.testing.assert_allclose(
        jax.jit(lambda s: bounded.shares(s, ages))(USUAL), expected / expected.sum(), atol=1e-10
    )


def test_shares_sum_to_one_with_finite_gradients_far_in_the_tails():
    states = grid([-30, 0], [-5, 30], [-50, 50], [-2, 3], [20, 90, 300], [-1, 2.8, 6], [-20, 0, 20])[..., 0].T

    def log_likelihood(states):
        shares = DEFAULT.shares(states, AGES)
        return jnp.log(shares).sum(), shares

    gradient, shares = jax.jit(jax.grad(log_likelihood, has_aux=True))(states)
    assert np.isfinite(gradient).all()
    assert (shares > 0).all()
    np.testing.assert_allclose(shares.sum(-1), 1, atol=1e-12)


def test_summaries_are_the_components_moments():
    for mixture, states, old_age in (
        (DEFAULT, USUAL, stats.skewnorm(-3.2, 91, np.exp(2.8))),
        (Mixture("beta", "point", True), np.append(USUAL[:4], np.log([2, 5])), stats.beta(2, 5, 75, 35)),
    ):
        found = jax.jit(mixture.summaries)(states)
        np.testing.assert_allclose(
            [found["old_age_mean"], found["old_age_sd"]], [old_age.mean(), old_age.std()]
        )
        assert sum(float(found[f"{name}_weight"]) for name in mixture.components) == pytest.approx(1)
