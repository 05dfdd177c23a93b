"""The distributions and arguments that a researcher may give to ``Markov`` and ``Regimes``."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from mortjax.models import Markov, Regimes, random_walk

NORMAL = Markov(dist.Normal(0.0, 1.0), lambda x, t: dist.Normal(x, 0.1))


@pytest.mark.parametrize(
    ("dynamics", "named"),
    [
        (Markov(dist.Uniform(-1.0, 1.0), NORMAL.transition), "initial is bounded"),
        (Markov(NORMAL.initial, lambda x, t: dist.LogNormal(x, 0.1).to_event(1)), "transition is bounded"),
        (Regimes([0.5, 0.5], [NORMAL, NORMAL]), "linear and Gaussian"),
    ],
)
def test_dynamics_that_cannot_be_honoured_are_refused_by_name(dynamics, named):
    with pytest.raises(ValueError, match=named):
        jax.eval_shape(lambda: dynamics.law(3).count)


def test_regimes_take_a_list_of_parameters_as_their_probabilities():
    def first(leave):
        return Regimes([[1 - leave, leave], [0.6, 0.4]], [random_walk(0.0, 0.1, 0.0, 1.0)] * 2).law(2).first

    np.testing.assert_allclose(jax.jit(first)(0.15), [0.8, 0.2], rtol=1e-5)


def test_multivariate_steps_without_a_variance_get_a_stand_in():
    """At its centre, the curvature of the log density is ``(df + states) / (df scale^2)``."""
    steps = Markov(
        dist.Normal(np.zeros(2), 1.0), lambda x, t: dist.MultivariateStudentT(2.0, x, 0.1 * jnp.eye(2))
    )
    scale = jax.jit(lambda: steps.law(2).near(None).scale)()
    np.testing.assert_allclose(scale[1], 0.1 * np.sqrt(2 / 4) * np.eye(2), rtol=1e-3)
