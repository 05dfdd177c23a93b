import jax
import numpy as np
import pytest
import xarray as xr

import mortjax as mj
from mortjax.inference.job import Job
from mortjax.inference.optimise import marginal, point
from mortjax.models import SmoothTrend
from mortjax.models.trend.basis import AgeBasis
from mortjax.results.groups import group
from mortjax.runtime.compile import recorded_calls


@pytest.mark.parametrize(
    ("ages", "widths"),
    [
        (range(91), [1] * 91),
        ([0, 1, *range(5, 90, 5)], [1, 4, *[5] * 16, np.inf]),
        ([60, 61], [1, 1]),
        ([0], [1]),
    ],
)
def test_a_basis_carries_straight_lines_and_sets_infants_apart(ages, widths):
    fine, coarse = (AgeBasis(tuple(ages), tuple(widths), spacing) for spacing in (7, 14))
    np.testing.assert_allclose(fine.matrix @ (2 + fine.knots), 2 + fine.ages)
    np.testing.assert_allclose(coarse.at_knots_of(fine) @ coarse.knots, fine.knots, atol=1e-9)
    if ages[0] == 0:
        assert np.flatnonzero(fine.matrix[:, 0]).tolist() == [0]


@pytest.mark.slow
def test_padding_changes_no_result_and_a_further_year_shares_the_optimiser(monkeypatch):
    # Without young ages two parameters have one curvature, and rounding must not choose their draws.
    small = mj.example_data(ages=(85, 94), years=(2000, 2013))
    model, years = SmoothTrend(cohort=True), small["year"].values
    shorter, longer = (small.isel(year=slice(count)) for count in (13, 14))
    weights = {int(years[4]): 0, int(years[12]): 0.5}
    shapes = []
    for data in (longer, shorter):
        with recorded_calls() as calls:
            padded = mj.fit(model, data, weights=weights)
        costly = [arrays for f, arrays, _ in calls if f.__name__ in ("search", "_linear_response")]
        shapes.append({str(jax.tree.map(np.shape, arrays)) for arrays in costly})
    assert shapes[0] == shapes[1] and len(shapes[0]) == 2
    monkeypatch.setattr(Job, "padded", property(lambda job: job))
    plain = mj.fit(model, shorter, weights=weights)
    for name in ("posterior", "uncertainty", "diagnostics"):
        xr.testing.assert_allclose(group(padded, name), group(plain, name), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_structured_curvature_and_draws_forecast_as_plain_differences_do(small, monkeypatch):
    quick = mj.fit(SmoothTrend(), small)
    monkeypatch.setattr(marginal, "Structured", int)  # which no model is
    monkeypatch.setattr(point, "Structured", int)
    plain = mj.fit(SmoothTrend(), small)
    np.testing.assert_allclose(mj.fitted_rates(quick), mj.fitted_rates(plain), rtol=1e-4)
    for name in ("alpha", "long_run_slope"):  # the parameters that move forecasts directly
        np.testing.assert_allclose(quick["standard_errors"][name], plain["standard_errors"][name], rtol=0.05)
    # Each forecast rests on 100 pairs of drawn parameters, so the ratio of two widths has an error of up to 10%.
    first, second = (
        np.log(mj.forecast(fit, 10, draws=4000)["predictions"]["rate"]).quantile(
            [0.1, 0.9], ["chain", "draw"]
        )
        for fit in (quick, plain)
    )
    np.testing.assert_allclose(first.diff("quantile"), second.diff("quantile"), rtol=0.2)


def ten_years_on(data):
    rates = mj.forecast(mj.fit(SmoothTrend(), data), 10, draws=4000)["predictions"]["rate"]
    return np.log(rates.isel(year=-1)).quantile([0.025, 0.5, 0.975], ["chain", "draw"]).values


def test_a_steady_fall_is_carried_on_and_a_bad_last_year_does_not_bend_it(small):
    truth = -4 + 0.1 * np.arange(8) - 0.02 * np.arange(30)[:, None]
    deaths = np.random.default_rng(0).poisson(small["exposure"] * np.exp(truth[:20])).astype(float)
    for excess in (1.0, 1.5):
        deaths[-1] *= excess
        lower, median, upper = ten_years_on(small.assign(deaths=small["deaths"].copy(data=deaths)))
        assert ((lower < truth[-1]) & (truth[-1] < upper)).all()
        assert np.abs(median - truth[-1]).max() < np.log(1.5) / 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("country", "years", "odd"), [("ESP", (1991, 2020), 2020), ("SWE", (1900, 1929), 1918)]
)
def test_a_pandemic_moves_the_forecast_by_a_small_part_of_its_interval(hmd_dir, country, years, odd):
    data = mj.read_hmd(hmd_dir / country, sex="male", ages=(0, 90), years=years)
    (_, kept, _), (lower, dropped, upper) = ten_years_on(data), ten_years_on(data.where(data["year"] != odd))
    assert np.mean(np.abs(kept - dropped) / (upper - lower)) < 0.1


