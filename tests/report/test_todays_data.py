"""The default answer on national data that end in the pandemic."""

import numpy as np
import pytest

import mortjax as mj

pytestmark = pytest.mark.slow
SEXES = ["female", "male"]


def central_annuity(fit):
    central = mj.forecast(fit, 45, 1, parameter_uncertainty=False, path_uncertainty=False)
    return mj.annuity(central, 65, 0.02, year=2025).values.ravel()


def test_the_dutch_report_is_coherent_keeps_the_pandemic_and_is_steady(report, recent_dir):
    result = report(recent_dir / "NLD", "--sex", "female,male")
    assert (
        result.exit_code == 0
        and "Years left out: None" in result.stdout
        and "Do not use" not in result.stdout
    )
    fit = mj.load("out/fit.nc")
    assert fit.attrs["model"] == "CoherentTrend" and (fit["constant_data"]["weight"] > 0).all()

    data = mj.read_hmd(recent_dir / "NLD", sex=SEXES, ages=(0, 100), years=(1994, 2023))
    medians = []
    for seed in range(5):
        out = mj.forecast(
            mj.fit(mj.models.CoherentTrend(), data, seed=seed, log_likelihood=False), 41, seed=seed
        )
        medians.append(mj.annuity(out, 65, 0.02).median(("chain", "draw")).values)
    assert (np.ptp(medians, axis=0) < 0.001 * np.mean(medians, axis=0)).all()

    # Those now 65 live longer than under the best year's rates so far, and men do not overtake women.
    cohort = mj.life_expectancy(out, 65, kind="cohort")
    assert (cohort.median(("chain", "draw")) > mj.life_expectancy(data, 65).max("year")).all()
    at_birth = mj.life_expectancy(out).isel(year=-1)
    assert (at_birth.sel(population="male") > at_birth.sel(population="female")).mean() < 0.025


@pytest.mark.parametrize(("country", "sex"), [("PRT", "male"), ("PRT", "female"), ("USA", "male")])
def test_turns_among_the_young_do_not_widen_the_intervals_of_the_old(recent_dir, country, sex):
    data = mj.read_hmd(recent_dir / country, sex=sex, ages=(0, 100), years=(1994, 2023))
    out = mj.forecast(mj.fit(mj.models.SmoothTrend(cohort=True), data), 40)
    ends = mj.life_expectancy(out, [0, 65], year=2063).quantile([0.025, 0.975], ("chain", "draw"))
    assert (ends.diff("quantile").values.ravel() < [15, 10]).all()


def test_the_excess_after_years_left_out_is_not_read_as_trend(recent_dir):
    data, weights = mj.read_hmd(recent_dir / "FIN", sex=SEXES, ages=(60, 100)), {2020: 0, 2021: 0, 2022: 0}
    before, after = (
        central_annuity(
            mj.fit(mj.models.SmoothTrend(cohort=True), data.sel(year=slice(y - 29, y)), weights=weights)
        )
        for y in (2022, 2023)
    )
    assert np.abs(after / before - 1).mean() < 0.015


@pytest.mark.parametrize(
    "model", [mj.models.DYSM(), mj.models.MaximumEntropy()], ids=["dysm", "maximum-entropy"]
)
def test_a_model_of_ages_at_death_gives_a_usable_table(hmd_dir, model):
    data = mj.read_hmd(hmd_dir / "SWE", sex="female", ages=(0, 100), years=(1990, 2019))
    fit = mj.fit(model, data, "mle" if "mle" in model.methods else None)
    assert not mj.check(mj.forecast(fit, 30))["serious"].any()
    with pytest.warns(mj.ForecastWarning):  # the paper's own form
        assert "jump" in mj.check(mj.forecast(fit, 30, jump_off="fitted"))["check"].tolist()
