"""Each mishap gets one warning that names it and a cure that works, and a sound forecast gets none."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr

import mortjax as mj
from mortjax.forecasting.verdict import examine
from mortjax.models import CBD, LeeCarter, SmoothTrend
from mortjax.results.groups import build, groups

pytestmark = pytest.mark.filterwarnings("error::mortjax.ForecastWarning")


@pytest.fixture(scope="module")
def swedes(hmd_dir):
    return mj.read_hmd(hmd_dir / "SWE", sex="female", ages=(0, 100), years=(1990, 2019))


@pytest.fixture(scope="module")
def sound(small):
    return mj.forecast(mj.fit(LeeCarter(), small), 10, draws=200)


def warned(fit, *arguments, match, **options):
    """A forecast that must give exactly one warning, and the checks that were serious."""
    with pytest.warns(mj.ForecastWarning, match=match) as caught:
        out = mj.forecast(fit, *arguments, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    return out, mj.check(out).query("serious").set_index("check")


def last_expectancy(out, age=None):
    return mj.life_expectancy(out["predictions"]["rate"].isel(year=-1), age).values.ravel()


def with_last_year(data, factor):
    return data.assign(deaths=data["deaths"] * xr.where(data["year"] == data["year"][-1], factor, 1))


def altered(out, factor):
    """A copy of a forecast whose rates are multiplied by ``factor``."""
    copy = out.copy()
    copy["predictions"]["rate"] = out["predictions"]["rate"] * factor
    return copy


def test_young_ages_are_judged_by_the_years_lived_within_them(small):
    out = mj.forecast(mj.fit(LeeCarter(), small.assign_coords(age=small["age"] - 50)), 10, draws=200)
    spread = xr.DataArray(np.exp(np.linspace(-1, 1, 200)), dims="draw")
    advice = mj.check(altered(out, spread)).set_index("check").loc["wide_interval", "advice"]
    assert re.search(r"life expectancy within ages 20-27 in 2029 is [67]\.\d to 7\.\d years", advice)


def test_a_sound_forecast_has_no_finding(swedes):
    fit = mj.fit(LeeCarter(), swedes)
    for result in (fit, mj.forecast(fit)):
        findings = mj.check(result)
        assert findings.empty
        assert list(findings) == ["check", "population", "where", "value", "advice", "serious"]


@pytest.mark.slow
def test_a_jump_from_the_last_years_is_named_and_both_cures_work(hmd_dir):
    data = mj.read_hmd(hmd_dir / "GBRTENW", sex="male", ages=(0, 100), years=(1841, 2019))
    fit = mj.fit(LeeCarter(), data)
    out, serious = warned(fit, match=r"At ages 1-4 .* jumps.*years=\(1980, 2019\).*jump_off='observed'")
    recent = data.sel(year=slice(2017, None), age=slice(1, 4)).sum("year")
    due = out["predictions"]["rate"].isel(year=0).median(("chain", "draw")) * recent["exposure"]
    assert serious.loc["jump", "value"] == pytest.approx(float(due.sum() / recent["deaths"].sum()), rel=0.1)
    mj.forecast(fit, jump_off="observed")
    mj.forecast(mj.fit(LeeCarter(), data.sel(year=slice(1980, None))))


def test_a_year_that_is_not_over_is_named_and_can_be_left_out(swedes):
    data = with_last_year(swedes, 0.4)
    fit = mj.fit(LeeCarter(), data)
    _, serious = warned(fit, match=r"Deaths in 2019 are 6\d% below.*incomplete.*weights=\{2019: 0\}")
    assert serious.loc["last_year", "value"] == pytest.approx(0.4, abs=0.03)
    assert mj.check(fit).loc[0, ["check", "where"]].tolist() == ["last_year", "2019"]
    cured = mj.forecast(mj.fit(LeeCarter(), data, weights={2019: 0}))
    assert np.median(last_expectancy(cured)) == pytest.approx(88.3, abs=1)


def test_an_odd_last_year_is_reported_with_how_far_from_the_trend_the_forecast_starts(swedes):
    # Lee-Carter's random walk starts where the last year ended, so all of the fall of 60% is kept.
    advice = mj.check(mj.fit(LeeCarter(), with_last_year(swedes, 0.4))).loc[0, "advice"]
    fell, starts = map(int, re.findall(r"(\d+)% below", advice))
    assert fell == pytest.approx(60, abs=3) and starts == pytest.approx(fell, abs=3)


@pytest.mark.slow
def test_an_odd_year_is_warned_of_if_it_lasts_and_only_noted_if_the_model_passes_over_it(swedes):
    data = with_last_year(swedes, 0.4)
    with pytest.warns(mj.ForecastWarning, match=r"2019 .*incomplete.*forecast starts \d+% below"):
        fading = mj.forecast(mj.fit(SmoothTrend(), data))
    passing = mj.forecast(mj.fit(SmoothTrend(), data, fixed={"persistence": 0.001}))
    without = np.median(last_expectancy(mj.forecast(mj.fit(SmoothTrend(), swedes, weights={2019: 0}))))
    for out in (fading, passing):
        assert np.median(last_expectancy(out)) == pytest.approx(without, abs=1)
    assert "last_year" in mj.check(passing)["check"].values


def test_the_advice_leaves_out_every_year_of_a_shock(small):
    data = small.assign(deaths=small["deaths"] * xr.where(small["year"] >= 2018, 1.5, 1))
    warned(mj.fit(LeeCarter(), data), 10, 200, match=re.escape("years out with weights={2018: 0, 2019: 0}."))
    mj.forecast(mj.fit(LeeCarter(), data, weights={2018: 0, 2019: 0}), 10, 200)


def test_a_return_to_normal_after_the_pandemic_is_not_taken_for_a_year_cut_short(recent_dir):
    data = mj.read_hmd(recent_dir / "LTU", sex="male", ages=(60, 100), years=(1994, 2023))
    assert "last_year" not in mj.check(mj.fit(LeeCarter(), data))["check"].values
    cut = mj.check(mj.fit(LeeCarter(), with_last_year(data, 0.75))).set_index("check").loc["last_year"]
    assert cut["serious"] and cut["value"] == pytest.approx(0.75, abs=0.06)
    assert "weights={2023: 0}" in cut["advice"]


@pytest.mark.parametrize("last", [2022, 2023])
def test_a_forecast_that_leaves_the_pandemic_behind_does_not_jump(small, last):
    usual = small.assign_coords(year=small["year"] + last - 2019)
    data = usual.assign(deaths=usual["deaths"] * xr.where(usual["year"].isin([2020, 2021]), 1.5, 1))
    out = mj.forecast(mj.fit(LeeCarter(), data), 1, 2000)
    assert "jump" not in mj.check(out)["check"].values
    assert mj.check(altered(out, 0.7)).set_index("check").loc["jump", "value"] == pytest.approx(0.7, rel=0.06)


@pytest.mark.parametrize(("factor", "words"), [(0.8, "below.*incomplete"), (1.4, "above.*pandemic")])
@pytest.mark.parametrize("counts", [True, False])
def test_an_odd_last_year_is_found_in_counts_and_in_rates(small, factor, words, counts):
    data = with_last_year(small, factor)
    if not counts:
        data = (data["deaths"] / data["exposure"]).to_dataset(name="rate")
    warned(mj.fit(LeeCarter(family="gaussian"), data), 10, 200, match=f"2019 .*{words}")


@pytest.mark.parametrize(
    "model", [LeeCarter(), pytest.param(SmoothTrend(), marks=pytest.mark.slow)], ids=repr
)
def test_missing_old_ages_are_closed_as_if_the_data_ended_there(swedes, model):
    data = swedes.assign(deaths=swedes["deaths"].where(swedes["age"] <= 80))
    with pytest.warns(mj.DataWarning, match="most deaths are extrapolated"):
        observed = mj.life_expectancy(data)
    np.testing.assert_allclose(observed, mj.life_expectancy(swedes.sel(age=slice(80))), atol=1e-9)
    assert observed.sel(year=2019).item() == pytest.approx(84.7, abs=1)
    with pytest.warns(mj.DataWarning, match="no usable data"):
        fit = mj.fit(model, data)
    assert mj.life_expectancy(mj.fitted_rates(fit), year=2019).item() == pytest.approx(84.7, abs=1.5)
    out, _ = warned(fit, 1, match="data end at age 80, so 7.% of a life table's deaths come from its closure")
    assert np.median(last_expectancy(out)) == pytest.approx(84.9, abs=1.5)


def test_the_closure_recovers_a_logistic_law_wherever_the_rates_end():
    ages = np.arange(60, 101)
    law = xr.DataArray(1 / (1 + np.exp(11.5 - 0.11 * (ages + 0.5))), {"age": ages})
    ends = xr.DataArray([80, 81, 82, 90], dims="end")
    with pytest.warns(mj.DataWarning, match="In 3 schedule"):
        found = mj.life_expectancy(law.where(law["age"] < ends))
    np.testing.assert_allclose(found, mj.life_expectancy(law).item(), rtol=1e-9)


@pytest.mark.slow
def test_a_small_fund_is_told_that_it_has_too_few_data_and_the_cure_works(hmd_dir):
    nation = mj.read_hmd(hmd_dir / "GBRTENW", sex="male", ages=(60, 95), years=(2010, 2019))
    deaths = np.random.default_rng(0).poisson(nation["deaths"] / 400).astype(float)
    fund = nation.assign(deaths=nation["deaths"].copy(data=deaths), exposure=nation["exposure"] / 400)
    out, serious = warned(mj.fit(CBD(), fund), 40, match="too wide.*too few data.*SmoothTrend")
    width = np.ptp(np.quantile(last_expectancy(out), [0.025, 0.975]))
    assert serious.loc["wide_interval", "value"] == pytest.approx(width, rel=0.3)
    cured = mj.life_expectancy(mj.forecast(mj.fit(SmoothTrend(), fund), 40), 65)
    # The fund has the nation's rates. Life expectancy at 65 moves by 7 years for each unit of the log rates.
    known = mj.life_expectancy(nation, 65)
    trend, error = np.polyfit(known["year"], known, 1), 7 / np.sqrt(deaths[-1].sum())
    assert cured.sel(year=2020).median().item() == pytest.approx(np.polyval(trend, 2020), abs=3 * error)
    lower, upper = np.quantile(cured.sel(year=2059), [0.025, 0.975])
    assert 15 < lower < np.polyval(trend, 2059) < upper < 30


@pytest.mark.parametrize(("spread", "serious"), [(0.2, False), (0.4, True)])
def test_an_interval_of_twenty_years_is_serious_however_many_die_young(spread, serious):
    data = mj.example_data(ages=(0, 90), years=(2000, 2019))
    out = mj.forecast(mj.fit(LeeCarter(), data), 10, draws=200)
    rate = out["predictions"]["rate"]
    flat = altered(out, 0.03 * np.exp(spread * (rate["draw"] % 3 - 1)) / rate)
    assert (np.ptp(last_expectancy(flat)) > 20) == serious
    assert ("wide_interval" in mj.check(flat).query("serious")["check"].tolist()) == serious


@pytest.mark.parametrize(
    ("check", "factor"),
    [
        ("jump", lambda rate: xr.where(rate["age"] == 73, 2.2, 1.0)),
        ("jump", lambda rate: 0.7),
        ("runaway", lambda rate: 0.9 ** (rate["year"] - 2020)),
        ("runaway", lambda rate: xr.where(rate["age"] == 71, 1.2, 1.0) ** (rate["year"] - 2020)),
        ("wide_interval", lambda rate: 1.15 ** ((rate["draw"] % 3 - 1) * (rate["year"] - 2020))),
        ("narrow_interval", lambda rate: 1.3 * rate.median("draw") / rate),
        ("exploded", lambda rate: xr.where((rate["draw"] == 7) & (rate["year"] == 2029), 1e12, 1.0)),
        ("level", lambda rate: 1000.0),
    ],
)
def test_a_planted_fault_is_serious(sound, check, factor):
    assert not mj.check(sound)["serious"].any()
    findings = mj.check(altered(sound, factor(sound["predictions"]["rate"])))
    assert check in findings.query("serious")["check"].values


@pytest.mark.parametrize("year", [2000, 2012])
def test_an_earlier_odd_year_that_spoils_the_interval_is_named(small, year):
    data = small.assign(deaths=small["deaths"] * xr.where(small["year"] == year, 0.3, 1))
    warned(mj.fit(LeeCarter(), data), 10, 200, match=rf"weights=\{{{year}: 0\}}")
    mj.forecast(mj.fit(LeeCarter(), data, weights={year: 0}), 10, 200)


def test_one_age_is_too_few_to_close_a_table(small):
    with pytest.warns(mj.DataWarning, match="extrapolated from too little"):
        mj.life_expectancy(small.sel(age=[70]))


@pytest.mark.parametrize(("lowest", "serious"), [(0.17, [True]), (0.33, [False]), (0.45, [])])
def test_rates_that_fall_at_the_oldest_ages_are_named(lowest, serious):
    data = mj.example_data(ages=(96, 105), years=(1990, 2019))
    rates = np.interp(data["age"], [96, 103, 105], [0.3, 0.5, lowest]) * np.ones((30, 1))
    exposure = xr.full_like(data["exposure"], 1e4)
    data = data.assign(
        exposure=exposure, deaths=exposure.copy(data=np.random.default_rng(0).poisson(1e4 * rates))
    )
    found = mj.check(mj.fit(LeeCarter(), data)).query("check == 'falling'")
    assert found["serious"].tolist() == serious
    np.testing.assert_allclose(found["value"], lowest / 0.5, rtol=0.1)
    assert found["advice"].str.contains("at age 103 to .* at age 105.*up to 100 alone").all()


def test_a_few_years_cannot_carry_a_long_forecast(small):
    weights = dict.fromkeys(range(2000, 2015), 0)
    fit = mj.fit(LeeCarter(), small, weights=weights)
    mj.forecast(fit, 10, 200)
    assert warned(fit, 20, 200, match=None)[1].loc["little_data", "value"] == 5


def test_several_populations_get_one_warning_that_names_the_first():
    data = mj.example_data(ages=(70, 77), years=(2000, 2019), populations=["a", "b", "c"])
    data = with_last_year(data, xr.DataArray([1, 0.5, 0.5], dims="population"))
    fit = mj.fit(LeeCarter(), data.transpose("population", ...))
    _, serious = warned(fit, 10, 200, match="^b: Deaths in 2019.*1 more population")
    assert set(serious["population"]) == {"b", "c"}
    with pytest.warns(mj.ForecastWarning, match="^b: Deaths in 2019") as caught:
        mixed = mj.ensemble_forecast({"one": fit, "two": fit}, {"one": 1, "two": 1}, 10, draws=200)
    assert len(caught) == 1 and mj.check(mixed).loc[0, "check"] == "last_year"


def test_each_of_many_populations_has_the_findings_that_it_has_alone():
    data = mj.example_data(ages=(60, 79), years=(2000, 2019), populations=7)
    data["deaths"][1, -1] *= 0.5
    data["deaths"][2, -1] *= 1.5
    data["deaths"][3, 7] = np.nan
    for name in ("deaths", "exposure"):
        data[name][4] /= 50
    with pytest.warns(mj.ForecastWarning, match="Country 2: Deaths in 2019 .* 1 more population"):
        out = mj.forecast(mj.fit(mj.models.LeeCarter(), data), 20, 200)
    rates = out["predictions"]["rate"]
    rates[:, :, 5] *= np.exp(0.1 * np.arange(20))[:, None]
    rates[:, :, 6] *= np.exp(np.random.default_rng(0).normal(0, 1.5, (200, 1, 1)))
    together = mj.check(out)
    assert {"last_year", "little_data", "runaway", "wide_interval"} <= set(together["check"])
    for index, name in enumerate(data["population"].values):
        own = {key: one.isel(population=[index], missing_dims="ignore") for key, one in groups(out).items()}
        alone = [finding for _, finding in examine(build(own, out.attrs))]
        found = together[together["population"] == name]
        assert found["advice"].tolist() == [finding.advice for finding in alone]
        np.testing.assert_allclose(found["value"], [finding.value for finding in alone])


def test_a_saved_forecast_has_the_same_findings(sound, tmp_path):
    faulty = altered(sound, 0.7)
    mj.save(faulty, tmp_path / "out.nc")
    assert mj.check(mj.load(tmp_path / "out.nc")).equals(mj.check(faulty))


def test_an_unconverged_fit_is_noted(small):
    with warnings.catch_warnings(action="ignore"):
        fit = mj.fit(LeeCarter(), small)
    fit.attrs["problem"] = "The likelihood was still rising."
    assert mj.check(fit).set_index("check").loc["convergence", "advice"] == fit.attrs["problem"]
