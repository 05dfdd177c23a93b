"""Everyday slips in arguments: a warning for what is unlikely, and an error with its cure for the impossible."""

import json
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import mortjax as mj

DATA = mj.example_data(ages=(60, 99), years=(1960, 2019))
RATES = DATA["deaths"] / DATA["exposure"]
TABLE = RATES.isel(year=-1, drop=True)
AXES = {"ages": DATA["age"].values, "years": DATA["year"].values}
SQUARE = AXES | {"years": range(1960, 2000)}


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: mj.from_arrays(rates=1000 * RATES.values.T, **AXES), "divide rates per 1,000"),
        (lambda: mj.annuity(1000 * TABLE, 65, 0.02), "divide rates per 1,000"),
        (lambda: mj.life_expectancy(100 * TABLE), "percentages by 100"),
        (lambda: mj.from_arrays(DATA["deaths"].T, 12 * DATA["exposure"].T, **AXES), "divide months by 12"),
        (lambda: mj.life_table(DATA.assign(exposure=12 * DATA["exposure"])), "divide months by 12"),
        (lambda: mj.from_arrays(rates=RATES.values.T / 12, **AXES), "divide months by 12"),
        (lambda: mj.from_arrays(rates=RATES.values[:40], **SQUARE), "ages and years are not swapped"),
        (lambda: mj.from_arrays(rates=RATES.values.T[::-1], **AXES), "order of their labels"),
        (lambda: mj.from_arrays(rates=np.exp(-RATES.values.T), **AXES), "not of survivors"),
        (lambda: mj.annuity(TABLE, 65, {12: 0.02, 360: 0.03}), "maturity=360 is a number of years"),
        (lambda: mj.annuity(TABLE, 65, 0.5), "interest=0.5 means 50%.*pass 0.005"),
        (lambda: mj.assurance(TABLE, 65, {1: 0.25, 10: 0.75}), "pass 0.0075"),
        (lambda: mj.annuity(TABLE, 65, 0.02, escalation=0.5, term=20), "escalation=0.5 means 50%"),
        (lambda: mj.joint_annuity(TABLE, TABLE, (65, 62), 0.02, 1, 50), "If you meant 50%, pass 0.5"),
        (lambda: mj.annuity(TABLE, 65, 0.02, term=240), "not .* a number of months"),
        (lambda: mj.annuity(TABLE, 60, 0.02, deferral=65), "benefits start at age 125"),
        (lambda: mj.improvement(DATA, 2015), "not a calendar year"),
        (lambda: mj.annuity(DATA, 65, 0.02), "life of that age in 1960.*pass a forecast"),
        (lambda: mj.life_expectancy(RATES, 65, kind="cohort"), "life of that age in 1960"),
    ],
)
def test_what_is_unlikely_is_warned_of(call, advice):
    with pytest.warns(mj.DataWarning, match=advice):
        call()


@pytest.mark.parametrize(
    ("name", "factor"), [("deaths", 10), ("deaths", 0), ("exposure", 1e-3), ("exposure", 10)]
)
def test_a_mistyped_cell_is_named(name, factor):
    data = DATA.copy(deep=True)
    data[name].loc[{"year": 2000, "age": 70}] *= factor
    with pytest.warns(mj.DataWarning, match="at age 70 in 2000 .* 1 such cell"):
        mj.read_table(data[["deaths", "exposure"]].reset_coords(drop=True).to_dataframe().reset_index())


@pytest.mark.filterwarnings("error::mortjax.DataWarning")
@pytest.mark.parametrize("share", [1, 1e-2, 1e-4])
def test_neither_chance_nor_a_wide_group_of_children_passes_for_a_slip(share):
    whole = mj.example_data(ages=(0, 99), years=(1960, 2019))
    for data in (whole, mj.group_ages(whole, [0, 1, 45])):
        deaths = np.random.default_rng(0).poisson(share * data["deaths"].T)
        ages = [
            f"{age}-{age + width - 1:.0f}"
            for age, width in zip(data["age"].values, data["age_width"].values, strict=True)
        ]
        found = mj.from_arrays(deaths, share * data["exposure"].values.T, ages=ages, years=data["year"])
        assert found["deaths"].sum() == deaths.sum()


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ({"deferral": [10, 5]}, "deferral must be one number.*one call for each"),
        ({"term": np.array([10, 5])}, "term must be one number"),
        ({"escalation": "1%"}, "such as 0.01"),
        ({"frequency": np.array([1, 12])}, "payments a year"),
        ({"year": 1960.25}, "whole calendar year, such as 1960.*mortjax.value"),
        ({"year": [1960, 1961]}, "year must be one number"),
        ({"interest": "2%"}, "2% is 0.02"),
        ({"interest": pd.Series([0.02, 0.03], [5, 5])}, "a maturity twice"),
        ({"age": 65.5}, "mortjax.value takes exact ages"),
    ],
)
@pytest.mark.parametrize("kind", ["cohort", "period"])
def test_what_is_impossible_names_its_cure(terms, advice, kind):
    with pytest.raises(ValueError, match=advice):
        mj.annuity(RATES, **{"age": 65, "interest": 0.02, "kind": kind, "year": 1960} | terms)


