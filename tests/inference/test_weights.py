"""Weights by year reach the likelihood, the time series and the start of the forecast."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

import mortjax as mj
from mortjax.models import VAR, LeeCarter, LexisStateSpace, SmoothTrend, StateSpaceLeeCarter
from mortjax.statespace.weights import filter_gains

CENTRAL = {"draws": 1, "parameter_uncertainty": False, "path_uncertainty": False}
pytestmark = pytest.mark.filterwarnings("ignore::mortjax.ModelWarning")


@pytest.fixture(scope="module")
def shocked(small):
    return small.assign(deaths=small["deaths"] * xr.where(small["year"] == 2019, 1.2, 1))


def central(fit, horizon=10, **options):
    return np.log(mj.forecast(fit, horizon, **CENTRAL, **options)["predictions"]["rate"][0, 0])


def test_every_form_of_weights_by_year_is_the_same(small):
    by_year = xr.where(small["year"] == 2019, 0.25, 1.0)
    forms = ({2019: 0.25}, {"2019": 0.25}, pd.Series({2019: 0.25}), by_year, by_year.values[:, None])
    for weights in forms:
        weight = mj.fit(LeeCarter(), small, weights=weights)["constant_data"]["weight"]
        np.testing.assert_array_equal(weight, by_year.broadcast_like(weight))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({2020: 0}, "names 2020, but .* 2000 to 2019"),
        ({2019: "none"}, "must be a number"),
        ({2019: -1}, "zero or more"),
    ],
)
def test_bad_weights_by_year_are_refused(small, weights, message):
    with pytest.raises(mj.DataError, match=message):
        mj.fit(LeeCarter(), small, weights=weights)


@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_leaving_out_the_last_years_is_forecasting_from_earlier(shocked, jump_off):
    skipped = mj.fit(LeeCarter(), shocked, weights={2018: 0, 2019: 0})
    shorter = mj.fit(LeeCarter(), shocked.sel(year=slice(2017)))
    expected = central(shorter, 12, jump_off=jump_off).sel(year=slice(2020, None))
    np.testing.assert_allclose(central(skipped, jump_off=jump_off), expected, atol=1e-6)


def test_years_left_out_still_widen_the_interval(shocked):
    n, h = 20_000, np.arange(3, 13)
    fit = mj.fit(LeeCarter(), shocked, weights={2018: 0, 2019: 0})
    steps = np.diff(fit["posterior"]["kappa"].values.ravel()[:-2])
    found = mj.forecast(fit, 10, n)["predictions"]["kappa"][0].var("draw")
    np.testing.assert_allclose(found, steps.var(ddof=1) * (h + h**2 / 17), rtol=4 * np.sqrt(2 / n))


def test_a_part_weight_is_weighted_least_squares_and_moves_the_start_by_that_share(shocked):
    fit = mj.fit(LeeCarter(), shocked, weights={2019: 0.25})
    at = fit["posterior"].isel(chain=0, draw=0)
    kappa = at["kappa"].values
    line = sm.WLS(np.diff(kappa), np.ones(19), [1.0] * 18 + [0.25]).fit()
    assert at["drift"].item() == pytest.approx(line.params[0])
    assert at["sigma_kappa"].item() ** 2 == pytest.approx(line.scale)
    assert fit["standard_errors"]["drift"].item() == pytest.approx(line.bse[0])
    start = 0.25 * kappa[-1] + 0.75 * (kappa[-2] + line.params[0])
    found = mj.forecast(fit, 10, **CENTRAL)["predictions"]["kappa"][0, 0]
    np.testing.assert_allclose(found, start + line.params[0] * np.arange(1, 11))


@pytest.mark.parametrize("seed", range(5))
def test_the_filter_has_the_moments_of_a_random_walk_seen_through_noise(seed):
    rng = np.random.default_rng(seed)
    years, seen = np.append(1.0, rng.uniform(0.05, 0.95, 6)), rng.standard_normal(6)
    mean = variance = 0.0
    for value, gain, spread in zip(seen, *(a[1:] for a in filter_gains(years)), strict=True):
        mean, variance = mean + gain * (value - mean), (1 - gain) ** 2 * variance + spread**2
    walk = np.minimum.outer(np.arange(1, 7), np.arange(1, 7))
    solved = np.linalg.solve(walk + np.diag(1 / years[1:] - 1), walk[-1])
    assert (mean, variance) == pytest.approx((solved @ seen, 6 - solved @ walk[-1]))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (LeeCarter(dynamics=VAR(intercept=True)), "two_stage"),
        pytest.param(LexisStateSpace(1), "two_stage", marks=pytest.mark.slow),
        pytest.param(LeeCarter(), "mle", marks=pytest.mark.slow),
        pytest.param(StateSpaceLeeCarter(), "mle", marks=pytest.mark.slow),
        pytest.param(SmoothTrend(heavy_tails=False), "mle", marks=pytest.mark.slow),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_part_weight_lies_between_none_and_all_under_any_engine(shocked, model, method):
    none, part, whole = (
        float(central(mj.fit(model, shocked, method, weights={2019: w}))[0].mean()) for w in (0, 0.25, 1)
    )
    assert whole > none + 0.01
    assert 0.02 < (part - none) / (whole - none) < 0.5


def test_a_quarter_of_2020_moves_italys_forecast_by_about_a_quarter(recent_dir):
    data = mj.read_hmd(recent_dir / "ITA", sex="male", ages=(50, 95), years=(1990, 2020))
    none, part, whole = (
        mj.life_expectancy(
            np.exp(central(mj.fit(LeeCarter(), data, weights={2020: w}), 30)), year=2050
        ).item()
        for w in (0, 0.25, 1)
    )
    assert none - whole > 2
    assert (none - part) / (none - whole) == pytest.approx(0.25, abs=0.05)
