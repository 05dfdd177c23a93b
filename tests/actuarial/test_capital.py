import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mortjax as mj

CENTRAL = {"draws": 1, "parameter_uncertainty": False, "path_uncertainty": False}


def pension(rates):
    return mj.annuity(rates, 70, 0.02)


def refitted(model, data, deaths):
    """The value after a whole new fit to the data and one more year of each of ``deaths``."""
    values = []
    for new in deaths:
        year = data.isel(year=[-1]).assign_coords(year=[2020])
        fit = mj.fit(model, xr.concat([data, year.assign(deaths=year["deaths"].copy(data=[new]))], "year"))
        later = mj.forecast(fit, 30, **CENTRAL)["predictions"]["rate"]
        values.append(pension(xr.concat([mj.fitted_rates(fit).isel(year=[-1]), later], "year")).item())
    return np.array(values)


@pytest.fixture(scope="module")
def fit(small):
    return mj.fit(mj.models.LeeCarter(), small)


def test_a_random_walk_has_the_variances_that_theory_gives(fit):
    """With n steps behind it, a surprise in the next step moves the drift by 1 / (n + 1) of itself."""
    found = mj.one_year_var(fit, lambda rates: np.log(rates.sel(year=2029, age=75)), exposure=1e10)
    n, h = 19, 10
    size = np.diff(np.log(mj.fitted_rates(fit).sel(age=75).values.ravel())).std(ddof=1) * stats.norm.ppf(
        0.995
    )
    # The standard error of such a quantile is 1.9% from 10,000 draws, and that of the gain 1.6%.
    one_year = size * np.sqrt(1 + 1 / n) * (1 + (h - 1) / (n + 1))
    assert found["capital"].sel(basis="one_year") == pytest.approx(one_year, rel=0.075)
    assert found["capital"].sel(basis="run_off") == pytest.approx(size * np.sqrt(h + h**2 / n), rel=0.04)
    q = -np.expm1(-np.exp([found["best_estimate"], found["shock"]]))
    assert q[1] / q[0] == pytest.approx(0.8)


def test_years_that_were_left_out_bring_no_news(fit, small):
    """Three more years would nearly double the figure."""
    longer = xr.concat([small, small.isel(year=[-1] * 3).assign_coords(year=[2020, 2021, 2022])], "year")
    skipped = mj.fit(mj.models.LeeCarter(), longer, weights={2020: 0, 2021: 0, 2022: 0})
    plain, found = (
        mj.one_year_var(one, lambda rates: np.log(rates.isel(year=9).sel(age=75)), exposure=1e10)["capital"]
        for one in (fit, skipped)
    )
    # Four more steps stand behind the drift, which lowers the figure by 6%; each has an error of 2.5%.
    assert found.sel(basis="one_year") / plain.sel(basis="one_year") == pytest.approx(0.94, abs=0.1)
    assert found.sel(basis="run_off") > 1.1 * plain.sel(basis="run_off")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "correlation", "tolerance"),
    [(mj.models.LeeCarter(), 0.99, 0.1), (mj.models.SmoothTrend(), 0.95, 0.2)],
    ids=["lee-carter", "smooth-trend"],
)
def test_it_agrees_with_a_loop_of_refits(model, correlation, tolerance):
    data = mj.example_data(ages=(70, 94), years=(1990, 2019))
    found = mj.one_year_var(mj.fit(model, data), pension, scenarios=200)
    loop = refitted(model, data, found["deaths"].values)
    assert np.corrcoef(loop, found["revalued"])[0, 1] > correlation
    assert found["revalued"].std() == pytest.approx(loop.std(), rel=tolerance)
    assert abs(found["revalued"].mean() - loop.mean()) < tolerance * loop.std()
    assert found["best_estimate"] < found["one_year"] < found["run_off"]


def test_populations_fitted_apart_move_apart():
    data = mj.example_data(ages=(70, 77), years=(2000, 2019), sex=["female", "male"])
    fit = mj.fit(mj.models.LeeCarter(), data)
    found = mj.one_year_var(fit, lambda rates: mj.annuity(rates, [70, 72], 0.02, term=5), scenarios=2000)
    assert found["capital"].dims == ("basis", "population", "age")
    revalued, deaths = found["revalued"].sel(age=70).T, found["deaths"].sum("age_at_death").T
    correlations = np.corrcoef(revalued, deaths)[:2, 2:]
    assert (np.diag(correlations) < -0.9).all() and abs(correlations[0, 1]) < 4 / np.sqrt(2000)


@pytest.mark.parametrize(
    ("value", "options", "error", "message"),
    [
        (0.5, {}, TypeError, "function of the rates"),
        (lambda rates: rates.mean(), {}, TypeError, "each draw"),
        (lambda rates: rates * np.nan, {}, ValueError, "NaN"),
        (pension, {"level": 99.5}, ValueError, "0.995"),
        (pension, {"exposure": [1, 2]}, mj.DataError, "exposure= must"),
    ],
)
def test_refusals(fit, value, options, error, message):
    with pytest.raises(error, match=message):
        mj.one_year_var(fit, value, **options)
