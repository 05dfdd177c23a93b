from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import mortjax as mj
from mortjax.inference.job import Job
from mortjax.inference.particle_likelihood import repeated
from mortjax.models import LexisStateSpace
from mortjax.runtime.compile import precision
from mortjax.statespace.regression import Moments

pytestmark = pytest.mark.filterwarnings("ignore:The dynamics are explosive")


@pytest.fixture(scope="module")
def swedes(hmd_dir):
    return mj.read_hmd(hmd_dir / "SWE", sex="male", ages=(0, 90), years=(1930, 1960))


def test_two_stage_is_epca_and_a_var_of_scores_with_unit_covariance(swedes):
    fit = mj.fit(LexisStateSpace(), swedes, "two_stage")
    assert mj.criteria(fit)["loglik"] == pytest.approx(-11820.739, abs=1e-3)
    found = fit["posterior"].isel(chain=0, draw=0)
    np.testing.assert_allclose(np.cov(found["kappa"]), np.eye(3), atol=1e-9)
    expected = VAR(found["kappa"].values.T).fit(1)
    np.testing.assert_allclose(found["transition"], expected.coefs[0], atol=1e-6)
    sigma = found["sigma_kappa"].values
    np.testing.assert_allclose(np.outer(sigma, sigma) * found["correlation"], expected.sigma_u_mle, atol=1e-7)


def test_likelihood_at_the_least_squares_var_and_its_monte_carlo_error(swedes):
    with precision():
        job = Job(LexisStateSpace(), LexisStateSpace().cells(swedes), swedes["year"].values)
        logliks = repeated(job, job.keys(40), job.start, 350, "laplace").loglik
    assert logliks.mean() == pytest.approx(-11998.10, abs=0.01)
    assert logliks.std() <= 0.02


