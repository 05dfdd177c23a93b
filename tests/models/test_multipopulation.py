import numpy as np
import pytest
import scipy.linalg
import scipy.special

import mortjax as mj
from mortjax.models import CommonAgeEffect, LiLee

COUNTRIES = ("AUT", "BEL", "CZE", "DNK", "SWE", "CHE")


def six_countries(hmd_dir, last=2010):
    return mj.read_hmd([hmd_dir / code for code in COUNTRIES], sex="male", ages=(60, 89), years=(1961, last))


@pytest.fixture(scope="module")
def data():
    """Simulated, in the shape of the six countries so that the two share compiled code."""
    return mj.example_data(sex="male", ages=(60, 89), years=(1961, 2010), populations=6)


def point(fit):
    return fit["posterior"].isel(chain=0, draw=0)


@pytest.mark.parametrize(
    ("model", "loglik", "n_params", "bic"),
    [
        (LiLee(), -45833.746, 726, 98277.71),
        (LiLee("shared"), -47732.601, 532, 100309.05),
        (LiLee("shared", quasi_constraint=False), -46975.044, 580, 99230.98),
        (LiLee("same_as_trend"), -47814.226, 503, 100208.26),
        (CommonAgeEffect(), -45653.295, 776, 98372.05),
        (CommonAgeEffect(quasi_constraint=False), -45231.436, 824, 97965.38),
    ],
)
def test_fits_match_the_reference_and_meet_their_constraints(hmd_dir, model, loglik, n_params, bic):
    data = six_countries(hmd_dir)
    fit = mj.fit(model, data)
    found, at = mj.criteria(fit), point(fit)
    assert found["loglik"] == pytest.approx(loglik, abs=0.01)
    assert found["n_params"] == n_params
    assert found["bic"] == pytest.approx(bic, abs=0.03)

    log_rate = (
        at["alpha"] + at["beta"] * at["kappa"] + at.get("beta_specific", at["beta"]) * at["kappa_specific"]
    )
    pointwise = fit["log_likelihood"]["deaths"].values.reshape(data["deaths"].shape)
    mean = (data["exposure"] * np.exp(log_rate)).values
    deaths = data["deaths"].values
    np.testing.assert_allclose(
        pointwise, deaths * np.log(mean) - mean - scipy.special.gammaln(deaths + 1), atol=1e-8
    )
    assert float(at["beta"].sum()) == pytest.approx(1)
    for name in ("kappa", "kappa_specific"):
        np.testing.assert_allclose(at[name].sum("year"), 0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
@pytest.mark.parametrize("last", [2000, 2010])
def test_li_lee_reaches_one_maximum_from_every_seed(hmd_dir, last):
    data = six_countries(hmd_dir, last)
    assert np.ptp([mj.criteria(mj.fit(LiLee(), data, seed=seed))["loglik"] for seed in range(10)]) < 1e-3


@pytest.mark.parametrize(
    ("model", "loglik"),
    [(LiLee("same_as_trend"), -47814.226), (CommonAgeEffect(quasi_constraint=False), -45231.436)],
)
def test_the_papers_iteration_reaches_the_reference_where_no_constraint_binds(hmd_dir, model, loglik):
    fit = mj.fit(model, six_countries(hmd_dir), estimation="alternating")
    assert mj.criteria(fit)["loglik"] == pytest.approx(loglik, abs=0.01)


def test_the_papers_iteration_agrees_with_newtons_method_under_weights_and_in_a_bootstrap(data):
    model, how = LiLee("same_as_trend"), {"weights": 1.0 * (data["year"] != 1980)}
    fits = [mj.fit(model, data, estimation=name, **how) for name in ("alternating", "one_step")]
    for pair in (fits, [mj.bootstrap(fit, 2) for fit in fits]):
        np.testing.assert_allclose(*map(mj.fitted_rates, pair), rtol=1e-3)

    with pytest.warns(mj.ConvergenceWarning, match="after 2 passes. Raise max_passes="):
        mj.fit(model, data, estimation="alternating", max_passes=2)
    with pytest.raises(ValueError, match="is for estimation='alternating'"):
        mj.fit(model, data, max_passes=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
@pytest.mark.reproduction
def test_the_papers_model_0_is_a_lower_maximum_with_its_explanation_ratios(hmd_dir):
    """About one random start in six stops there. The others are still climbing after 1,000 passes."""
    fit = mj.fit(LiLee(), six_countries(hmd_dir), estimation="alternating", starts=40, max_passes=400)
    assert mj.criteria(fit)["loglik"] < -45833.746 - 100
    table_7 = {"R_C": [96, 95, 57, 5, 87, 95], "R_AC": [97, 97, 94, 89, 97, 97]}
    for name, printed in table_7.items():  # rounded, and from an earlier release of the data
        np.testing.assert_allclose(mj.explanation_ratios(fit)[name], printed, atol=2)


@pytest.mark.slow
def test_li_lee_reports_rival_maxima(hmd_dir):
    with pytest.warns(mj.ModelWarning, match="several maxima"):
        mj.fit(LiLee(), six_countries(hmd_dir, 2000))


@pytest.mark.slow
def test_li_lee_finds_a_maximum_on_the_far_side_of_the_ridge(hmd_dir):
    folders = [hmd_dir / code for code in ("SWE", "DNK", "NOR")]
    fit = mj.fit(LiLee(), mj.read_hmd(folders, sex="male", ages=(60, 89), years=(1961, 2011)))
    assert float(np.abs(point(fit)["kappa"]).max()) < 20


@pytest.mark.slow
def test_two_steps_take_the_trend_from_the_pooled_populations(data):
    fit = mj.fit(LiLee(), data, estimation="two_step")
    pooled = mj.fit(mj.models.LeeCarter(), data.sum("population"))
    for name in ("beta", "kappa"):
        np.testing.assert_allclose(point(fit)[name], point(pooled)[name], atol=1e-5)
    information = (data["deaths"].sum("population") * point(pooled)["kappa"] ** 2).sum("year")
    ratios = mj.bootstrap(fit, 5)["posterior"]["beta"].var("draw", ddof=1) * information
    assert float(ratios.mean()) == pytest.approx(1, abs=4 * np.sqrt(2 / (4 * 30)))  # four degrees at 30 ages


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::mortjax.DataWarning")
def test_ages_where_nobody_died_are_fitted_without_overflow(hmd_dir):
    codes = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
    data = mj.read_hmd([hmd_dir / code for code in codes], sex="female", years=(1973, 1992))
    expected = mj.fitted_rates(mj.fit(LiLee(), data, estimation="two_step"))[0, 0] * data["exposure"]
    observed = data["deaths"].where(data["exposure"] > 0).sum("year")
    expected, none = expected.sum("year", skipna=False).values, observed.values == 0
    # The likelihood equation of alpha has no solution where nobody died, so half a death is the cap there.
    np.testing.assert_allclose(expected[~none], observed.values[~none], rtol=1e-4, atol=0.01)
    assert expected[none].max() == pytest.approx(0.5)


def test_gaps_between_populations_level_off_under_a_stationary_var(hmd_dir):
    fit, draws = mj.fit(LiLee(), six_countries(hmd_dir)), 1000
    at = point(fit)
    sigma = at["sigma_kappa_specific"].values
    noise = at["correlation_specific"].values * np.outer(sigma, sigma)
    limit = scipy.linalg.solve_discrete_lyapunov(at["transition_specific"].values, noise)
    contrast = at["beta_specific"].sel(age=70).values * [1, 0, 0, -1, 0, 0]
    out = mj.forecast(fit, 200, draws, parameter_uncertainty=False)
    log_rate = np.log(out["predictions"]["rate"].sel(age=70))[0]
    variance = (log_rate[:, 0] - log_rate[:, 3]).var("draw")
    np.testing.assert_allclose(variance[[149, 199]], contrast @ limit @ contrast, rtol=4 * np.sqrt(2 / draws))


@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
@pytest.mark.parametrize("model", [LiLee("shared"), CommonAgeEffect()])
def test_sum_to_zero_effects_stay_so_on_every_path(data, model):
    kappa = mj.forecast(mj.fit(model, data), 200, 20)["predictions"]["kappa_specific"]
    assert float(kappa.std("draw").min()) > 0
    np.testing.assert_allclose(kappa.sum("population"), 0, atol=1e-10 * float(np.abs(kappa).max()))


@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
@pytest.mark.parametrize(
    "model", [LiLee("shared"), LiLee("shared", quasi_constraint=False), CommonAgeEffect()]
)
def test_shared_loadings_warn_of_a_population_that_ends_early(data, model):
    holed = data.copy(deep=True)
    holed["deaths"][2, -1] = np.nan
    with pytest.warns(mj.ModelWarning, match="lacks the first or the last year"):
        mj.fit(model, holed)


@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
def test_populations_with_different_years_are_aligned(data):
    holed = data.copy(deep=True)
    holed["deaths"][1, :10], holed["deaths"][2, -3:] = np.nan, np.nan
    fit = mj.fit(CommonAgeEffect(), holed)
    assert mj.criteria(fit)["n_obs"] == 9000 - 13 * 30
    change = np.log(mj.fitted_rates(fit) / mj.fitted_rates(mj.fit(CommonAgeEffect(), data)))
    # One year's shift would move the rates by about a fiftieth.
    assert float(np.abs(change[0, 0]).where(holed["deaths"].notnull()).mean()) < 0.003


@pytest.mark.slow
@pytest.mark.reproduction
def test_nuts_converges_for_the_common_age_effect(hmd_dir):
    assert mj.criteria(mj.fit(CommonAgeEffect(), six_countries(hmd_dir), "nuts"))["r_hat"] <= 1.01


def test_one_population_is_refused(data):
    with pytest.raises(mj.DataError, match="two or more populations"):
        mj.fit(LiLee(), data.isel(population=0))
