import jax
import numpy as np
import pytest

from mortjax.statespace.dynamics import Dynamics
from mortjax.statespace.families import Counts, Gaussian
from mortjax.statespace.laplace import approximate, marginal_loglik
from mortjax.statespace.system import System
from tests.statespace.systems import direction, moved, ours, random_parts, slope_of_theirs, theirs

pytestmark = pytest.mark.newest

SHAPES = [(1, 1), (3, 3), (10, 2)]  # states, and how many get noise


@pytest.mark.parametrize(("states", "noisy"), SHAPES)
def test_likelihood_and_score_equal_statsmodels_with_missing_cells(states, noisy):
    _, y = random_parts(0, states, noisy)
    ours_at = jax.jit(
        jax.value_and_grad(lambda t, parts, change: marginal_loglik(ours(moved(parts, change, t), y)))
    )
    for seed in range(5):
        parts = random_parts(seed, states, noisy)[0]
        change = direction(parts, seed)
        value, slope = ours_at(0.0, parts, change)
        assert value == pytest.approx(theirs(parts, y).llf, abs=1e-8)
        assert slope == pytest.approx(slope_of_theirs(parts, y, change), rel=1e-6, abs=1e-5)


@pytest.mark.parametrize(("states", "noisy"), SHAPES)
def test_sampled_paths_have_the_smoothers_mean_and_covariance(states, noisy):
    parts, y = random_parts(1, states, noisy)
    expected, zero = theirs(parts, y), np.zeros((len(y), states))

    def draw(noise):
        return approximate(ours(parts, y)).draw(noise)[0]

    # A draw is linear in its noise, so its Jacobian is an exact square root of the covariance.
    mean, root = jax.jit(lambda noise: (draw(noise), jax.jacfwd(draw)(noise)))(zero)
    np.testing.assert_allclose(mean, expected.smoothed_state.T, atol=1e-9)
    np.testing.assert_allclose(
        np.einsum("tiab,tjab->ijt", root, root), expected.smoothed_state_cov, atol=1e-9
    )
    lag_one = np.einsum("tiab,tjab->ijt", root[1:], root[:-1])
    np.testing.assert_allclose(lag_one, expected.smoothed_state_autocov[..., :-1], atol=1e-9)


def test_several_series_are_independent():
    parts, y = random_parts(2, 2)
    other = random_parts(3, 2)[1]
    both = np.concatenate([y, other])
    counts = Counts.build(np.exp(both), np.ones_like(both), np.isfinite(both) * 1.0)
    dynamics = Dynamics(
        np.full((2, 2), 0.1), 1.5 * np.eye(2), parts["transition"], parts["intercept"], parts["noise"]
    )
    observation = Gaussian(counts, parts["offset"], parts["loadings"], parts["sigma"])
    value = jax.jit(lambda: marginal_loglik(System.build(dynamics, observation)))()
    assert value == pytest.approx(theirs(parts, y).llf + theirs(parts, other).llf, abs=1e-8)