@pytest.mark.slow
def test_saem_and_mle_reach_one_maximum(swedes):
    saem, mle = (mj.criteria(mj.fit(LexisStateSpace(), swedes, method)) for method in ("saem", "mle"))
    assert saem["loglik"] == pytest.approx(mle["loglik"], abs=0.5)
    assert min(saem["loglik"], mle["loglik"]) > -11998.10
    assert mle["r2_deviance"] == pytest.approx(
        (mle["loglik"] + 30839.900) / (30839.900 - 10292.865), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ModelWarning")
@pytest.mark.parametrize(
    ("country", "sex", "years"),
    [("SWE", "male", (1930, 1960)), ("SWE", "male", (1970, 2000)), ("USA", "female", (1950, 1980))],
)
@pytest.mark.parametrize("start", ["cold", "laplace"])
def test_saem_reaches_the_random_drifts_maximum_and_forecasts_the_next_year(
    hmd_dir, country, sex, years, start
):
    data = mj.read_hmd(hmd_dir / country, sex=sex, ages=(0, 90), years=(years[0], years[1] + 1))
    past, then = data.isel(year=slice(-1)), data.isel(year=-1).sel(age=80)
    model = LexisStateSpace(random_drift=True)
    saem, mle = mj.fit(model, past, "saem", start=start), mj.fit(model, past, "mle")
    assert mj.criteria(saem)["loglik"] == pytest.approx(mj.criteria(mle)["loglik"], abs=1)
    rate = mj.forecast(saem, 1)["predictions"]["rate"].sel(age=80)
    assert rate.median().item() == pytest.approx((then["deaths"] / then["exposure"]).item(), rel=0.15)


@dataclass(frozen=True)
class Idle(LexisStateSpace):
    def closed_form(self, cells, moments, values):
        return values


@pytest.mark.slow
def test_without_its_m_step_a_cold_saem_stays_below_the_maximum_and_says_so(swedes):
    with pytest.warns(mj.ConvergenceWarning, match="below its maximum"):
        idle = mj.fit(Idle(random_drift=True), swedes, "saem", start="cold")
    best = mj.fit(LexisStateSpace(random_drift=True), swedes, "mle")
    assert mj.criteria(idle)["loglik"] < mj.criteria(best)["loglik"] - 1


def test_the_closed_form_step_of_the_random_drift_is_least_squares():
    path = np.random.default_rng(0).standard_normal((60, 4)).cumsum(0)
    found = LexisStateSpace(2, random_drift=True).closed_form(
        mj.models.Cells(None, (), ()), Moments.of(path), {}
    )
    level = np.linalg.lstsq(np.c_[path[:-1, :2], np.ones(59)], path[1:, :2] - path[:-1, 2:])[0].T
    slope, squares = np.linalg.lstsq(path[:-1, 2:], path[1:, 2:])[:2]
    np.testing.assert_allclose(np.c_[found["transition"], found["drift"]], level)
    np.testing.assert_allclose(found["transition_slope"], slope.T)
    np.testing.assert_allclose(found["sigma_slope"], np.sqrt(squares / 59))


def test_a_singular_covariance_is_survived():
    path = np.random.default_rng(0).standard_normal((60, 4))
    path[:, 3] = 2 * path[:, 2]
    found = LexisStateSpace(2, random_drift=True).closed_form(
        mj.models.Cells(None, (), ()), Moments.of(path), {}
    )
    errors = path[1:, 2] - path[:-1, 2] * (path[1:, 2] @ path[:-1, 2]) / (path[:-1, 2] @ path[:-1, 2])
    np.testing.assert_allclose(
        found["sigma_slope"], np.sqrt(np.mean(errors**2)) * np.array([1, 2]), rtol=1e-6
    )
    np.testing.assert_allclose(path[:-1, 2:] @ found["transition_slope"][0], path[1:, 2] - errors, atol=1e-6)
    assert 0 < found["correlation_slope_cholesky_raw"][1, 1] < 1e-4


def test_two_stage_fits_the_drift_and_the_transition_given_the_other(small):
    walk, decay = (
        mj.fit(LexisStateSpace(1), small, "two_stage", fixed=fixed)["posterior"].squeeze()
        for fixed in ({"transition": 1.0}, {"drift": 0.0})
    )
    kappa = walk["kappa"].values
    assert float(walk["drift"]) == pytest.approx(np.diff(kappa).mean())
    assert float(decay["transition"]) == pytest.approx(kappa[1:] @ kappa[:-1] / (kappa[:-1] @ kappa[:-1]))


def test_two_stage_warns_if_no_years_are_adjacent(small):
    with pytest.warns(mj.ModelWarning, match="fitted to interpolated years"):
        mj.fit(LexisStateSpace(1), small, "two_stage", weights=dict.fromkeys(small["year"].values[1::2], 0))


def test_explosive_dynamics_are_warned_of(small):
    with pytest.warns(mj.ModelWarning, match="explosive: transition has an eigenvalue of modulus 1.500"):
        fit = mj.fit(LexisStateSpace(1), small, "two_stage", fixed={"transition": 1.5})
    with pytest.warns(mj.ForecastWarning, match="In 100.0% of the draws.* left the range"):
        mj.forecast(fit, 100, draws=10)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mortjax.ForecastWarning")
def test_a_maximum_on_the_boundary_forecasts_what_happened(hmd_dir):
    """Here M2's covariances are singular, so the curvature says nothing of how far their draws may go."""
    data = mj.read_hmd(hmd_dir / "SWE", sex="male", ages=(0, 90), years=(1970, 2010))
    # One fit's 200 draws of the parameters leave an error of 0.5% in these quantiles, so ten fits are pooled.
    fits = [mj.fit(LexisStateSpace(3, True), data.sel(year=slice(2000)), "mle", seed=i) for i in range(10)]
    rates = xr.concat(
        [mj.forecast(fit, 10, seed=i)["predictions"]["rate"] for i, fit in enumerate(fits)], "fit"
    )
    lower, upper = rates.sel(age=80, year=[2001, 2010]).quantile([0.025, 0.975], ("fit", "chain", "draw"))
    observed = (data["deaths"] / data["exposure"]).sel(age=80, year=[2001, 2010])
    chance = np.exp(2 / np.sqrt(data["deaths"].sel(age=80, year=[2001, 2010])))
    assert ((lower < observed * chance) & (observed / chance < upper) & (upper < 1.3 * lower)).all()


@pytest.mark.slow
def test_the_t_proposal_collapses_on_the_random_drift_and_says_so(swedes):
    with pytest.warns(mj.ConvergenceWarning, match="weights collapsed in 19.*proposal='laplace'"):
        mj.fit(LexisStateSpace(random_drift=True), swedes, proposal="t")


def test_a_year_with_no_deaths_is_warned_of_and_can_be_left_out(small):
    data, model = small.copy(deep=True), mj.models.LexisStateSpace(1)
    data["deaths"][0] = 0
    with pytest.warns(mj.DataWarning, match=r"no finite scores.*weights=\{2000: 0\}"):
        model.cells(data)
    left_out = mj.fitted_rates(mj.fit(model, data, "two_stage", weights={2000: 0}))
    shorter = mj.fitted_rates(mj.fit(model, small.isel(year=slice(1, None)), "two_stage"))
    np.testing.assert_allclose(left_out.isel(year=slice(1, None)), shorter, rtol=1e-5)