@pytest.mark.slow
@pytest.mark.reproduction
def test_forecast_skill(hmd_dir):
    countries = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
    data = mj.read_hmd(
        [hmd_dir / c for c in countries], sex=["female", "male"], ages=(0, 90), years=(1960, 2019)
    )
    scores = mj.backtest(
        {"smooth": SmoothTrend(cohort=True)}, data, origins=[1989, 1999, 2009], window=30, horizon=10
    )
    assert 0.92 <= scores["coverage"].mean() <= 0.97
    assert scores["interval_score"].mean() <= 0.82
    assert scores["mae"].mean() <= 0.129


@pytest.mark.slow
def test_a_cohort_effect_is_recovered_and_leaves_the_trend_alone():
    data = mj.example_data(ages=(60, 89), years=(1990, 2019))
    born = data["year"] - data["age"]
    effect = 0.06 * np.exp(-(((born - 1932) / 3) ** 2))
    mean = data["exposure"] * np.exp(-10 + 0.09 * data["age"] - 0.02 * (data["year"] - 1990) + effect)
    deaths = mean.copy(data=np.random.default_rng(0).poisson(mean).astype(float))
    fit = mj.fit(SmoothTrend(cohort=True), data.assign(deaths=deaths))
    found, errors = fit["posterior"].isel(chain=0, draw=0), fit["standard_errors"]
    assert (abs(found["last_slope"] + 0.02) < 3 * np.minimum(errors["last_slope"], 0.005)).all()
    peak = (
        found["gamma"].sel(cohort=[1931, 1932, 1933]).mean() - found["gamma"].sel(cohort=[1924, 1940]).mean()
    )
    assert peak == pytest.approx(0.056, abs=0.015)


@pytest.mark.slow
def test_a_pandemic_of_two_years_fades_and_widens_the_next_years(small):
    truth = -4 + 0.1 * np.arange(8) - 0.02 * np.arange(30)[:, None]
    deaths = np.random.default_rng(0).poisson(small["exposure"] * np.exp(truth[:20])).astype(float)

    def gaps(deaths):
        fit = mj.fit(SmoothTrend(), small.assign(deaths=small["deaths"].copy(data=deaths)))
        rates = np.log(mj.forecast(fit, 10, draws=4000)["predictions"]["rate"]) - truth[20:]
        return rates.mean("age").quantile([0.025, 0.5, 0.975], ["chain", "draw"]).values

    calm = gaps(deaths)
    deaths[-2:] *= np.exp([[0.2], [0.15]])
    lower, median, upper = gaps(deaths)
    assert 0.15 / 3 < median[0] < 0.15 and abs(median[-1]) < 0.15 / 4
    assert upper[0] - lower[0] > 2 * (calm[2, 0] - calm[0, 0])
