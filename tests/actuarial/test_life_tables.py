import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj


def schedule(values, ages=None, open_ended=False, years=None):
    values = np.asarray(values, dtype=float)
    ages = np.arange(values.shape[-1]) if ages is None else np.asarray(ages)
    widths = np.append(np.diff(ages), np.inf if open_ended else ages[-1] - ages[-2])
    coords = {"age": ages, "age_width": ("age", widths)} | ({} if years is None else {"year": years})
    return xr.DataArray(values, coords, ("draw", "year", "age")[-values.ndim :])


def logistic(ages):
    return 1 / (1 + np.exp(11 - 0.11 * (np.asarray(ages) + 0.5)))


@pytest.mark.parametrize(("name", "sex"), [("mltper", "male"), ("fltper", "female")])
def test_published_australian_life_expectancy(formats_dir, name, sex):
    table = pd.read_csv(formats_dir / f"hmd_AUS_{name}_1x1.txt", sep=r"\s+", skiprows=2)
    rates = schedule(table["mx"].to_numpy().reshape(-1, 111), open_ended=True)
    published = table["ex"].to_numpy().reshape(-1, 111)[:, [0, 65]]
    np.testing.assert_allclose(mj.life_expectancy(rates, [0, 65], sex=sex), published, atol=0.007, rtol=0)


def test_abridged_table_by_hand():
    table = mj.life_table(schedule([0.02, 0.1], [60, 65], open_ended=True), radix=1)
    q = 0.1 / 1.05
    np.testing.assert_allclose(table["qx"], [q, 1])
    np.testing.assert_allclose(table["ax"], [2.5, 10])
    np.testing.assert_allclose(table["ex"], [5 - 2.5 * q + (1 - q) * 10, 10])


@pytest.mark.parametrize(
    ("infant", "sex", "a0"),
    [
        ("andreev-kingkade", "male", 0.14929 - 1.99545 * 0.01),
        ("coale-demeny", "female", 0.053 + 2.8 * 0.01),
        ("half", "male", 0.5),
    ],
)
def test_infant_rules(infant, sex, a0):
    rates = schedule([0.01, 0.001, 0.02], open_ended=True).assign_coords(sex=sex)
    assert mj.life_table(rates, infant=infant)["ax"][0] == pytest.approx(a0)


def test_each_population_uses_its_own_sex():
    both = mj.example_data(sex=["female", "male"])
    for sex in ("female", "male"):
        alone = mj.life_expectancy(mj.example_data(sex=sex))
        np.testing.assert_allclose(mj.life_expectancy(both).sel(population=sex), alone)


def test_identities_hold_for_any_rates():
    rates = schedule(np.exp(np.random.default_rng(0).uniform(-9, 2, (700, 20))), [0, 1, *range(5, 95, 5)])
    table = mj.life_table(rates)
    assert ((table["qx"] >= 0) & (table["qx"] <= 1)).all()
    np.testing.assert_allclose(table["dx"].sum("age"), 100_000)
    np.testing.assert_allclose(table["dx"], table["mx"] * table["Lx"])
    np.testing.assert_allclose(table["Tx"].sel(age=0), table["Lx"].sum("age"))
    np.testing.assert_allclose(table["ex"].sel(age=65), mj.life_expectancy(rates, 65))
    np.testing.assert_allclose(mj.life_table(rates, age=65)["ex"], table["ex"].sel(age=slice(65, None)))


def test_closures():
    whole, cut = schedule(logistic(range(111)), open_ended=True), schedule(logistic(range(91)))
    np.testing.assert_allclose(mj.life_table(cut)["mx"], whole)
    assert mj.life_expectancy(cut, 90, closure="constant") == pytest.approx(1 / logistic(90))
    assert mj.life_expectancy(cut, 90, closure="truncate") == pytest.approx(1 / (1 + logistic(90) / 2))
    with pytest.warns(mj.DataWarning, match="extrapolated"):
        mj.life_expectancy(cut.sel(age=slice(20, 29)))


@pytest.mark.parametrize("ages", [(0, 100), None])
def test_icelands_empty_old_ages_give_the_expectancy_of_one_open_group(hmd_dir, ages):
    years = mj.life_expectancy(mj.read_hmd(hmd_dir / "ISL", sex="male", ages=ages), [0, 65])
    assert np.isfinite(years).all()
    data = mj.read_hmd(hmd_dir / "ISL", sex="male", years=(1950, 2018))
    young, old = data.sel(age=slice(65, 89)), data.sel(age=slice(90, None)).sum("age")
    rates = (young["deaths"] / young["exposure"]).values
    alive = np.exp(-np.cumsum(np.c_[np.zeros(len(rates)), rates], axis=1))
    expected = np.trapezoid(alive) + alive[:, -1] * old["exposure"] / old["deaths"]
    # Under a third live from 65 to 90, and the two closures may differ by most of a year there.
    np.testing.assert_allclose(years.sel(age=65, year=data["year"]), expected, atol=0.25)
    assert 80 < years.sel(year=2015, age=0) < 82


