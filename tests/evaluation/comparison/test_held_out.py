"""Leaving out a cell, a year or the future, against ratios of marginal likelihoods by quadrature."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from scipy.special import softmax

import mortjax as mj
from mortjax.evaluation.comparison.pareto import smooth_weights
from tests.exact import gaussian_evidence, poisson_evidences
from tests.toys import Walk, monte_carlo_error, walk_data

pytestmark = pytest.mark.newest

DATA = walk_data()
YEAR = DATA["year"].values[:, None]


def exact_scores(years, steps=1, data=DATA):
    return np.array(
        [
            gaussian_evidence(data, year + steps > YEAR) - gaussian_evidence(data, year > YEAR)
            for year in years
        ]
    )


def assert_within_error(table, exact):
    assert (np.abs(table["elpd"] - exact) < 4 * table["se"]).all()
    assert (table["se"] < 0.05).all()


def test_smoothed_weights_keep_their_scale_and_find_their_tail():
    ratios = -0.5 * np.log(np.random.default_rng(0).random(40_000))  # Pareto with k = 0.5
    smoothed, k = smooth_weights(ratios + 300)
    assert abs(k - 0.5) < 4 * 1.5 / np.sqrt(600)  # the error of a shape from a tail of 600
    body = ratios < np.quantile(ratios, 0.9)
    np.testing.assert_allclose(smoothed[body], ratios[body] + 300)
    assert smooth_weights(np.full(100, -np.inf))[1] == np.inf


@pytest.mark.parametrize("steps", [1, 3])
def test_each_year_has_its_predictive_density_from_one_fit(steps):
    table = mj.leave_future_out(Walk(), DATA, first=1998, steps=steps)
    # The year 2000 has no data.
    assert table.index.tolist() == [year for year in range(1998, 2016 - steps) if (year, steps) != (2000, 1)]
    assert_within_error(table, exact_scores(table.index, steps))
    assert table["refitted"].tolist() == [True] + [False] * (len(table) - 1)
    assert (table["pareto_k"] <= 0.7).all()


def test_it_refits_when_k_is_too_high():
    table = mj.leave_future_out(Walk(), DATA, first=2013, refit_above=-np.inf)
    assert table["refitted"].all()
    assert_within_error(table, exact_scores([2013, 2014]))


def test_years_that_cannot_be_predicted_are_refused():
    for options, message in (
        ({"first": 1991}, "from 1994 to 2014"),
        ({"first": 2014, "steps": 2}, "from 1994 to 2013"),
        ({"steps": 30}, "Widen years="),
        ({"method": "mle"}, "method must be one of"),
    ):
        with pytest.raises(ValueError, match=message):
            mj.leave_future_out(Walk(), DATA, **options)


def test_an_outlier_with_a_high_k_is_treated():
    data = DATA.copy(deep=True)
    data["deaths"].loc[2014, 60] *= np.exp(1.0)
    fit = mj.fit(Walk(), data, "nuts")
    table = mj.leave_one_out(fit)
    assert table.loc[(2014, 60), "untreated_k"] > 0.7 >= table["pareto_k"].max()
    assert ((table["treatment"] != "none") == (table["untreated_k"] > 0.7)).all()
    exact = gaussian_evidence(data) - gaussian_evidence(data, (YEAR != 2014) | (np.arange(3) > 0))
    assert table.loc[(2014, 60), "elpd"] == pytest.approx(
        exact, abs=4 / np.sqrt(2000)
    )  # weights that vary by 100%
    ranking = mj.compare({"a": fit, "b": fit})
    assert ranking.filter(regex="^elpd(_loo)?$").to_numpy() == pytest.approx(table["elpd"].sum(), rel=0.02)
    assert ranking["converged"].all()
    assert not ranking.filter(regex="^(warning|diag_elpd)$").fillna("").to_numpy().astype(bool).any()


@pytest.mark.slow
def test_compare_gives_weights_for_an_ensemble(walk_fit):
    fits = {"free": walk_fit, "rising": mj.fit(Walk(), DATA, "nuts", fixed={"drift": 0.1})}
    by_future, by_evidence = mj.compare(fits, "lfo", first=2005), mj.compare(fits, "evidence")
    assert by_future.index.tolist() == by_evidence.index.tolist() == ["free", "rising"]
    assert by_future.loc["free", "elpd"] == pytest.approx(exact_scores([2005], 10)[0], abs=0.1)
    exact = [gaussian_evidence(DATA), gaussian_evidence(DATA, drift_prior=(0.1, 0.0))]
    np.testing.assert_allclose(
        by_evidence["weight"], softmax(exact), rtol=4 * np.linalg.norm(by_evidence["se"])
    )
    for table in (by_future, by_evidence):
        out = mj.ensemble_forecast(fits, table["weight"], 3, draws=200)
        assert (out["predictions"]["model"] == "free").sum() == round(200 * table.loc["free", "weight"])
    with pytest.raises(ValueError, match="belong to criterion='lfo'"):
        mj.compare(fits, first=2005)


@pytest.mark.slow
def test_small_counts_agree_with_a_filter_on_a_grid():
    data = walk_data(exposure=300.0)
    data["deaths"] = data["deaths"].round()
    table = mj.leave_future_out(Walk(True), data, first=1995)
    assert_within_error(table, np.diff(poisson_evidences(data))[table.index - 1991])


@pytest.mark.slow
def test_lee_carter_agrees_with_an_average_over_a_fit_to_the_earlier_years(small):
    model, data = mj.models.LeeCarter(), small.assign(deaths=small["deaths"].round())
    table = mj.leave_future_out(model, data, first=2012)
    assert not table.loc[2019, "refitted"]
    past, now = mj.fit(model, data.sel(year=slice(2018)), "nuts")["posterior"], data.sel(year=2019)
    shocks = xr.DataArray(np.linspace(-6, 6, 121), dims="shock")
    kappa = past["kappa"].sel(year=2018) + past["drift"] + past["sigma_kappa"] * shocks
    means = (np.exp(past["alpha"] + past["beta"] * kappa) * now["exposure"]).transpose(
        "chain", "draw", "shock", "age"
    )
    density = scipy.stats.poisson.pmf(now["deaths"].values, means).prod(-1) @ (
        0.1 * scipy.stats.norm.pdf(shocks)
    )
    relative = xr.DataArray(density / density.mean(), dims=("chain", "draw"))
    error = np.hypot(monte_carlo_error(relative).item(), table.loc[2019, "se"])
    assert abs(table.loc[2019, "elpd"] - np.log(density.mean())) < 4 * error < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")  # the comparison allows for the errors
@pytest.mark.parametrize(
    "model", [mj.models.APC(), mj.models.LexisStateSpace(factors=1)], ids=["cohort", "loadings"]
)
def test_a_year_is_scored_without_a_look_at_later_ones(model, small):
    later = small.copy(deep=True)
    later["deaths"].loc[2019] *= np.linspace(0.5, 2, 8)
    one, other = (mj.leave_future_out(model, data, 2018, chains=2, draws=300) for data in (small, later))
    assert one.loc[2018, "elpd"] == pytest.approx(other.loc[2018, "elpd"], abs=1e-6)
    assert one.loc[2019, "elpd"] > other.loc[2019, "elpd"] + 10


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::mortjax.DataWarning", "ignore::mortjax.ConvergenceWarning"
)  # short chains
@pytest.mark.reproduction
def test_dysms_variants_are_ranked_with_every_high_k_treated(hmd_dir):
    data = mj.read_hmd(hmd_dir / "SWE", sex="male", years=(1990, 1999))
    fits = {"whole": mj.models.DYSM(), "no adults": mj.models.DYSM(adult=False)}
    fits = {name: mj.fit(model, data, chains=2, draws=500) for name, model in fits.items()}
    years = mj.leave_one_out(fits["whole"])
    assert (years["untreated_k"] > 0.7).mean() > 0.5
    assert years["pareto_k"].max() <= 0.7
    table = mj.compare(fits)
    assert table["weight"].to_dict() == pytest.approx({"whole": 1, "no adults": 0})
