"""What a report chooses, without fitting anything."""

import numpy as np
import pandas as pd
import pytest

import mortjax as mj
from mortjax.evaluation.backtests.scores import SCORES
from mortjax.report.ranking import better_than
from mortjax.report.scope import Given, choose_scope, extent
from mortjax.report.shortlist import design, shortlist

FREE = Given()


def rates_alone(data):
    return data.assign(rate=data["deaths"] / data["exposure"])[["rate"]]


def fund(data, share):
    return data.assign(
        deaths=data["deaths"].copy(data=1.0 * np.random.default_rng(0).poisson(share * data["deaths"])),
        exposure=share * data["exposure"],
    )


def test_a_long_history_is_cut_to_recent_years_and_well_observed_ages():
    data = mj.example_data(ages=(0, 110), years=(1900, 2019))
    scope = choose_scope(data, FREE)
    assert (extent(scope.fitted, "year"), extent(scope.fitted, "age"), scope.skipped) == (
        "1990-2019",
        "0-100",
        [],
    )
    assert design(scope, None) == ([1999, 2009], 30, 10)
    assert choose_scope(data, Given(years=True, ages=True)).fitted.sizes == data.sizes


@pytest.mark.parametrize("form", [lambda data: data, rates_alone])
@pytest.mark.parametrize(
    ("factors", "skipped"),
    [({}, []), ({2020: 1.2, 2021: 1.15}, [2020, 2021]), ({2023: 0.5}, [2023]), ({2023: 1.5}, [2023])],
)
def test_odd_years_are_left_out_unless_the_user_decides(form, factors, skipped):
    data = mj.example_data(ages=(50, 95), years=(1980, 2023))
    for year, factor in factors.items():
        data["deaths"].loc[{"year": year}] *= factor
    assert choose_scope(form(data), FREE).skipped == skipped
    assert choose_scope(form(data), Given(skipped=[])).skipped == []
    # A model that absorbs shocks leaves out only a year that is incomplete, or that the user names.
    assert choose_scope(form(data), FREE).weights(True) == ({2023: 0} if factors == {2023: 0.5} else None)
    assert choose_scope(form(data), Given(skipped=[2020])).weights(True) == {2020: 0}


def test_a_readers_advice_on_years_is_followed(tmp_path):
    periods = "\t".join(f"{year}-{year + 5}" for year in range(1980, 2030, 5))
    rows = [f"1\tLand\t{age}" + f"\t{1e-4 * 1.09**age}" * 10 for age in range(0, 101, 5)]
    (tmp_path / "wpp2015_mxF.txt").write_text("\n".join([f"country_code\tname\tage\t{periods}", *rows]))
    with pytest.warns(mj.DataWarning, match="projections"):
        scope = choose_scope(mj.read_table(tmp_path / "wpp2015_mxF.txt"), FREE)
    assert extent(scope.history, "year") == "1980-2014" and "projections" in scope.choices[0].reason


def test_the_models_suit_the_data():
    data = mj.example_data()
    for given, names in (
        (data, ["SmoothTrend", "LeeCarter", "LeeCarter"]),
        (data.sel(age=slice(60, None)), ["SmoothTrend", "LeeCarter", "CBD"]),
        (fund(data, 0.02), ["SmoothTrend"]),
        (mj.example_data(populations=2), ["CoherentTrend", "LeeCarter", "LeeCarter"]),
    ):
        assert [type(one.model).__name__ for one in shortlist(given)[0]] == names
    assert all(one.model.on_log_rates for one in shortlist(rates_alone(data))[0])


@pytest.mark.parametrize(
    ("crps", "coverage", "wins"),
    [
        ([0.50, 0.52, 0.49], 0.93, True),
        ([0.50, 0.52, 0.49], 0.47, False),
        ([0.50, 0.51], 0.93, False),
        ([0.30, 1.05, 0.70], 0.93, False),  # scipy's paired t-test gives p = 0.14
    ],
)
def test_a_rival_must_be_better_beyond_chance_with_intervals_that_hold(crps, coverage, wins):
    rows = [
        dict.fromkeys(SCORES, 0.0) | {"model": name, "origin": origin, "crps": score, "coverage": held}
        for origin, rivals in enumerate(crps)
        for name, score, held in (("trend", 1.0, 0.95), ("rival", rivals, coverage))
    ]
    scores = pd.DataFrame(rows).assign(scale="log_rate", cells=1, converged=True, failed=False)
    assert better_than(scores, "trend", 0.95) == ["rival"] * wins


@pytest.mark.parametrize("years", range(4, 55))
def test_every_backtest_lies_within_the_data(years):
    plan = design(choose_scope(mj.example_data(ages=(60, 90), years=(2020 - years, 2019)), FREE), None)
    assert (plan is None) == (years < 6)
    if plan:
        assert plan.origins[0] - plan.window + 1 >= 2020 - years and plan.origins[-1] + plan.horizon == 2019


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (mj.example_data(years=(2017, 2019)), "at least 4 years"),
        (mj.example_data(ages=(20, 50)), "too young"),
        (fund(mj.example_data(years=(2010, 2019)), 1e-4), "under 10 deaths"),
        (mj.example_data(ages=(70, 80), populations=21), "too many for one page"),
    ],
)
def test_it_says_why_not(data, message):
    with pytest.raises(mj.DataError, match=message):
        choose_scope(data, FREE)
