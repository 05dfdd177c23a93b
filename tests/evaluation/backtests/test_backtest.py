from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj
from mortjax.evaluation.backtests import windows
from mortjax.evaluation.backtests.scores import score_draws

DATA = mj.example_data(ages=(60, 69), years=(1990, 2019), sex=["female", "male"])
ONE = DATA.sel(population="male")
LC = mj.models.LeeCarter()
HOW = {"origins": [2004, 2014], "window": 15, "horizon": 5, "draws": 200}


@dataclass(frozen=True)
class Hasty(mj.models.LeeCarter):
    def two_stage(self, cells, seed):
        return super().two_stage(cells, seed)._replace(problem="It stopped early.")


@pytest.fixture(scope="module")
def scores():
    return mj.backtest({"lc": LC, "observed": (LC, {"jump_off": "observed"})}, DATA, **HOW)


@pytest.fixture
def calls(monkeypatch):
    """What each window's fit was given, and the rates that were then forecast."""
    seen = []

    def fit(model, data, **options):
        seen.append({"data": data})
        return mj.fit(model, data, **options)

    def forecast(*arguments, **options):
        out = mj.forecast(*arguments, **options)
        seen[-1] |= {name: out["predictions"][name] for name in ("rate", "deaths")}
        return out

    monkeypatch.setattr(windows, "fit", fit)
    monkeypatch.setattr(windows, "forecast", forecast)
    return seen


def test_one_row_for_each_model_population_origin_and_horizon(scores):
    assert (
        len(scores)
        == len(scores.drop_duplicates(["model", "population", "origin", "horizon"]))
        == 2 * 2 * 2 * 5
    )
    assert scores["converged"].all() and (scores["cells"] == 10).all()
    by_model = scores.groupby("model")["mae"].mean()
    assert by_model["lc"] != by_model["observed"]


def test_nothing_after_the_origin_reaches_a_fit_or_a_forecast(calls):
    after = ONE["year"] > 2004
    other_deaths = ONE.assign(deaths=xr.where(after, 3 * ONE["deaths"], ONE["deaths"]))
    other_exposure = ONE.assign(exposure=xr.where(after, 2 * ONE["exposure"], ONE["exposure"]))
    for data in (ONE, other_deaths, other_exposure):
        mj.backtest(LC, data, **HOW | {"origins": [2004], "window": None})
    for call in calls:
        xr.testing.assert_identical(call["data"], ONE.sel(year=slice(None, 2004)))
        xr.testing.assert_identical(call["rate"], calls[0]["rate"])
    xr.testing.assert_identical(calls[1]["deaths"], calls[0]["deaths"])
    assert calls[2]["deaths"].sum() / calls[0]["deaths"].sum() == pytest.approx(2, rel=0.01)


def test_scores_are_those_of_the_drawn_deaths(calls):
    table = mj.backtest(LC, ONE, **HOW | {"origins": [2016]}, by="age", level=0.8)
    assert calls[0]["data"]["year"].values.tolist() == list(range(2002, 2017))
    future = ONE.sel(year=slice(2017, None))  # only three of the five years have happened
    drawn, seen = (
        np.log((deaths + 0.5) / future["exposure"]) for deaths in (calls[0]["deaths"], future["deaths"])
    )
    lower, median, upper = drawn.quantile([0.1, 0.5, 0.9], ("chain", "draw"))
    np.testing.assert_allclose(table["mae"], abs(median - seen).mean("year"))
    np.testing.assert_allclose(table["coverage"], ((lower <= seen) & (seen <= upper)).mean("year"))
    assert table["age"].tolist() == list(range(60, 70)) and (table["cells"] == 3).all()


def test_a_window_does_not_depend_on_the_others_or_on_the_executor(scores):
    with ThreadPoolExecutor(1) as pool:
        alone = mj.backtest({"lc": LC}, ONE, **HOW | {"origins": [2014]}, executor=pool)
    among = scores.query("model == 'lc' and population == 'male' and origin == 2014")
    pd.testing.assert_frame_equal(alone, among.reset_index(drop=True))


