"""Slips in a user's program that would quietly state another model, or one with no single maximum."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mortjax as mj
from mortjax.models import Dynamics, Gaussian, Model, Regimes, Volatility, latent_path, random_walk
from tests.toys import LOADINGS, NOISE, OFFSET, YEARS, walk_data

ZERO, EYE, COLUMNS = np.zeros(2), np.eye(2), np.column_stack([np.ones(3), LOADINGS])


@dataclass(frozen=True)
class TwoStates(Model):
    """``dynamics`` takes a parameter between zero and one."""

    dynamics: Any = lambda x: random_walk(ZERO, x)
    transposed: bool = False
    acts_on: str = ""
    on_log_rates = True

    def define(self, cells):
        dynamics = self.dynamics(numpyro.sample("x", dist.Uniform(0.0, 0.4)))
        observation = Gaussian(cells.counts, OFFSET, COLUMNS.T if self.transposed else COLUMNS, NOISE)
        volatility = Volatility(0.0, lambda h: (h, 0.1), self.acts_on) if self.acts_on else None
        latent_path("kappa", dynamics, observation, volatility)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (TwoStates(transposed=True), r"loadings have the shape \(2, 3\).*Transpose"),
        (TwoStates(lambda x: Dynamics(ZERO, EYE, x, ZERO, EYE)), "transition.*jnp.eye"),
        (TwoStates(lambda x: Dynamics(ZERO, EYE, x * jnp.ones(2), ZERO, EYE)), "transition.*jnp.diag"),
        (TwoStates(lambda x: Dynamics(ZERO, 1.0, EYE, ZERO, x * EYE)), "initial_scale"),
        (TwoStates(lambda x: Dynamics(ZERO, EYE, EYE, ZERO, x * jnp.ones(2))), "noise_scale.*jnp.diag"),
        (TwoStates(acts_on="states"), "acts_on"),
    ],
)
def test_a_shape_that_means_something_else_is_refused(model, named):
    with pytest.raises(ValueError, match=named):
        mj.fit(model, walk_data())


@pytest.mark.parametrize(
    ("dynamics", "named"),
    [
        (lambda x: Dynamics(ZERO, EYE, EYE, ZERO, EYE + x * (1 - EYE)), "not lower triangular"),
        (lambda x: Regimes([x, x], [random_walk(ZERO, 0.1)] * 2), "does not add up to one"),
    ],
)
def test_values_that_mean_something_else_are_warned_of(dynamics, named):
    with pytest.warns(mj.ModelWarning, match=named):
        mj.log_density(TwoStates(dynamics), walk_data())


def test_white_noise_and_a_known_start_may_be_written_as_zero():
    model = TwoStates(lambda x: Dynamics(ZERO, 0, 0.0, ZERO, jnp.tril(EYE + x)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", mj.ModelWarning)
        fit = mj.from_draws(model, walk_data(), {"x": [0.1], "kappa": np.zeros((1, YEARS, 2))})
    np.testing.assert_allclose(mj.fitted_rates(fit)[0, 0, 0], np.exp(OFFSET))


@dataclass(frozen=True)
class TwoLevels(Model):
    on_log_rates = True

    def define(self, cells):
        drift, first, second = (numpyro.sample(name, dist.Normal(0.0, 0.1)) for name in ("drift", "a", "b"))
        observation = Gaussian(cells.counts, OFFSET + first + second, LOADINGS, NOISE)
        latent_path("kappa", random_walk(drift, 0.1), observation)


@pytest.mark.slow
def test_mle_names_the_parameters_that_only_their_sum_determines():
    with pytest.warns(mj.ConvergenceWarning, match="does not determine 'a', 'b', and"):
        fit = mj.fit(TwoLevels(), walk_data(), "mle")
    assert not fit["diagnostics"]["converged"]