def test_missing_rates_are_reported():
    data = mj.example_data()
    data["deaths"].loc[1980, 30] = np.nan
    with pytest.warns(mj.DataWarning, match="1 life expectancies"):
        years = mj.life_expectancy(data, [0, 65])
    assert np.isnan(years.sel(year=1980, age=0))


def test_ages_above_the_last_follow_the_closure():
    cut, whole = schedule(logistic(range(91))), schedule(logistic(range(111)), open_ended=True)
    np.testing.assert_allclose(
        mj.life_expectancy(cut, [0, 95, 110, 115]),
        [*mj.life_expectancy(whole, [0, 95]), *[1 / logistic(110)] * 2],
    )


def test_one_life_expectancy_does_not_depend_on_the_other_ages_wanted():
    grouped = mj.group_ages(mj.example_data(years=(2018, 2019)), [0, 1, *range(5, 90, 5)])
    together = mj.life_expectancy(grouped, [67, 0, 65])
    for age in (0, 65, 67):
        xr.testing.assert_equal(together.sel(age=age), mj.life_expectancy(grouped, age))


def test_cohort_follows_the_diagonal():
    values = np.random.default_rng(1).uniform(0.01, 0.4, (3, 12, 10))
    rates = schedule(values, range(80, 90), open_ended=True, years=np.arange(2020, 2032))
    table = mj.life_table(rates, kind="cohort", age=82, year=2023)
    diagonal = np.stack([values[:, 3 + k, 2 + k] for k in range(7)], axis=1)
    np.testing.assert_allclose(table["mx"].sel(age=slice(88)), diagonal)
    with pytest.raises(mj.DataError, match="horizon=13"):
        mj.life_expectancy(rates, 82, kind="cohort", year=2025)


def test_cohort_equals_period_when_nothing_changes():
    rates = schedule(np.tile(logistic(range(91)), (40, 1)), years=np.arange(2020, 2060))
    np.testing.assert_allclose(
        mj.life_expectancy(rates, [60, 70], kind="cohort"), mj.life_expectancy(rates, [60, 70], year=2020)
    )


def test_threads_give_each_schedule_its_own_life_expectancy(monkeypatch):
    factors = np.random.default_rng(0).uniform(0.5, 2, (40, 5, 1))
    rates = schedule(factors * logistic(range(101)))
    alone = mj.life_expectancy(rates)
    monkeypatch.setattr("mortjax.actuarial.life_tables._BLOCK", 3)
    np.testing.assert_allclose(mj.life_expectancy(rates), alone, rtol=1e-13)


def test_life_expectancy_needs_less_memory_than_its_rates():
    rates = schedule(np.tile(logistic(range(101)), (1000, 30, 1)))
    tracemalloc.start()
    mj.life_expectancy(rates)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rates.nbytes / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rates: mj.life_table(np.log(rates)), "log rates"),
        (lambda rates: mj.life_table(rates.sel(age=[0, 1, 3])), "do not follow on"),
        (lambda rates: mj.life_table(rates.values), "'age' coordinate"),
        (lambda rates: mj.life_expectancy(rates, 95, closure="truncate"), "age 95 is not"),
        (lambda rates: mj.life_table(rates, closure="none"), "Unknown closure"),
        (lambda rates: mj.life_table(rates, infant="none"), "Unknown rule"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(schedule(logistic(range(91))))


@pytest.mark.filterwarnings("error::mortjax.DataWarning")
def test_rates_that_end_in_the_seventies_are_warned_of_unless_the_payments_end_too():
    data = mj.example_data(ages=(50, 74), years=(2018, 2019))
    with pytest.warns(mj.DataWarning, match="end at age 74.*closure='truncate'"):
        mj.life_expectancy(data, 65)
    rates = (data["deaths"] / data["exposure"]).sel(year=2019, age=slice(65, 68)).values
    value = mj.annuity(data, 65, 0.0, term=5, kind="period", year=2019)
    assert value.item() == pytest.approx(1 + np.exp(-rates.cumsum()).sum())
