"""Suppressed counts, absent rows and partial years."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortjax as mj
from mortjax.data.censored import within_range

AGES, YEARS = np.arange(1, 41), np.arange(2000, 2020)
# A trough in childhood and a hump in youth, which improves more slowly.
RATES = (6e-4 / AGES + 6e-4 * np.exp(-(np.log(AGES / 22) ** 2) * 8) + 4e-5 * np.exp(0.09 * AGES)) * np.exp(
    -np.outer(YEARS - 2010, 0.03 - 0.0005 * AGES)
)


def counts(people, seed=0):
    exposure = np.round(people * np.outer(1 + 0.01 * (YEARS - 2010), 1 + 0.003 * AGES))
    cells = {"Year": np.repeat(YEARS, len(AGES)), "Age": np.tile(AGES, len(YEARS))}
    deaths = np.random.default_rng(seed).poisson(RATES * exposure)
    return pd.DataFrame(cells | {"Deaths": deaths.ravel(), "Population": exposure.ravel()})


def wonder(path, table, zeros=True, suppressed=True, remark=""):
    small = table["Deaths"].between(1, 9)
    shown = table.assign(Deaths=table["Deaths"].astype(object).mask(small, "Suppressed"))
    shown = shown[(zeros | (table["Deaths"] > 0)) & (suppressed | ~small)]
    shown.insert(0, "Notes", "")
    footer = [
        "---",
        "Query Parameters:",
        f"Show Zero Values: {zeros}",
        f"Show Suppressed: {suppressed}",
        remark,
    ]
    (path / "wonder.txt").write_text(shown.to_csv(sep="\t", index=False) + "\n".join(footer))
    return path / "wonder.txt"


def assert_totals_agree(data, table, hidden):
    """The hidden cells' total is that of the true counts, within three of its standard errors."""
    filled, true = data["deaths"].values.ravel()[hidden], table["Deaths"].to_numpy()[hidden]
    assert abs(filled.sum() - true.sum()) < 3 * np.sqrt(true.sum())
    np.testing.assert_array_equal(data["deaths"].values.ravel()[~hidden], table["Deaths"][~hidden])


def test_moments_within_a_range_match_scipy():
    means, values = np.array([0.01, 3, 40]), np.arange(1, 10)
    mass = stats.poisson.pmf(values, means[:, None])
    log_probability, expected, variance = within_range(means, np.ones(3), np.full(3, 9))
    np.testing.assert_allclose(np.exp(log_probability), mass.sum(axis=1))
    np.testing.assert_allclose(expected, mass @ values / mass.sum(axis=1))
    np.testing.assert_allclose(variance, mass @ values**2 / mass.sum(axis=1) - expected**2)


@pytest.mark.parametrize("people", [10_000, 40_000])
@pytest.mark.parametrize(("zeros", "suppressed"), [(True, True), (False, True)])
def test_filled_counts_add_up_to_the_true_ones(tmp_path, people, zeros, suppressed):
    table = counts(people)
    with pytest.warns(mj.DataWarning, match="Suppressed.*1 to 9|absent row.*no deaths"):
        data = mj.read_table(wonder(tmp_path, table, zeros, suppressed))
    assert_totals_agree(data, table, table["Deaths"].between(1, 9).to_numpy())
    np.testing.assert_allclose(data["exposure"].values.ravel(), table["Population"], rtol=0.04)
    assert "filled with their expectation" in mj.describe(data)["notes"].item()


def test_rows_hidden_for_being_small(tmp_path):
    table = counts(70_000)
    with pytest.warns(mj.DataWarning, match="absent row.*0 to 9"):
        data = mj.read_table(wonder(tmp_path, table, zeros=False, suppressed=False))
    assert_totals_agree(data, table, (table["Deaths"] < 10).to_numpy())


@pytest.mark.parametrize(("mark", "low", "high"), [("<5", 1, 4), ("Suppressed", 1, 4)])
def test_other_publishers_ranges(mark, low, high):
    table = counts(15_000)
    hidden = table["Deaths"].between(low, high)
    with pytest.warns(mj.DataWarning, match=f"{low} to {high} deaths"):
        data = mj.read_table(table.assign(Deaths=table["Deaths"].astype(object).mask(hidden, mark)))
    assert_totals_agree(data, table, hidden.to_numpy())


def test_zeros_are_taken_to_be_hidden_where_there_must_be_some():
    table = counts(5_000)
    hidden = table["Deaths"] < 5
    with pytest.warns(mj.DataWarning, match="0 to 4 deaths"):
        data = mj.read_table(table.assign(Deaths=table["Deaths"].astype(object).mask(hidden, "<5")))
    assert data["deaths"].min() < 1.5


