import functools
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.signal
import scipy.stats
from scipy.special import gammaln, logsumexp

import mortjax as mj
from mortjax.evaluation.comparison.bridge import bridge_sampling
from mortjax.modelling.prior import normaliser
from mortjax.models import (
    APC,
    Dynamics,
    Gaussian,
    Poisson,
    StateSpaceLeeCarter,
    Volatility,
    latent_path,
    random_walk,
)
from mortjax.results.groups import build, groups, record
from mortjax.runtime.compile import precision, recorded_calls
from tests.exact import gaussian_evidence, poisson_evidences
from tests.toys import LOADINGS, NOISE, OFFSET, Walk, walk_data


def assert_near(found, exact):
    assert found["converged"]
    assert abs(found["log_evidence"] - exact) < 4 * found["se"] < 0.1


def assert_spread_matches(errors):
    """Errors in units of their standard errors have a chi-squared sum of squares."""
    low, high = scipy.stats.chi2.interval(0.999, len(errors))
    assert low < np.sum(np.square(errors)) < high


def test_the_bridge_integrates_a_skewed_density_and_knows_its_error():
    rng, size, shape, errors = np.random.default_rng(0), 20, 4.0, []

    def log_density(x):
        return (shape * x - np.exp(x)).sum(-1)

    for _ in range(60):
        draws = np.log(rng.gamma(shape, size=(2, 200, size))).repeat(2, axis=1)  # as a sticky chain would
        found = bridge_sampling(draws, log_density(draws), log_density, rng)
        errors.append((found.value - size * gammaln(shape)) / found.se)
    assert_spread_matches(errors)


def test_a_gaussian_model_has_the_evidence_of_its_deaths(walk_fit):
    assert_near(mj.marginal_likelihood(walk_fit), gaussian_evidence(walk_data()))


def test_populations_add_up():
    parts = [walk_data(seed=seed) for seed in (1, 2)]
    both = mj.from_arrays(
        np.stack([part["deaths"].T for part in parts]),
        np.stack([part["exposure"].T for part in parts]),
        ages=[60, 61, 62],
        years=range(1990, 2015),
        populations=["a", "b"],
    )
    assert_near(mj.marginal_likelihood(mj.fit(Walk(), both, "nuts")), sum(map(gaussian_evidence, parts)))


def test_what_has_no_evidence_is_refused(walk_fit, small):
    with pytest.raises(ValueError, match=r"by two_stage.*method='nuts'"):
        mj.marginal_likelihood(mj.fit(mj.models.LeeCarter(), small))
    changed = groups(walk_fit) | {"log_prior": groups(walk_fit)["log_prior"] + 1}
    with pytest.raises(ValueError, match="not what it was"):
        mj.marginal_likelihood(build(changed, record(walk_fit)))
    for prior in (dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal().mask(False)):
        model = Walk(priors={"drift": prior})
        with precision(), pytest.raises(ValueError, match="'drift' is improper"):
            normaliser(model, model.cells(walk_data()), np.random.default_rng(0))


def test_unconverged_chains_are_reported():
    with pytest.warns(mj.ConvergenceWarning):
        fit = mj.fit(Walk(), walk_data(), "nuts", chains=2, draws=25)
    with pytest.warns(mj.ConvergenceWarning, match="marginal likelihood is unreliable"):
        assert not mj.marginal_likelihood(fit)["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("order", ["3.0, 1.0", "1.0, 3.0"])
def test_priors_of_format_2_are_read_rightly_in_whatever_order_they_were_stored(order):
    fit = mj.load(Path(__file__).parents[2] / "runtime/released/priors.nc")
    text = record(fit)["priors_json"]
    assert "3.0, 1.0" in text
    fit = build(groups(fit), record(fit) | {"priors_json": text.replace("3.0, 1.0", order)})
    assert_near(mj.marginal_likelihood(fit), gaussian_evidence(walk_data(), drift_prior=(1.0, 3.0)))


@pytest.mark.slow
def test_a_users_priors_count_after_saving_and_improper_ones_are_refused(tmp_path):
    def reopened(prior):
        mj.save(mj.fit(Walk(priors={"drift": prior}), walk_data(), "nuts"), tmp_path / "fit.nc")
        return mj.load(tmp_path / "fit.nc")

    exact = gaussian_evidence(walk_data(), drift_prior=(1.0, 3.0))
    assert_near(mj.marginal_likelihood(reopened(dist.Normal(1.0, 3.0))), exact)
    with pytest.raises(ValueError, match="improper"):
        mj.marginal_likelihood(reopened(dist.ImproperUniform(dist.constraints.real, (), ())))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "gibbs"])