@pytest.fixture(scope="module")
def fit(small):
    return mj.fit(mj.models.LeeCarter(), small)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda fit: mj.converge(fit, years=2040, horizon=5), "years=2040 is a number of years"),
        (lambda fit: mj.converge(fit, 0.1, horizon=5), "If you meant 0.1%, pass 0.001"),
        (lambda fit: mj.summary(fit, 0.05), "may have meant 0.95"),
    ],
)
def test_slips_with_a_fit(fit, call, advice):
    with pytest.warns(mj.DataWarning, match=advice):
        call(fit)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda fit: mj.summary(fit, [0.9, 0.95]), "level must be one number"),
        (lambda fit: mj.converge(fit, taper=(0.85, 1.1)), "two rising ages"),
        (lambda _: mj.group_ages(DATA, 5), "lower bounds, such as"),
        (lambda _: mj.group_years(DATA, [1960, 1965]), "width must be one number"),
        (lambda _: mj.joint_annuity(TABLE, TABLE, (65, [60, 62]), 0.02), "the two lives' ages"),
    ],
)
def test_lists_and_numbers_in_each_others_place(fit, call, advice):
    with pytest.raises(ValueError, match=advice):
        call(fit)


def test_real_populations_raise_no_alarm(hmd_dir):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Many of these|Death rates from age")
        for country, sex in (("JPN", "female"), ("ISL", "male"), ("FRATNP", "male")):
            data = mj.read_hmd(hmd_dir / country, sex=sex)
            for years in (slice(3), slice(-3, None)):
                assert 20 < mj.life_expectancy(data.isel(year=years)).mean() < 90


@pytest.mark.parametrize(("ages", "years"), [((55, 75), (1961, 1990)), ((20, 59), (1990, 2019))])
def test_months_are_noticed_where_mortality_was_high_or_the_ages_are_young(hmd_dir, ages, years):
    data = mj.read_hmd(hmd_dir / "GBRTENW", sex="male", ages=ages, years=years)
    with pytest.warns(mj.DataWarning, match="divide months by 12"):
        mj.from_arrays(
            data["deaths"].T, 12 * data["exposure"].T, ages=data["age"].values, years=data["year"].values
        )


def test_a_few_deaths_in_thin_cells_are_not_rates_per_thousand():
    deaths, exposure = np.eye(8, 10), np.where(np.eye(8, 10), 0.4, 2)
    with warnings.catch_warnings(action="error"):
        mj.from_arrays(deaths, exposure, ages=range(70, 78), years=range(2010, 2020))


def test_maturities_written_as_text_are_put_in_order():
    written = mj.annuity(TABLE, 65, {"1": 0.01, "10": 0.03, "2": 0.015})
    assert written == mj.annuity(TABLE, 65, {1: 0.01, 2: 0.015, 10: 0.03})


@pytest.mark.parametrize("weights", [[2010], 2010, (2010, 2011), {2010}])
def test_years_are_not_weights(small, weights):
    with pytest.raises(mj.DataError, match=r"weights=\{2010: 0"):
        mj.fit(mj.models.LeeCarter(), small, weights=weights)


def test_a_weight_given_as_a_percentage(small):
    with pytest.warns(mj.DataWarning, match="weight of 25 counts"):
        mj.fit(mj.models.LeeCarter(), small, weights={2010: 25})


@pytest.mark.parametrize("method", ["two_stage", pytest.param("mle", marks=pytest.mark.slow)])
def test_priors_that_have_no_effect(small, method):
    with pytest.warns(mj.ModelWarning, match="priors on drift have no effect.*method='nuts'"):
        mj.fit(mj.models.LeeCarter(priors={"drift": dist.Normal(0, 0.01)}), small, method)


@pytest.fixture
def three():
    return mj.example_data(ages=(70, 77), years=(2000, 2019), populations=["north", "isle", "south"])


@pytest.mark.filterwarnings("ignore:Age .* in isle")
@pytest.mark.parametrize("batching", ["threads", "vmap"])
def test_a_population_without_deaths_is_named_and_can_be_skipped(three, batching):
    model, whole = mj.models.LeeCarter(), mj.fitted_rates(mj.fit(mj.models.LeeCarter(), three))
    three["deaths"].loc["isle"] = 0
    with pytest.raises(mj.DataError, match=r"isle: There are no deaths.*on_error='skip'"):
        mj.fit(model, three, batching=batching)
    with pytest.warns(mj.DataWarning, match="isle could not be fitted"):
        fit = mj.fit(model, three, on_error="skip", batching=batching)
    assert list(json.loads(fit.attrs["skipped"])) == ["isle"]
    np.testing.assert_allclose(mj.fitted_rates(fit), whole.sel(population=["north", "south"]))


def test_warnings_from_inside_a_fit_name_their_population(three):
    three["deaths"].loc["isle", 2018, 70] = 0
    with pytest.warns(mj.DataWarning, match="isle: 1 cells have zero deaths"):
        mj.fit(mj.models.LeeCarter(family="gaussian"), three)
