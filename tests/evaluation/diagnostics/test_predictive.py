"""Prior and posterior predictions, and ArviZ's own checks on them."""

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from matplotlib import pyplot

import mortjax as mj
from mortjax.evaluation.diagnostics.posterior_predictive import pit_values
from mortjax.models import DYSM, LeeCarter, LiLee
from mortjax.models.catalogue import CATALOGUE
from tests.toys import LOADINGS, NOISE, OFFSET, Walk, walk_data

pytestmark = [pytest.mark.filterwarnings("ignore:Estimated shape parameter"), pytest.mark.newest]
OLD_ARVIZ = az.__version__.startswith("0.")
SHORT = {"chains": 2, "draws": 100, "warmup": 100}


def loo_pit(checked):
    return np.asarray(az.loo_pit(checked, y="deaths") if OLD_ARVIZ else az.loo_pit(checked)["deaths"])


def run_arviz(checked):
    """Its predictive plot, LOO-PIT and power-scaling sensitivity, under the names that each version has."""
    if OLD_ARVIZ:
        az.plot_ppc(checked, num_pp_samples=5, mean=False)
        az.plot_loo_pit(checked, y="deaths", n_unif=5)
        sensitivity = [az.psens(checked, component=part) for part in ("prior", "likelihood")]
    else:
        az.plot_ppc_dist(checked, num_samples=5, backend="matplotlib")
        az.plot_loo_pit(checked, backend="matplotlib")
        sensitivity = [az.psense(checked, group=part) for part in ("prior", "likelihood")]
    pyplot.close("all")
    assert all(np.isfinite(one["drift"]).all() for one in sensitivity)
    values = loo_pit(checked)
    assert values.shape == checked["observed_data"]["deaths"].shape
    # Values in [0, 1] have a standard deviation of a half at most, however overdispersed the deaths are.
    assert values.mean() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(values.size))


def reopened(result, folder):
    mj.save(result, folder / "result.nc")
    return mj.load(folder / "result.nc")


def test_log_prior_is_each_parameters_density(walk_fit):
    posterior, found = walk_fit["posterior"], walk_fit["log_prior"]
    np.testing.assert_allclose(found["drift"], scipy.stats.norm.logpdf(posterior["drift"], 0, 0.1))
    np.testing.assert_allclose(
        found["sigma_kappa"], scipy.stats.lognorm.logpdf(posterior["sigma_kappa"], 0.5, 0, 0.1)
    )


def test_predicted_observed_and_scored_deaths_line_up(walk_fit, tmp_path):
    checked, data = reopened(mj.posterior_predictive(walk_fit), tmp_path), walk_data()
    observed, predicted = checked["observed_data"]["deaths"], checked["posterior_predictive"]["deaths"]
    assert observed.shape == (71,)  # four cells are missing
    np.testing.assert_array_equal(observed, data["deaths"].sel(year=observed["year"], age=observed["age"]))
    np.testing.assert_allclose(checked["log_likelihood"]["deaths"], walk_fit["log_likelihood"]["deaths"])
    kappa = walk_fit["posterior"]["kappa"].values[..., observed["year"] - 1990, 0]
    at = observed["age"].values - 60
    noise = (np.log(predicted.values / 1e4) - OFFSET[at] - LOADINGS[at] * kappa) / NOISE
    assert scipy.stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    run_arviz(checked)
    np.testing.assert_allclose(pit_values(checked), loo_pit(checked), atol=0.01)
    assert "posterior_predictive" not in walk_fit
    assert mj.criteria(checked).equals(mj.criteria(walk_fit))
    assert mj.check(checked).equals(mj.check(walk_fit))


