import numpy as np
import pytest
from scipy import stats

import mortjax as mj

DATA = mj.example_data(ages=(60, 69), years=(2000, 2019), sex="male")
PAST, FUTURE = DATA.sel(year=slice(None, 2014)), DATA.sel(year=slice(2015, None))


@pytest.fixture(scope="module")
def fit():
    return mj.fit(mj.models.LeeCarter(), PAST)


def shares(data, rates, axis):
    deaths, exposure = data["deaths"].values, data["exposure"].values
    null = stats.poisson.logpmf(deaths, exposure * deaths.sum(0) / exposure.sum(0)).sum(axis)
    gap = stats.poisson.logpmf(deaths, deaths).sum(axis) - null
    chance = stats.poisson.pmf(deaths, exposure * rates)
    return [(logs.sum(axis) - null) / gap for logs in (np.log(chance.mean(0)), np.log(chance).mean(0))]


@pytest.mark.parametrize(("by", "axis"), [("age", 0), ("year", 1), (None, None)])
def test_deviance_shares_match_scipy(fit, by, axis):
    table = mj.validation_scores(fit, DATA, by=by, draws=200)
    forecast = mj.forecast(fit, 5, draws=200)["predictions"]["rate"]
    for sample, data, rates in (("in", PAST, mj.fitted_rates(fit)), ("out", FUTURE, forecast)):
        found = table.loc[table["sample"] == sample, ["r2_deviance", "r2_deviance_star"]]
        np.testing.assert_allclose(found.T.squeeze(), shares(data, rates.values[0], axis), rtol=1e-8)


def test_in_sample_totals(fit):
    (row,) = mj.validation_scores(fit, by=None, draws=4000).itertuples()
    assert row.r2_deviance == pytest.approx(mj.criteria(fit)["r2_deviance"])
    law = stats.poisson((mj.fitted_rates(fit)[0, 0] * PAST["exposure"]).values)
    # A median of n draws errs by 1.25 sd / sqrt(n), and by up to half a death in rounding.
    error = np.hypot(1.25 * law.std().mean() / np.sqrt(4000), 0.5) / np.sqrt(row.cells)
    assert row.mae == pytest.approx(abs(law.median() - PAST["deaths"].values).mean(), abs=4 * error)


def test_variance_split_adds_up_to_that_of_simulated_crude_rates(fit):
    split = mj.variance_split(fit, DATA, draws=4000)
    assert (split["poisson_share"].sel(year=PAST["year"]) > 1 - 1e-12).all()
    deaths = mj.forecast(fit, 5, draws=4000, seed=1, exposure=FUTURE["exposure"])["predictions"]["deaths"]
    crude = (deaths / FUTURE["exposure"]).var(("chain", "draw"))
    np.testing.assert_allclose(split["total"].sel(year=FUTURE["year"]), crude, rtol=4 * np.sqrt(2 * 2 / 4000))


def test_data_must_follow_the_fit(fit):
    for data in (PAST, DATA.sel(year=slice(2016, None)), DATA.sel(age=slice(61, None))):
        with pytest.raises(mj.DataError, match="from 2015 on"):
            mj.validation_scores(fit, data)


def test_data_of_the_other_sex_are_warned_of(fit):
    with pytest.warns(mj.DataWarning, match="The fit is male, but data= is female"):
        mj.validation_scores(fit, DATA.assign_coords(sex="female"), draws=200)
