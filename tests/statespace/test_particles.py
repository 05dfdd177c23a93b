import jax
import numpy as np
import pytest

from mortjax.statespace.dynamics import random_walk
from mortjax.statespace.families import Counts, Poisson
from mortjax.statespace.laplace import marginal_loglik
from mortjax.statespace.particles import particle_smoother
from mortjax.statespace.system import System, Volatility
from tests.statespace.systems import direction, moved, ours, random_parts, slope_of_theirs, theirs

RUNS = 200


def keys():
    return jax.random.split(jax.random.key(0), RUNS)


def close_to(samples, expected, floor=1e-9):
    """Whether every mean is within 4.5 standard errors."""
    error = np.std(samples, axis=0) / np.sqrt(len(samples))
    return (np.abs(np.mean(samples, axis=0) - expected) < 4.5 * error + floor).all()


@pytest.mark.parametrize("proposal", ["bootstrap", "t", "laplace"])
def test_likelihood_score_and_smoothed_paths_agree_with_kalman(proposal):
    parts, y = random_parts(0, 2)
    change, exact = direction(parts, 0), theirs(parts, y)

    def run(key):
        def filtered(t):
            latent, info = particle_smoother(key, ours(moved(parts, change, t), y), 1000, proposal, draws=4)
            return info.loglik, latent.path

        return jax.jvp(filtered, (0.0,), (1.0,))

    (logliks, paths), (slopes, _) = jax.jit(lambda: jax.lax.map(run, keys()))()
    assert close_to(np.exp(logliks - exact.llf), 1)
    assert close_to(slopes, slope_of_theirs(parts, y, change), floor=1e-6)  # the error of the difference
    assert close_to(paths.mean(1), exact.smoothed_state.T)
    squares = ((paths - exact.smoothed_state.T) ** 2).mean(1)
    assert close_to(squares, np.diagonal(exact.smoothed_state_cov))


@pytest.mark.slow
@pytest.mark.parametrize("acts_on", ["state", "observation"])
def test_a_volatility_filter_is_unbiased_for_the_mean_of_kalman_likelihoods(acts_on):
    parts, y = random_parts(1, 2, steps=5)
    volatility = Volatility(0.2, lambda h: (0.7 * h - 0.1, 0.6), acts_on)

    def brute_force(key):
        values = volatility.simulate(jax.random.normal(key, (4,)))
        return marginal_loglik(ours(parts, y, volatility).given(values))

    exact = np.exp(jax.jit(jax.vmap(brute_force))(jax.random.split(jax.random.key(1), 40_000)))
    filtered = jax.jit(
        jax.vmap(lambda key: particle_smoother(key, ours(parts, y, volatility), 100)[1].loglik)
    )
    estimates = np.exp(filtered(keys()))
    error = np.hypot(exact.std() / np.sqrt(len(exact)), estimates.std() / np.sqrt(RUNS))
    assert error < 0.02 * exact.mean()
    assert estimates.mean() == pytest.approx(exact.mean(), abs=4 * error, rel=0)


def test_weights_that_all_vanish_give_minus_infinity_and_no_nan():
    counts = Counts.build(np.ones((4, 1)), np.ones((4, 1)), np.ones((4, 1)))
    offset = np.array([[0.0], [0.0], [1e4], [0.0]])  # the third step's rate overflows

    def run():
        system = System.build(random_walk(0.0, 0.1), Poisson(counts, offset, np.ones(1)))
        return particle_smoother(jax.random.key(0), system, 20, "bootstrap")

    latent, info = jax.jit(run)()
    assert info.loglik == -np.inf
    assert (np.asarray(info.ess) == 0).tolist() == [False, False, True, False]
    assert np.isfinite(latent.path).all()
