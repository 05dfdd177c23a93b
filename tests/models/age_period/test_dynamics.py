import numpy as np
import pytest
import statsmodels.api as sm

from mortjax.bilinear.constraints import bridge
from mortjax.models import ARIMA, VAR, RandomWalk
from mortjax.models.age_period.period import Series
from mortjax.models.baselines.series import random_walk
from mortjax.models.baselines.tables import filled

OWN, CONTRAST = Series(3, False, "", "population"), Series(3, True, "", "population")
SEEN = np.ones((3, 60), bool)


@pytest.fixture
def kappa():
    rng = np.random.default_rng(0)
    return np.cumsum(rng.normal(-0.3, 1, (3, 60)) + rng.normal(size=60), axis=1)


def covariance(values):
    factor = (
        values.get("sigma_kappa", values.get("sigma_kappa_raw"))[:, None] * values["correlation_cholesky_raw"]
    )
    return factor @ factor.T


def test_random_walks_take_the_mean_and_covariance_of_the_steps(kappa):
    own, steps = RandomWalk().fit(OWN, kappa, SEEN), np.diff(kappa)
    np.testing.assert_allclose(own.values["drift"], steps.mean(1))
    np.testing.assert_allclose(covariance(own.values), np.cov(steps))
    np.testing.assert_allclose(own.covariance["drift"], np.cov(steps) / 59)
    assert RandomWalk("common").fit(OWN, kappa, SEEN).values["drift"] == pytest.approx(steps.mean())


def test_a_walk_seen_every_fifth_year_has_a_fifth_of_the_variance_of_its_steps(kappa):
    seen = (np.arange(60) % 5 == 0) & SEEN
    steps = np.diff(kappa[:, ::5])
    found = RandomWalk().fit(OWN, bridge(kappa, seen[0]), seen)
    np.testing.assert_allclose(covariance(found.values), np.cov(steps) / 5)
    np.testing.assert_allclose(found.covariance["drift"], np.cov(steps) / 5 / 55)
    # The baselines hold the last value through the empty years at the end.
    walk = random_walk(filled(kappa.T, seen.T), seen[0])
    np.testing.assert_allclose(walk.drift, steps.mean(1) / 5)
    np.testing.assert_allclose(walk.covariance, np.cov(steps) / 5)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_full_var_matches_statsmodels(kappa, intercept):
    found = VAR(intercept=intercept).fit(OWN, kappa, SEEN).values
    oracle = sm.tsa.VAR(kappa.T).fit(1, trend="c" if intercept else "n")
    np.testing.assert_allclose(found["transition"], oracle.coefs[0], atol=1e-10)
    np.testing.assert_allclose(covariance(found), oracle.sigma_u)
    np.testing.assert_allclose(found.get("drift", 0), oracle.intercept, atol=1e-10)


def test_a_diagonal_var_is_one_regression_for_each_effect(kappa):
    expected = (kappa[:, 1:] * kappa[:, :-1]).sum(1) / (kappa[:, :-1] ** 2).sum(1)
    np.testing.assert_allclose(VAR(diagonal=True).fit(OWN, kappa, SEEN).values["transition"], expected)


def test_a_singular_covariance_is_reproduced(kappa):
    centred = kappa - kappa.mean(0)
    expected = np.cov(np.diff(centred))
    np.testing.assert_allclose(covariance(RandomWalk().fit(OWN, centred, SEEN).values), expected, atol=1e-12)
    in_states = covariance(RandomWalk().fit(CONTRAST, centred, SEEN).values)
    np.testing.assert_allclose(CONTRAST.basis @ in_states @ CONTRAST.basis.T, expected, atol=1e-12)


def test_an_explosive_var_is_called_incoherent():
    assert VAR().cautions(OWN, {"transition": 0.99 * np.eye(3)[None]}) == []
    (message,) = VAR().cautions(OWN, {"transition": np.diag([0.5, 1.02, 0.1])[None]})
    assert "not coherent" in message
    assert "1.020" in message


@pytest.mark.parametrize(("differences", "drift"), [(1, True), (1, False), (0, True)])
def test_arima_reaches_the_exact_maximum_likelihood(kappa, differences, drift):
    found = ARIMA(differences, drift).fit(kappa[0]).values
    model = sm.tsa.ARIMA(np.diff(kappa[0], differences), order=(1, 0, 0), trend="c" if drift else "n")
    ours = [found["drift_gamma"]] if drift else []
    ours += [found["transition_gamma"], found["sigma_gamma"] ** 2]
    assert model.loglike(np.array(ours)) >= model.fit().llf - 1e-7