def test_parts_are_filled_before_they_are_summed(tmp_path):
    parts = pd.concat([counts(20_000, 1).assign(Race="A"), counts(30_000, 2).assign(Race="B")])
    with pytest.warns(mj.DataWarning):
        data = mj.read_table(wonder(tmp_path, parts, zeros=False), sum_over="Race")
    hidden = parts["Deaths"][parts["Deaths"] < 10].sum()
    assert abs(data["deaths"].sum(skipna=False) - parts["Deaths"].sum()) < 3 * np.sqrt(hidden)
    np.testing.assert_allclose(data["exposure"].sum(), parts["Population"].sum(), rtol=1e-3)


def test_a_deleted_row_is_not_taken_for_a_zero(tmp_path):
    with pytest.warns(mj.DataWarning, match="no row for 1 "):
        data = mj.read_table(wonder(tmp_path, counts(5e6).drop(index=100), zeros=False))
    assert mj.describe(data)["missing"].item() == 1


@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("LeeCarter", None),
        *(pytest.param(m, "mle", marks=pytest.mark.slow) for m in ("SmoothTrend", "StateSpaceLeeCarter")),
    ],
)
def test_fitted_rates_are_not_biased(tmp_path, model, method):
    table = counts(30_000)
    with pytest.warns(mj.DataWarning, match="Suppressed"):
        filled = mj.read_table(wonder(tmp_path, table))
    small = table["Deaths"].between(1, 9).to_numpy().reshape(RATES.shape)
    ages = small.mean(axis=0) > 0.4

    def ratio(data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mj.ModelWarning)
            warnings.simplefilter("ignore", mj.DataWarning)
            rates = mj.fitted_rates(mj.fit(getattr(mj.models, model)(), data, method))
        return np.mean(rates.values.reshape(-1, *RATES.shape)[..., ages] / RATES[:, ages])

    error = 3 / np.sqrt(filled["deaths"].values[:, ages].sum())
    assert abs(ratio(filled) - 1) < error
    assert ratio(filled.where(~small)) > 1 + error  # as if they were missing at random


@pytest.mark.parametrize(
    "label", ["2019 (provisional and partial)", "2019 (Jan-Jun)", "2019 (year to date)", "2019 (weeks 1-21)"]
)
def test_a_year_labelled_partial_is_left_out(label):
    table = counts(1e6).astype({"Year": str}).replace({"Year": {"2019": label, "2018": "2018 (provisional)"}})
    wide = [table.pivot(index="Age", columns="Year", values=name) for name in ("Deaths", "Population")]
    coded = table.assign(**{"Year Code": table["Year"].str[:4]})
    for tables, columns in (([table], None), (wide, None), ([coded], {"year": "Year Code"})):
        with pytest.warns(mj.DataWarning, match="partial year.*2019"):
            assert mj.read_table(*tables, columns=columns)["year"][-1] == 2018


def test_a_footer_can_say_where_the_last_year_ends(tmp_path):
    path = wonder(
        tmp_path, counts(1e6), remark="8. Deaths occurring through March 02,2019 as of March 10,2019."
    )
    with pytest.warns(mj.DataWarning, match="partial year.*2019"):
        assert mj.read_table(path)["year"][-1] == 2018
    path = wonder(tmp_path, counts(1e6), remark="8. Deaths occurring through December 31,2019.")
    assert mj.read_table(path)["year"][-1] == 2019


def test_a_year_that_lacks_months_is_left_out():
    table = pd.concat([counts(1e6).assign(Month=month) for month in range(1, 13)])
    with pytest.warns(mj.DataWarning, match="partial year.*2019|counted once") as caught:
        data = mj.read_table(table[(table["Year"] < 2019) | (table["Month"] < 4)], sum_over="Month")
    assert len(caught) == 2
    np.testing.assert_array_equal(data["deaths"].values.ravel(), 12 * counts(1e6)["Deaths"][: -len(AGES)])


def test_wonder_specimens(formats_dir):
    with pytest.warns(mj.DataWarning) as caught:
        data = mj.read_table(
            formats_dir / "nchs_wonder_provisional_by_race_2018-2022.txt",
            columns={"population": "Single Race 6"},
        )
        single = mj.read_table(formats_dir / "cdc_wonder_csv_single_age_suppressed.csv", year="2020-2024")
    assert any("partial year(s) '2022'" in str(warning.message) for warning in caught)
    assert dict(data.sizes) == {"population": 6, "year": 4, "age": 22}
    assert data.sel(population="White", year=2021, age=65).to_array().values.tolist() == [231097, 13103149]
    cell = data.sel(population="Black or African American", year=2020, age=1)
    assert cell.to_array().values.tolist() == [917, 2158900]
    assert data["deaths"].sel(age=slice(0, 80)).notnull().all()
    # The ages around them show 10 to 17 deaths, so the hidden counts are Poisson means cut off at 9.
    lowest, highest = (stats.poisson(mean).expect(lb=1, ub=9, conditional=True) for mean in (8, 17))
    hidden = single["deaths"].sel(age=[7, 10, 11])
    assert ((lowest < hidden) & (hidden < highest)).all()
