"""The closed-form derivatives against differences of the values, with every kind of parameter moving."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from mortjax.statespace.families import Counts, NegativeBinomial
from mortjax.statespace.laplace import approximate, approximate_near, find_mode, marginal_loglik
from tests.statespace.systems import direction, moved, ours, random_parts


class Scored(NegativeBinomial):
    """Counts whose usual information is not their Hessian, as with Fisher scoring."""

    concave = False

    def expand(self, path, exact=False):
        expansion = super().expand(path)
        return expansion if exact else expansion._replace(information=1.2 * expansion.information)


def counted(family, parts, y):
    counts = Counts.build(np.round(5 * np.exp(y / 2)), np.full_like(y, 5.0), np.isfinite(y) * 1.0)
    observation = family(counts, parts["offset"] / 2, parts["loadings"] / 2, parts["sigma"] / 3)
    return replace(ours(parts, y), observation=observation)


def check_slope(function, states, noisy):
    parts, y = random_parts(0, states, noisy)
    at = jax.jit(jax.value_and_grad(lambda t, change: function(moved(parts, change, t), y)))
    for name, own in direction(parts, 1).items():
        change = {key: own if key == name else 0 * value for key, value in parts.items()}
        values = [float(at(1e-3 * k, change)[0]) for k in (-2, -1, 1, 2)]
        expected = np.dot(values, [1, -8, 8, -1]) / 12e-3
        assert at(0.0, change)[1] == pytest.approx(expected, rel=1e-4), name


@pytest.mark.parametrize(("family", "noisy"), [(NegativeBinomial, 2), (Scored, 3)])
def test_the_laplace_gradient_is_that_of_its_value(family, noisy):
    check_slope(lambda parts, y: marginal_loglik(counted(family, parts, y)), 3, noisy)


@pytest.mark.parametrize(("states", "noisy"), [(1, 1), (3, 2)])
def test_a_smoothed_draw_has_the_gradient_of_its_value(states, noisy):
    noise, weights = np.random.default_rng(2).standard_normal((2, 12, states))

    def summary(parts, y):
        smoother = approximate(ours(parts, y))
        path, innovations = smoother.draw(noise)
        return (weights * path).sum() + smoother.log_prior(innovations)

    check_slope(summary, states, noisy)


@pytest.mark.slow
def test_a_guess_leads_to_the_mode_however_far_off_it_is():
    system = counted(NegativeBinomial, *random_parts(0, 3))
    mode = jax.jit(lambda: find_mode(system))()
    spread = np.linalg.norm(approximate(system, mode).spread, axis=-1)
    mean_from = jax.jit(lambda guess: approximate_near(system, guess).draw()[0])
    for distance in (0.1, 1.0, 30.0):
        assert (np.abs(mean_from(mode + distance) - mode) < spread / 2).all()
