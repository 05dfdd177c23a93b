"""The optimiser and the integrator on functions whose answers are known."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from mortjax.inference.mcmc.rotation import rotate
from mortjax.inference.optimise.maximum import Maximiser, first_whitening
from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.search import Point
from mortjax.runtime.cancellation import Cancelled, run_until
from mortjax.runtime.compile import precision
from mortjax.runtime.parallel import batched_by
from mortjax.runtime.rows import map_rows


def valley(x, memory, near):
    """Minus Rosenbrock's function, which is not finite beyond 6."""

    def value(x):
        return -(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum() + 0 * jnp.sqrt(6 - x).sum()

    return Point(*jax.value_and_grad(value)(x), ())


@pytest.mark.parametrize("budget", [1000, 3])
def test_the_maximum_and_its_curvature_are_rosenbrocks(budget):
    for start in np.random.default_rng(0).uniform(-1.5, 1.9, (5, 3)):
        with precision():
            found = Maximiser(Objective(valley, (), {}, budget), 1e-10, rounds=6)(first_whitening(start, 3))
        axes = found.whitening.principal_axes()
        assert found.shortfall < 1e-10
        np.testing.assert_allclose(found.whitening.centre, 1, atol=1e-5)
        np.testing.assert_allclose(
            axes @ axes.T, np.linalg.inv(scipy.optimize.rosen_hess(np.ones(3))), rtol=0.1
        )


def test_a_batch_of_climbs_finds_rosenbrocks_maximum_and_marks_a_start_that_is_not_finite():
    def top(start):
        return Maximiser(Objective(valley, (), {}, 1000), 1e-10, rounds=6)(
            first_whitening(start, 3)
        ).whitening.centre

    starts = np.vstack([np.random.default_rng(0).uniform(-1.5, 1.9, (3, 3)), np.full(3, 7.0)])
    with precision(), batched_by("vmap"):
        found = map_rows(top, (starts,))
    np.testing.assert_allclose(found, [[1] * 3] * 3 + [[np.nan] * 3], atol=1e-5)


def test_an_ascent_that_meets_a_wall_keeps_what_it_gained():
    with precision():
        objective, whitening = Objective(valley, (), {}, 1000), first_whitening(np.array([2.4, 5.9, 5.9]), 3)
        whitening = whitening._replace(dense=np.diag([0, 0, 1e-3]))  # uphill all the way to the wall
        white = objective.ascend(whitening, 1e-8)[0]
    assert 5.99 < whitening(white)[2] <= 6


def test_a_cancelled_optimiser_gives_no_position():
    cancelled = threading.Event()

    def measure(_, whitening, __):
        cancelled.set()
        return whitening, np.False_

    maximise = Maximiser(Objective(valley, (), {}, 1000), 1e-8, 6, measure=measure)
    with precision(), pytest.raises(Cancelled):
        run_until(cancelled, maximise, first_whitening(np.zeros(3), 3))


@pytest.mark.parametrize("stiffness", [0.0, 1.0])
def test_a_rotation_is_reversible_and_keeps_volume(stiffness):
    evaluate = jax.value_and_grad(lambda x: -jnp.cosh(x).sum())

    def step(state):
        return jnp.stack(rotate(*state, evaluate(state[0])[1], 0.7, evaluate, stiffness)[:2])

    with precision():
        start, flip = np.random.default_rng(0).standard_normal((2, 3)), np.array([[1], [-1]])
        np.testing.assert_allclose(flip * step(flip * step(start)), start)
        assert np.linalg.det(jax.jacfwd(step)(start).reshape(6, 6)) == pytest.approx(1)


def test_a_rotation_is_exact_on_a_standard_normal():
    with precision():
        end = rotate(1.0, 0.0, -1.0, 1.2, lambda x: (-(x**2) / 2, -x))
    np.testing.assert_allclose(end[:2], [np.cos(1.2), -np.sin(1.2)])