def test_a_linear_gaussian_model_with_a_pinned_age_has_its_closed_form(small, method):
    beta, t = np.linspace(0.2, 0.1, 8), np.arange(1, 21)
    model = StateSpaceLeeCarter(priors={"alpha": dist.Normal(-4.0, 2.0), "drift": dist.Normal(0.0, 0.5)})
    fit = mj.fit(model, small, method, fixed={"beta": beta, "sigma_obs": 0.04, "sigma_kappa": 0.15})
    y, free = np.log(small["deaths"] / small["exposure"]).values, np.arange(8) > 0
    covariance = np.kron(100 + 0.25 * np.outer(t, t) + 0.15**2 * np.minimum.outer(t, t), np.outer(beta, beta))
    covariance += np.kron(np.ones((20, 20)), np.diag(4.0 * free)) + 0.04**2 * np.eye(160)
    mean = np.tile(np.where(free, -4.0, y[:, 0].mean()), 20)
    exact = (
        scipy.stats.multivariate_normal.logpdf(y.ravel(), mean, covariance)
        - np.log(small["deaths"]).sum().item()
    )
    assert_near(mj.marginal_likelihood(fit), exact)


@pytest.mark.slow
def test_small_counts_agree_with_quadrature_and_spread_as_their_errors_say():
    data = walk_data(exposure=300.0)
    data["deaths"] = data["deaths"].round()
    exact = poisson_evidences(data)[-1]
    found = [mj.marginal_likelihood(mj.fit(Walk(True), data, "nuts", seed=seed), seed) for seed in range(20)]
    assert_near(found[0], exact)
    assert_spread_matches([(one["log_evidence"] - exact) / one["se"] for one in found])


@dataclass(frozen=True)
class Lagged(Walk):
    """``Walk`` with a second state that only remembers the first, and so has no noise of its own."""

    def define(self, cells):
        drift = numpyro.sample("drift", dist.Normal(0.0, 0.1))
        sigma = numpyro.sample("sigma_kappa", dist.LogNormal(np.log(0.1), 0.5))
        first, loadings = np.array([1.0, 0.0]), np.outer(LOADINGS, [1, 0])
        dynamics = Dynamics(
            np.zeros(2), 0.5 * np.eye(2), np.outer([1, 1], first), drift * first, sigma.reshape(1, 1)
        )
        latent_path("kappa", dynamics, Poisson(cells.counts, OFFSET, loadings))


@pytest.mark.slow
def test_a_state_without_noise_changes_nothing():
    data = walk_data(exposure=300.0)
    assert_near(mj.marginal_likelihood(mj.fit(Lagged(True), data, "nuts")), poisson_evidences(data)[-1])


@dataclass(frozen=True)
class Volatile(Walk):
    """``Walk`` whose steps have a log variance that is an AR(1)."""

    def define(self, cells):
        drift = numpyro.sample("drift", dist.Normal(0.0, 0.1))
        volatility = Volatility(0.0, lambda h: (0.8 * h, 0.6), "state")
        observation = Gaussian(cells.counts, OFFSET, LOADINGS, NOISE)
        latent_path("kappa", random_walk(drift, 0.1, initial_sigma=0.5), observation, volatility)


@pytest.mark.slow
def test_a_volatility_agrees_with_an_average_over_its_prior():
    data, t = walk_data(), np.arange(25)
    seen, heights = np.isfinite(data["deaths"].values.ravel()), []
    residual = (np.log(data["deaths"] / data["exposure"]).values - OFFSET).ravel()[seen]
    for h in scipy.signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).standard_normal((10_000, 24))):
        variance = 0.25 + np.append(0, 0.1**2 * np.exp(h)).cumsum()
        of_kappa = np.minimum.outer(variance, variance) + 0.1**2 * np.outer(t, t)
        covariance = (np.kron(of_kappa, np.outer(LOADINGS, LOADINGS)) + NOISE**2 * np.eye(75))[
            np.ix_(seen, seen)
        ]
        factor = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        heights.append(scipy.stats.multivariate_normal.logpdf(residual, 0 * residual, factor))
    exact = logsumexp(heights) - np.log(10_000) - np.log(data["deaths"]).sum().item()
    found = mj.marginal_likelihood(mj.fit(Volatile(), data, "nuts"))
    error = np.hypot(found["se"], scipy.stats.variation(np.exp(heights)) / 100)
    assert abs(found["log_evidence"] - exact) < 4 * error < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_a_fit_in_single_precision_has_the_same_evidence_and_every_function_traces_in_it():
    data = walk_data(exposure=300.0)
    fit = mj.fit(Walk(True), data, "nuts", precision="float32")
    with recorded_calls() as calls:
        assert_near(mj.marginal_likelihood(fit), poisson_evidences(data)[-1])
        mj.prior_predictive(Walk(True), data, 10)
    with precision("float32"):
        for function, (arrays, options) in {call[0]: call[1:] for call in calls}.items():
            shapes = jax.eval_shape(functools.partial(function, **options), *jax.device_get(arrays))
            assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(shapes))


