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
from mortjax.models import (
    Dynamics,
    Gaussian,
    Model,
    Observation,
    Poisson,
    Regimes,
    Volatility,
    latent_path,
    random_walk,
)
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
class Named(Model):
    """A walk with the given names, and a trend from ``prepare`` if it ``has_trend``."""

    drift: str = "drift"
    reported: str = "level"
    has_trend: bool = False
    on_log_rates = True

    def prepare(self, cells, data):
        return {"trend": np.zeros((cells.n_years, 1))}

    def define(self, cells):
        offset = OFFSET + (cells.constants["trend"] if self.has_trend else 0)
        walk = random_walk(numpyro.sample(self.drift, dist.Normal(0.0, 0.1)), 0.1)
        kappa = latent_path("kappa", walk, Gaussian(cells.counts, offset, LOADINGS, NOISE))
        numpyro.deterministic(self.reported, kappa)


def central_forecast(model):
    fit = mj.from_draws(model, walk_data(), {"drift": [0.0], "kappa": np.zeros((1, YEARS, 1))})
    return mj.forecast(fit, 2, 1, path_uncertainty=False)["predictions"]


@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_a_site_named_rate_does_not_replace_the_forecast():
    np.testing.assert_allclose(central_forecast(Named(reported="rate"))["rate"][0, 0, -1], np.exp(OFFSET))


def test_a_constant_that_ends_with_the_data_is_explained():
    with pytest.raises((TypeError, ValueError), match="Arrays from prepare keep their length"):
        central_forecast(Named(has_trend=True))


@pytest.mark.parametrize("name", ["men/drift", "year"])
def test_a_name_that_cannot_be_stored_is_warned_of_before_the_fit(name):
    with pytest.warns(mj.ModelWarning, match=f"no place for a site named '{name}'"):
        mj.log_density(Named(drift=name), walk_data())


class Makeham(Poisson):
    def predictor(self, states, at=slice(None)):
        return jnp.logaddexp(super().predictor(states, at), -4.0)


class HeavyTailed(Gaussian):
    def cell_log_prob(self, eta, at=slice(None)):
        return dist.StudentT(3, eta, self.sigma).log_prob(self.counts.log_rate[at])


@dataclass(frozen=True)
class OwnMakeham(Observation):
    """``Makeham`` as the warning advises. Its ``site`` has the rates of ``log_prob`` times ``factor``."""

    counts: Any
    factor: float = 1.0

    @property
    def weight(self):
        return self.counts.weight

    def rate(self, path):
        return jnp.exp(OFFSET + path * LOADINGS) + np.exp(-4)

    def log_prob(self, states, at=slice(None)):
        mean = self.counts.exposure[at] * self.rate(states)
        return (self.weight[at] * (self.counts.events[at] * jnp.log(mean) - mean)).sum(-1)

    def site(self, path):
        return dist.Poisson(self.factor * self.counts.exposure * self.rate(path)), self.counts.events


@dataclass(frozen=True)
class Observed(Model):
    observation: Any

    def define(self, cells):
        drift = numpyro.sample("drift", dist.Normal(0.0, 0.1))
        latent_path("kappa", random_walk(drift, 0.1), self.observation(cells.counts))


@pytest.mark.parametrize(
    ("observation", "named"),
    [
        (lambda counts: Makeham(counts, OFFSET, LOADINGS), "Makeham inherits a short cut"),
        (lambda counts: HeavyTailed(counts, OFFSET, LOADINGS, NOISE), "HeavyTailed inherits a short cut"),
        (lambda counts: OwnMakeham(counts, 2.0), "not the log density of its site"),
        (lambda counts: Gaussian(counts, OFFSET, LOADINGS, NOISE), "on_log_rates = True"),
        (OwnMakeham, None),
    ],
)
def test_an_observation_at_odds_with_itself_or_the_data_is_warned_of(observation, named):
    data = walk_data()
    data["deaths"][0, 0] = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mj.log_density(Observed(observation), data)
    said = [str(one.message) for one in caught if one.category is mj.ModelWarning]
    assert any(named in text for text in said) if named else not said


@dataclass(frozen=True)
class TwoLevels(Model):
    on_log_rates = True

    def define(self, cells):
        drift, first, second = (numpyro.sample(name, dist.Normal(0.0, 0.1)) for name in ("drift", "a", "b"))
        observation = Gaussian(cells.counts, OFFSET + first + second, LOADINGS, NOISE)
        latent_path("kappa", random_walk(drift, 0.1), observation)


def test_a_misspelt_start_is_warned_of():
    @dataclass(frozen=True)
    class Misspelt(TwoLevels):
        def start(self, cells):
            return {"drfit": -0.02, "a": 0.0, "cohort": 0.0}

    with pytest.warns(mj.ModelWarning, match="'drfit', which is no sample site.*'drift'") as caught:
        mj.log_density(Misspelt(), walk_data())
    assert len(caught) == 1


@pytest.mark.slow
def test_mle_names_the_parameters_that_only_their_sum_determines():
    with pytest.warns(mj.ConvergenceWarning, match="does not determine 'a', 'b', and"):
        fit = mj.fit(TwoLevels(), walk_data(), "mle")
    assert not fit["diagnostics"]["converged"]
