"""Hyndman-Ullah, Oeppen and maximum entropy, against statsmodels, SciPy and their definitions."""

import warnings

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats
from statsmodels.regression.linear_model import yule_walker
from statsmodels.tsa import stattools

import mortjax as mj
from mortjax.models import Cells, HyndmanUllah, MaximumEntropy, Oeppen
from mortjax.models.baselines import series, tables
from mortjax.models.baselines.entropy import Lifespans, multipliers_of
from mortjax.models.baselines.splines import smoothed_log_rates


@pytest.fixture(scope="module")
def old():
    return mj.example_data(ages=(80, 91), years=(1995, 2019))


@pytest.mark.filterwarnings("ignore")  # statsmodels' table of p-values ends
@pytest.mark.parametrize("seed", range(3))
def test_a_score_gets_the_time_series_behind_it(seed):
    noise = np.random.default_rng(seed).normal(size=2000)
    steps = scipy.signal.lfilter([1], [1, -0.5], noise) - 0.5
    for one in (steps, steps.cumsum()):
        assert series.kpss(one) == pytest.approx(stattools.kpss(one, nlags=10)[0])
    found = series.choose_arima(steps.cumsum(), np.ones(2000))
    order = np.count_nonzero(found.coefficients) - 1
    own = yule_walker(steps[1:], order, "mle")[0]
    np.testing.assert_allclose(found.coefficients[: order + 1], -np.convolve([1, *-own], [1, -1])[1:])
    np.testing.assert_allclose(
        [found.coefficients[0], found.intercept, found.sigma], [1.5, -0.25, 1], atol=0.09
    )


def test_smoothed_curves_keep_the_deaths_and_do_not_fall_in_old_age(old):
    thin = old.assign(exposure=old["exposure"] / 100)
    thin["deaths"] = thin["deaths"].copy(
        data=np.random.default_rng(0).poisson(old["deaths"] / 100).astype(float)
    )
    thin["deaths"][:, -2:] *= 0.5
    curves = smoothed_log_rates(Cells.from_data(thin))
    assert np.diff(curves).min() >= 0
    np.testing.assert_allclose(
        (np.exp(curves) * thin["exposure"]).sum("age"), thin["deaths"].sum("age"), rtol=2e-3
    )


def test_a_distribution_of_deaths_is_a_life_tables_and_gives_the_rates_back():
    rates, widths = np.array([0.02, 0.001, 0.05, 0.3]), (1, 4, 5, np.inf)
    alive = np.exp(-np.cumsum([0, 0.02, 0.004, 0.25, 0.3]))
    shares = tables.log_distribution(rates, widths)
    np.testing.assert_allclose(np.exp(shares), -np.diff(alive, append=0))
    np.testing.assert_allclose(np.exp(tables.log_rates(shares + 3, widths)), rates, rtol=1e-5)


def test_oeppen_carries_on_a_composition_that_moves_in_a_straight_line(old):
    shares = scipy.special.softmax(np.outer(np.arange(28) - 20, np.linspace(-0.02, 0.02, 13)), axis=1)
    alive = shares[:, ::-1].cumsum(1)[:, ::-1]
    rates = np.log(alive[:, :-1] / alive[:, 1:])
    fit = mj.fit(Oeppen(), old.assign(deaths=old["exposure"] * rates[:25]))
    np.testing.assert_allclose(mj.fitted_rates(fit)[0, 0], rates[:25], rtol=1e-8)
    np.testing.assert_allclose(
        mj.forecast(fit, 3, draws=50)["predictions"]["rate"][0, 0], rates[25:], rtol=1e-5
    )


def test_oeppen_keeps_the_level_of_a_narrow_range_of_ages():
    """Rates fall by 2% a year, and their slope over age swings, which must not take the fall's place."""
    data, years, ages = mj.example_data(ages=(20, 39), years=(1990, 2019)), np.arange(30), np.arange(20) - 9.5
    level = -7 - 0.02 * years
    rates = np.exp(level[:, None] + 0.01 * np.outer(np.cos(2 * np.pi * years / 29), ages))
    fit = mj.fit(Oeppen(), data.assign(deaths=data["exposure"] * rates))
    np.testing.assert_allclose(np.log(mj.fitted_rates(fit)[0, 0]).mean("age"), level, atol=0.005)


