"""Every value comes from the table that is exported, and a table that is read in comes out again."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj

CENTRAL = {"draws": 1, "parameter_uncertainty": False, "path_uncertainty": False}


def exported(rates, folder, **options):
    mj.export(rates, folder / "table.csv", **options)
    return pd.read_csv(folder / "table.csv").pivot(index="age", columns="year", values="q")


def cohort(table, age, year):
    """Its q in each year, with the table's last age and last year holding for ever."""
    rows = np.minimum(age - table.index[0] + np.arange(200), len(table) - 1)
    return table.values[rows, np.minimum(year - table.columns[0] + np.arange(200), table.shape[1] - 1)]


def by_hand(q):
    return 1 + np.cumprod((1 - q) / 1.02).sum()


def improving(ages, widths, years, rng):
    middle = ages + np.minimum(widths, 10) / 2
    trend = np.cumsum(rng.normal(-0.015, 0.01, (years, 1)), axis=0)
    values = np.exp(trend + rng.normal(0, 0.02, len(ages))) / (1 + np.exp(11 - 0.11 * middle))
    coords = {"year": 2020 + np.arange(years), "age": ages, "age_width": ("age", widths)}
    return xr.DataArray(values, coords, ("year", "age"))


@pytest.mark.filterwarnings("ignore::mortjax.errors.DataWarning")
@pytest.mark.parametrize("seed", range(24))
def test_the_exported_table_gives_our_values(seed, tmp_path):
    rng = np.random.default_rng(seed)
    closure, width = ["kannisto", "constant", "truncate"][seed % 3], [1, 5][seed // 3 % 2]
    ages = np.arange(rng.integers(40, 61), rng.integers(78, 112), width)
    widths = np.append(np.diff(ages), np.inf if seed // 6 % 2 else width)
    age, year = int(rng.integers(ages[0], ages[-1])), 2020 + int(rng.integers(3))
    rates = improving(ages, widths, ages[-1] - age + int(rng.integers(8, 50)), rng)
    table = exported(rates, tmp_path, closure=closure)
    q, how = cohort(table, age, year), {"year": year, "closure": closure}

    assert mj.annuity(rates, age, 0.02, **how) == pytest.approx(by_hand(q), rel=1e-6)
    assert mj.assurance(rates, age, 0.02, **how) == pytest.approx(1 - by_hand(q) * 0.02 / 1.02, rel=1e-6)
    period = by_hand(cohort(table[[year]], age, year))
    assert mj.annuity(rates, age, 0.02, kind="period", **how) == pytest.approx(period, rel=1e-6)
    forces = mj.life_table(rates, age=age, kind="cohort", **how)["mx"].values
    np.testing.assert_allclose(-np.expm1(-forces), q[: len(forces)], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*whole age group")
@pytest.mark.parametrize("seed", range(12))
def test_a_table_of_q_comes_out_as_it_went_in(seed, tmp_path):
    rng = np.random.default_rng(seed)
    width, closure = [1, 5][seed % 2], ["kannisto", "constant", "truncate"][seed % 3]
    ages = np.arange(5 * rng.integers(14), rng.integers(86, 120), width)
    q = -np.expm1(-width * rng.uniform(0.9, 1.1, len(ages)) / (1 + np.exp(11 - 0.11 * ages)))
    q[-1] = 1 if seed >= 6 else q[-1]
    data = mj.read_table(pd.DataFrame({"age": ages, "qx": q}), year=2020)
    np.testing.assert_allclose(mj.life_table(data, closure=closure)["qx"].sel(age=ages)[0], q)
    single = exported(data, tmp_path, closure=closure)[2020].loc[: ages[-1] + width - 1]
    np.testing.assert_allclose(1 - np.prod(1 - single.values.reshape(-1, width), axis=1), q, rtol=1e-6)


@pytest.mark.parametrize("closure", ["kannisto", "truncate"])
def test_a_q_of_one_ends_the_table(closure):
    table = pd.DataFrame({"age": range(100, 111), "qx": [*np.linspace(0.4, 0.58, 10), 1]})
    rates = mj.read_table(table, year=2020)["rate"].sel(year=2020)
    np.testing.assert_allclose(mj.annuity(rates, [108, 110], 0.04, closure=closure), [1.59393, 1], atol=5e-6)
    assert mj.life_expectancy(rates, 110, closure=closure) == 0.5
    with pytest.raises(mj.DataError, match="100 to 110"):
        mj.annuity(rates, 111, 0.04, closure=closure)


def test_an_abridged_table_that_ends_in_an_open_group():
    q = [0.05, 0.08, 0.14, 0.25, 0.43, 0.65, 0.83, 1]
    ages = [*(f"{age}-{age + 4}" for age in range(65, 100, 5)), "100+"]
    with pytest.warns(mj.DataWarning, match="whole age group"):
        table = mj.life_table(mj.read_table(pd.DataFrame({"age": ages, "qx": q}), year=2020)).squeeze()
    np.testing.assert_allclose(table["qx"], q)
    assert table["lx"].sel(age=95) / 100_000 == pytest.approx(0.11246, abs=5e-6)


def test_swedish_women_go_on_improving_above_the_fitted_ages(hmd_dir, tmp_path):
    data = mj.read_hmd(hmd_dir / "SWE", sex="female", ages=(60, 84), years=(1990, 2019))
    fit = mj.fit(mj.models.LeeCarter(), data)
    out = mj.forecast(fit, 50, **CENTRAL)
    table, whole = exported(out, tmp_path), mj.annuity(out, [65, 80], 0.02).squeeze()
    np.testing.assert_allclose(whole, [by_hand(cohort(table, age, 2020)) for age in (65, 80)], rtol=1e-6)
    with pytest.warns(mj.DataWarning, match="do not improve after that.*horizon=31"):
        assert mj.annuity(mj.forecast(fit, 5, **CENTRAL), 80, 0.02) < 0.995 * whole[1]


def test_english_men_in_an_open_group(hmd_dir):
    data = mj.read_hmd(hmd_dir / "GBRTENW", sex="male", ages=(60, 110), years=(2018, 2018))
    single, grouped = (
        mj.annuity(one, [65, 90, 95], 0.02, kind="period").squeeze()
        for one in (data, mj.group_ages(data.fillna(0), range(60, 86, 5)))
    )
    # The group's own rate at all its ages would put the last two about 40% and 90% too high.
    assert (abs(grouped / single - 1) < [0.01, 0.05, 0.1]).all()


def test_life_expectancy_inside_a_group():
    data = mj.example_data(ages=(60, 99), years=(2019, 2019))
    grouped = mj.life_expectancy(mj.group_ages(data, range(60, 100, 5)), [62, 77])
    np.testing.assert_allclose(grouped, mj.life_expectancy(data, [62, 77]), rtol=0.005)


def test_the_shock_falls_on_the_closed_table_and_on_annuities_alone(tmp_path):
    fit = mj.fit(mj.models.LeeCarter(), mj.example_data(ages=(70, 79), years=(2000, 2019)))

    def book(rates):
        pension, cover = mj.annuity(rates, 70, 0.02), mj.assurance(rates, 70, 0.02)
        oldest = mj.annuity(rates, 105, 0.0, timing="arrears", term=1).drop_vars("age")
        return xr.concat(
            [x.drop_vars("age", errors="ignore") for x in (pension, cover, pension + 9 * cover, oldest)],
            "policy",
        )

    with warnings.catch_warnings(action="error", category=mj.DataWarning):
        found = mj.one_year_var(fit, book, scenarios=10, horizon=42)
    q = cohort(exported(mj.forecast(fit, 42, **CENTRAL), tmp_path), 70, 2020)
    rise = by_hand(0.8 * q) - by_hand(q)
    np.testing.assert_allclose(
        found["capital"].sel(basis="shock")[:3], [rise, 0, rise], rtol=1e-5, atol=1e-12
    )
    assert (1 - found["shock"][3]) / (1 - found["best_estimate"][3]) == pytest.approx(0.8)