def test_a_failed_window_is_marked_and_the_others_go_on():
    gappy = ONE.where((ONE["year"] > 2002) & (ONE["year"] != 2016))
    with pytest.warns(mj.ConvergenceWarning, match="1 window.* up to 2004.*Too few years"):
        table = mj.backtest(LC, gappy, **HOW).set_index(["origin", "horizon"])
    assert table.loc[2004, "failed"].all() and table.loc[2004, "mae"].isna().all()
    assert table.loc[2014, "converged"].all() and table.loc[2014, "cells"].tolist() == [10, 0, 10, 10, 10]


def test_an_unconverged_window_is_marked_and_still_scored():
    with pytest.warns(mj.ConvergenceWarning, match="2 window"):
        table = mj.backtest({"lc": LC, "hasty": Hasty()}, ONE, **HOW, by=())
    assert table["converged"].tolist() == [True, False] and not table["failed"].any()
    assert table["problem"][1] == "It stopped early." and table["crps"].notna().all()


def test_resuming_repeats_no_window(calls, tmp_path):
    how = HOW | {"checkpoint": tmp_path}
    with ThreadPoolExecutor(1) as pool:
        mj.backtest(LC, ONE, **how | {"origins": [2004]})
        resumed = mj.backtest(LC, ONE, **how)
        assert len(calls) == 2
        pd.testing.assert_frame_equal(resumed, mj.backtest(LC, ONE, **HOW, executor=pool))
        mj.backtest(LC, ONE, **how, seed=1, executor=pool)
        assert len(calls) == 6
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(mj.DataError, match="truncated"):
        mj.backtest(LC, ONE, **how)