@pytest.mark.slow
def test_a_constrained_cohort_prior_is_normalised(small):
    model, rng, count = APC(), np.random.default_rng(0), 200_000
    with precision():
        cells = model.cells(small.isel(year=slice(6), age=slice(4)))
        found = normaliser(model, cells, rng)
    # With a flat level, the mass on the constraints is the density at zero of the effects' linear trend.
    n = 9
    trend = np.arange(n) - (n - 1) / 2
    by_step = (trend / np.linalg.norm(trend))[:0:-1].cumsum()[::-1]
    drift, slope = rng.normal(0, 0.01, count), rng.uniform(-1, 1, count)
    variance = 0.003**2 / rng.gamma(1.0, size=count) / (1 - slope**2)
    lags = np.abs(np.subtract.outer(np.arange(n - 1), np.arange(n - 1)))
    variance *= np.polynomial.polynomial.polyval(
        slope, np.bincount(lags.ravel(), np.outer(by_step, by_step).ravel())
    )
    logs = scipy.stats.norm.logpdf(0, drift * by_step.sum(), np.sqrt(variance)) - np.log(n) / 2
    error = np.hypot(found.se, scipy.stats.variation(np.exp(logs)) / np.sqrt(count))
    assert abs(found.log_mass - (logsumexp(logs) - np.log(count))) < 4 * error < 0.15


@pytest.mark.slow
def test_a_constrained_prior_that_is_not_normal_is_refused(small):
    model = mj.models.LeeCarter(priors={"beta": dist.StudentT(3, 0.1, 0.1)})
    with precision(), pytest.raises(ValueError, match=r"'beta'.*Normal prior"):
        normaliser(model, model.cells(small), np.random.default_rng(0))


@dataclass(frozen=True)
class Truth:
    """Log rates from a state-space Lee-Carter model, written out here."""

    noise: np.ndarray
    volatility: float

    def data(self, rng, years=80):
        h = np.zeros(years)
        for year in range(1, years):
            h[year] = 0.9 * h[year - 1] + self.volatility * rng.standard_normal()
        kappa = np.cumsum(-0.07 + 0.15 * np.exp(h / 2) * rng.standard_normal(years))
        log_rates = np.linspace(-4.5, -3.5, 6) + np.outer(kappa - kappa.mean(), np.linspace(0.2, 0.12, 6))
        deaths = 1e5 * np.exp(log_rates + self.noise * rng.standard_normal((years, 6)))
        return mj.from_arrays(
            deaths.T, np.full((6, years), 1e5), ages=range(60, 66), years=range(1940, 1940 + years)
        )


TRUTHS = {
    "LC": Truth(np.full(6, 0.02), 0.0),
    "LC-H": Truth(np.geomspace(0.01, 0.05, 6), 0.0),
    "LCSV": Truth(np.full(6, 0.02), 0.8),
}
RIVALS = {
    "LC": StateSpaceLeeCarter(),
    "LC-H": StateSpaceLeeCarter(heteroscedastic=True),
    "LCSV": StateSpaceLeeCarter(volatility="period"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::mortjax.ConvergenceWarning"
)  # short chains, whose errors are checked below
@pytest.mark.parametrize("truth", TRUTHS)
def test_it_picks_the_model_behind_simulated_data(truth):
    data = TRUTHS[truth].data(np.random.default_rng(0))
    fits = {name: mj.fit(model, data, "nuts", chains=2, draws=1000) for name, model in RIVALS.items()}
    table = mj.compare(fits, "evidence")
    assert table.index[0] == truth
    assert -table["log_bayes_factor"].iloc[1] > 4 * np.linalg.norm(table["se"].iloc[:2])