def test_two_moments_give_a_normal_and_five_are_met():
    two, five = Lifespans((1.0,) * 120, 2), Lifespans((1.0,) * 120, 5)
    normal = scipy.special.softmax(-0.5 * ((two.ages - 0.2) / 0.15) ** 2)
    skewed = scipy.special.softmax(scipy.stats.gumbel_l.logpdf(two.ages, 0.4, 0.15))
    with jax.enable_x64(True):
        first, second = (
            scipy.special.softmax(one.log_shares(multipliers_of(one.moments(shares)[None], lifespans=one))[0])
            for one, shares in ((two, normal), (five, skewed))
        )
    np.testing.assert_allclose(first, normal, rtol=1e-4)
    np.testing.assert_allclose(five.moments(second), five.moments(skewed), rtol=1e-6)
    law = scipy.stats.rv_discrete(values=(range(120), skewed))
    np.testing.assert_allclose(five.moments(skewed)[2:4], np.add(law.stats(moments="sk"), [0, 3]))


@pytest.mark.slow
def test_moments_that_no_distribution_has_still_give_possible_rates():
    fit = mj.fit(MaximumEntropy(), mj.example_data(years=(2000, 2019)))
    fit["uncertainty"]["drift"][:, 3] = -0.1  # the kurtosis soon falls below one plus the squared skewness
    with pytest.warns(mj.ForecastWarning):
        rates = mj.forecast(fit, 30, draws=50)["predictions"]["rate"]

    assert rates.min() > 1e-12 and rates.max() < 30


def test_hyndman_ullah_warns_if_no_years_are_adjacent(old):
    with pytest.warns(mj.ModelWarning, match="fitted to interpolated years"):
        mj.fit(HyndmanUllah(), old, weights=dict.fromkeys(range(1996, 2019, 2), 0))


def test_refusals(old):
    with pytest.raises(mj.DataError, match="reach 65"):
        mj.fit(MaximumEntropy(), mj.example_data(ages=(20, 50)))
    with pytest.raises(ValueError, match="at most 8"):
        MaximumEntropy(9)
    with pytest.raises(ValueError, match="holds no parameter fixed"):
        mj.fit(Oeppen(), old, fixed={"drift": 0.0})


@pytest.mark.slow
@pytest.mark.reproduction
def test_hyndman_ullah_forecasts_as_well_as_in_r(hmd_dir):
    countries = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
    data = mj.read_hmd(
        [hmd_dir / c for c in countries], sex=["female", "male"], ages=(0, 90), years=(1960, 2019)
    )
    scores = mj.backtest({"hu": HyndmanUllah()}, data, origins=[1989, 1999, 2009], window=30, horizon=10)
    assert scores["mae"].mean() == pytest.approx(0.150, rel=0.05)
    assert scores["interval_score"].mean() < 1.05 * 1.347


@pytest.mark.slow
def test_maximum_entropy_at_pension_ages_warns_and_its_advice_cures_it(hmd_dir):
    data = mj.read_hmd(hmd_dir / "SWE", sex="male", ages=(40, 89), years=(1985, 2014))
    with pytest.warns(mj.ModelWarning, match="Fit from age 40"):
        mj.fit(MaximumEntropy(), data.sel(age=slice(60, None)))
    with warnings.catch_warnings(action="error", category=mj.ModelWarning):
        out = mj.forecast(mj.fit(MaximumEntropy(), data), 5, draws=200)
    came_true = mj.read_hmd(hmd_dir / "SWE", sex="male", ages=(40, 89), years=(2019, 2019))
    low, high = mj.life_expectancy(out, 65, year=2019).quantile([0.025, 0.975])
    assert low < mj.life_expectancy(came_true, 65).item() < high < low + 3