def test_a_fitted_scale_scores_the_years_of_the_window(tmp_path):
    how = HOW | {"scale": ["fitted_deaths", "log_rate"], "by": ["origin", "horizon", "year"], "draws": 2000}
    table = mj.backtest(LC, ONE, **how, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(table, mj.backtest(LC, ONE, **how, checkpoint=tmp_path))
    inside = table.query("scale == 'fitted_deaths'")
    assert inside[["horizon", "year", "cells"]].values.tolist() == [[0, 2004, 150], [0, 2014, 150]]
    past = ONE.sel(year=slice(2000, 2014))
    due = (mj.fitted_rates(mj.fit(LC, past))[0, 0] * past["exposure"]).values
    errors = due - past["deaths"].values
    # Each cell's mean draw misses its expected deaths with a variance of due / draws.
    noise = 2 * np.sqrt((errors**2 * due / 2000).sum()) / due.size
    assert inside["mse"].iloc[1] == pytest.approx((errors**2 + due / 2000).mean(), abs=4 * noise)
    alone = mj.backtest(LC, ONE, **how | {"scale": "log_rate"})
    np.testing.assert_array_equal(table.query("scale == 'log_rate'")["crps"], alone["crps"])


def test_five_year_periods_and_rates_alone(calls):
    periods = mj.group_years(mj.example_data(ages=(60, 69), years=(1920, 2019)), 5)
    rates = (periods["deaths"] / periods["exposure"]).to_dataset(name="rate")
    model = mj.models.LeeCarter(family="gaussian")
    table = mj.backtest(model, rates, window=15, horizon=5, draws=200, by=["origin", "year"])
    assert table["origin"].eq(1990).all() and table["year"].tolist() == [1995, 2000, 2005, 2010, 2015]
    error = np.log(calls[0]["deaths"]).median(("chain", "draw")) - np.log(rates["rate"])
    np.testing.assert_allclose(table["mae"], abs(error).mean("age"))
    # Rates are not counts, so their density is that of the draws with no least width.
    later = np.log(rates["rate"].sel(year=slice(1995, None))).values
    expected = score_draws(np.log(calls[0]["deaths"].values[0]), later)["log_score"].mean(1)
    np.testing.assert_allclose(table["log_score"], expected)


@pytest.mark.parametrize(
    ("models", "how", "message"),
    [
        (LC, {"origins": [2019]}, "leave a later one"),
        (LC, {"origins": [2004, 2004]}, "each once"),
        (LC, {"window": 16}, "window=15 or less"),
        (LC, {"origins": None, "horizon": 20}, "too few"),
        (LC, {"by": "cause"}, "by must be one of"),
        (LC, {"scale": "logit"}, "scale must be one of"),
        (LC, {"level": 95}, "between 0 and 1"),
        (LC, {"age": 30}, "No age group starts at 30"),
        (LC, {"executor": "tcp://cluster"}, "executor must be"),
        ({"lc": mj.models.LeeCarter}, {}, "must be a model"),
        ((LC, {"method": "moments"}), {}, "cannot be fitted by"),
        ((LC, {"chain": 2}), {}, "no option 'chain'"),
    ],
)
def test_bad_requests_are_refused_before_any_fit(calls, models, how, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mj.backtest(models, ONE, **HOW | how)
    assert not calls


@pytest.mark.slow
def test_published_skill_of_lee_carter(hmd_dir):
    codes = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
    data = mj.read_hmd(
        [hmd_dir / code for code in codes], sex=["female", "male"], ages=(0, 90), years=(1960, 2019)
    )
    entry = (LC, {"parameter_uncertainty": False})
    (row,) = mj.backtest(entry, data, origins=[1989, 1999, 2009], window=30, by=()).itertuples()
    assert (row.coverage, row.interval_score, row.mae) == pytest.approx((0.763, 1.612, 0.160), rel=0.01)


def test_each_warning_is_given_once_and_weights_by_year_reach_the_windows_that_hold_them():
    data = mj.example_data(ages=(80, 89), years=(1990, 2019), sex=["female", "male"])
    origins = HOW["origins"]
    data["deaths"].loc[{"year": origins[-1]}] *= 0.4
    data["deaths"][..., 0] = np.nan
    with pytest.warns() as caught:
        scores = mj.backtest({"all": LC, "skips": (LC, {"weights": {origins[-1]: 0}})}, data, **HOW)
    assert sorted(one.category.__name__ for one in caught) == ["DataWarning", "ForecastWarning"]
    marked = scores[scores["warning"] != ""]
    assert set(zip(marked["model"], marked["origin"], strict=True)) == {("all", origins[-1])}
    assert marked["warning"].str.contains("incomplete").all()


def test_an_annuity_has_one_row_a_window_at_its_last_horizon(small):
    design = {"origins": [2014, 2017], "window": 15, "horizon": 3, "scale": "annuity", "draws": 50}
    scores = mj.backtest(mj.models.LeeCarter(), small, age=int(small["age"][0]), **design)
    assert scores[["origin", "horizon", "cells"]].values.tolist() == [[2014, 3, 1], [2017, 2, 1]]


@pytest.mark.parametrize("form", [np.asarray, lambda by_cell: by_cell], ids=["array", "labelled"])
def test_weights_by_cell_reach_each_window_as_those_by_year_do(form):
    by_cell = xr.ones_like(DATA["deaths"]).where(DATA["year"] != 2003, 0)
    found, expected = (mj.backtest((LC, {"weights": one}), DATA, **HOW) for one in (form(by_cell), {2003: 0}))
    assert not found["failed"].any()
    pd.testing.assert_frame_equal(found, expected)


def test_a_checkpoint_tells_apart_the_years_that_weights_name(tmp_path):
    def scored(weights):
        return mj.backtest((LC, {"weights": weights}), ONE, **HOW, checkpoint=tmp_path)

    first, second = scored(pd.Series({2003: 0})), scored(pd.Series({2004: 0}))
    assert not first.equals(second)
    pd.testing.assert_frame_equal(scored({np.int64(2004): 0}), second)