def test_prior_predictions_have_the_priors_moments(tmp_path):
    prior = reopened(mj.prior_predictive(Walk(), walk_data(), 4000), tmp_path)
    deaths = prior["prior_predictive"]["deaths"]
    assert deaths.dims == ("chain", "draw", "year", "age")
    assert (deaths.isnull() == walk_data()["deaths"].isnull()).all()
    assert scipy.stats.kstest(prior["prior"]["drift"].values.ravel() / 0.1, "norm").pvalue > 1e-3
    squares = (np.log(deaths.sel(year=2014, age=60).values / 1e4) - OFFSET[0]) ** 2
    variance = 0.25 + (24 * 0.1) ** 2 + 24 * 0.1**2 * np.exp(0.5) + NOISE**2
    assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(4000)
    if OLD_ARVIZ:
        az.plot_ppc(prior, group="prior", num_pp_samples=5, mean=False)
    else:
        az.plot_ppc_dist(prior, group="prior_predictive", num_samples=5, backend="matplotlib")
    pyplot.close("all")
    with pytest.raises(ValueError, match="holds no fit"):
        mj.forecast(prior)


@pytest.mark.slow
def test_vague_priors_are_reported():
    with pytest.warns(mj.ModelWarning, match="overflows"):
        prior = mj.prior_predictive(Walk(True, priors={"drift": dist.Normal(0, 100)}), walk_data())
    assert not np.isinf(prior["prior_predictive"]["deaths"]).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mortjax.ModelWarning")
@pytest.mark.parametrize("name", CATALOGUE)
def test_default_priors_predict_possible_rates(name):
    model = CATALOGUE[name]
    ages = (0, 100) if name == "dysm" else (60, 89)
    data = mj.example_data(ages=ages, years=(1990, 2019), populations=3 if model.joint else None)
    rates = (mj.prior_predictive(model, data)["prior_predictive"]["deaths"] / data["exposure"]).sel(
        age=slice(60, 89)
    )
    assert np.isfinite(rates).all()
    assert ((rates > 1e-4) & (rates < 2)).mean() > 0.85
    assert 1 / 3 < rates.median() / (data["deaths"] / data["exposure"]).sel(age=slice(60, 89)).median() < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")  # short chains
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (LeeCarter(), {"ages": (70, 77), "populations": 2}),
        (LiLee(), {"ages": (70, 77), "populations": 2}),
        (DYSM(), {"ages": (0, 100)}),
    ],
    ids=["poisson", "multi-population", "dysm"],
)
def test_arviz_checks_each_kind_of_fit_before_and_after_saving(model, shape, tmp_path):
    fit = mj.fit(model, mj.example_data(years=(2012, 2019), **shape), "nuts", max_depth=5, **SHORT)
    checked = mj.posterior_predictive(fit)
    for result in (checked, reopened(checked, tmp_path), mj.posterior_predictive(reopened(fit, tmp_path))):
        run_arviz(result)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["multinomial", "dirichlet_multinomial"])
@pytest.mark.reproduction
def test_dysms_cells_add_up_to_its_years(family):
    fit = mj.fit(DYSM(family=family), mj.example_data(ages=(0, 95), years=(2012, 2019)), "mle")
    checked = mj.posterior_predictive(fit)
    by_year = checked["log_likelihood"]["deaths"].groupby("year").sum()
    np.testing.assert_allclose(by_year, fit["log_likelihood"]["deaths"], rtol=1e-9)
    ratio = checked["posterior_predictive"]["deaths"].sum() / checked["observed_data"]["deaths"].sum()
    assert abs(ratio - 1) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_loo_pit_on_real_and_simulated_deaths(hmd_dir, family):
    model, real = (
        LeeCarter(family=family),
        mj.read_hmd(hmd_dir / "USA", sex="male", ages=(60, 89), years=(1990, 2019)),
    )
    fit = mj.fit(model, real, "nuts")
    checked = mj.posterior_predictive(fit)
    tails = np.mean(np.abs(loo_pit(checked) - 0.5) > 0.45)
    assert tails > 0.5 if family == "poisson" else abs(tails - 0.1) < 4 * np.sqrt(0.09 / 900)
    again = real.assign(
        deaths=real["deaths"].copy(
            data=checked["posterior_predictive"]["deaths"].values[0, 0].reshape(30, 30)
        )
    )
    values = loo_pit(mj.posterior_predictive(mj.fit(model, again, "nuts"), seed=1))
    assert scipy.stats.kstest(values, "uniform").pvalue > 0.01
