import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import mortjax as mj
from tests import schemes
from tests.schemes import STUDY

TRUTH = {
    band: schemes.law() * schemes.true_ratio(schemes.law()["age"], band == "high") for band in ("high", "low")
}


def test_it_matches_a_count_day_by_day():
    rng = np.random.default_rng(0)
    table = schemes.records(rng, 60).assign(sex=rng.choice(["F", "M"], 60))
    table["start"] = np.minimum(
        table["start"] + pd.to_timedelta(rng.integers(-300, 900, 60), "D"),
        table["end"].fillna("2020-01-01") - pd.Timedelta(days=1),
    )
    years = xr.DataArray([1, 0.97, 1.1, 0.9, 0.92], {"year": range(2015, 2020)})
    rates = {"female": years * schemes.law(level=0.7), "male": years * schemes.law()}
    rows = []
    for one in table.itertuples():
        days = pd.date_range(max(one.start, pd.Timestamp("2015")), one.end if one.dead else "2019-12-31")
        age = days.year - one.dob.year - (100 * days.month + days.day < 100 * one.dob.month + one.dob.day)
        dies = days == one.end
        lived = one.pension * ~dies / (365 + days.is_leap_year)
        force = rates["female" if one.sex == "F" else "male"].values[days.year - 2015, age - 30]
        sums = {"exposure": lived, "actual": one.pension * dies, "expected": lived * force}
        rows.append(pd.DataFrame({"band": one.band, "year": days.year, "age": age, **sums}))
    expected = pd.concat(rows).groupby(["band", "year", "age"]).sum()

    found = mj.experience(table, rates, by=["band", "year", "age"], amount="pension", **STUDY)
    np.testing.assert_array_equal(found.index.tolist(), expected.index.tolist())
    np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-9)
    total = mj.experience(table, rates, amount="pension", **STUDY)
    for by in ("sex", "age_band", ["year", "band"]):
        parts = mj.experience(table, rates, by=by, amount="pension", **STUDY)
        np.testing.assert_allclose(parts[list(expected)].sum(), total[list(expected)].iloc[0])


@pytest.mark.filterwarnings("ignore:.*duplicates in every column")
def test_intervals_credibility_and_bands():
    table = schemes.records(np.random.default_rng(1), 3000)
    found = mj.experience(table, schemes.law(), by="age", age_bands=[70, 85], level=0.9, **STUDY)
    assert found.index.tolist() == ["60-69", "70-84", "85+"] and found["actual"].sum() == table["dead"].sum()
    ends = stats.chi2.ppf([[0.05], [0.95]], 2 * found["actual"] + 1) / 2 / found["expected"].values
    np.testing.assert_allclose(found[["low", "high"]].T, ends)
    np.testing.assert_allclose(found["credibility"], np.sqrt(found["actual"] / 1537), rtol=1e-3)
    equal = mj.experience(
        table.assign(pension=500),
        schemes.law(),
        by="age",
        age_bands=[70, 85],
        level=0.9,
        amount="pension",
        **STUDY,
    )
    np.testing.assert_allclose(equal.iloc[:, 3:], found.iloc[:, 3:])


def test_an_age_at_entry_serves_for_a_date_of_birth():
    table = pd.DataFrame(
        {"issued": ["2015-03-01", "2014-07-01"], "age": [60, 70], "end": [None, "2018-10-01"], "dead": [0, 1]}
    )
    how = {"age_at_entry": "age", "entry": "issued", "exit": "end", "died": "dead", "window": (2018, 2018)}
    found = mj.experience(table, schemes.law(), by="age", **how)
    assert found.index.tolist() == [62, 63, 73, 74]
    np.testing.assert_allclose(found["exposure"], np.array([59, 306, 181, 92]) / 365)


def test_what_the_table_lacks_is_said():
    table = schemes.records(np.random.default_rng(2), 200)
    with pytest.raises(mj.DataError, match=r"rows \d+, .* outside the table.*ages=\(65, 150\)"):
        mj.experience(table, schemes.law(range(65, 111)), **STUDY)
    with pytest.warns(mj.DataWarning, match="nearest year's stand in for 2015 to 2016"):
        mj.experience(table, mj.basis(schemes.law(), 2017, 0.01), **STUDY)


def test_the_plot_shows_each_ratio_and_interval():
    table = schemes.records(np.random.default_rng(3), 500).replace({"band": {"high": "$a$"}})
    found = mj.experience(table, schemes.law(), by=["band", "year"], **STUDY)
    ax = mj.plots.experience(found, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[1].get_ydata(), found.loc["low", "ratio"])
    ends = np.array(ax.collections[1].get_segments())[..., 1]
    np.testing.assert_allclose(ends, found.loc["low", ["low", "high"]])
    assert ax.get_legend().get_texts()[0].get_text() == r"\$a\$"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.DataWarning")
@pytest.mark.parametrize("amount", [None, "pension"])
@pytest.mark.parametrize(
    ("lives", "count"), [(2000, 1500), pytest.param(50_000, 300, marks=pytest.mark.reproduction)]
)
def test_the_intervals_hold_the_truth(lives, count, amount):
    """With two intervals for each scheme, the standard errors are 0.4% and 0.9%."""
    rng, held = np.random.default_rng(lives), []
    for _ in range(lives * count // 500_000):
        table = schemes.records(rng, 500_000).assign(scheme=np.arange(500_000) // lives)
        found = mj.experience(table, TRUTH, by=["scheme", "band"], amount=amount, **STUDY)
        held += ((found["low"] < 1) & (found["high"] > 1)).tolist()
    print(np.mean(held))
    assert len(held) == 2 * count and 0.92 < np.mean(held) < 0.98


def test_a_placeholder_for_a_birth_and_a_table_for_the_other_sex():
    table = schemes.records(np.random.default_rng(0), 50).assign(sex="male")
    table.loc[7, ["dob", "sex"]] = pd.Timestamp("1900-01-01"), "female"
    table.loc[7, ["end", "dead"]] = pd.NaT, False
    with (
        pytest.warns(mj.DataWarning, match="row 7, the age is over 115"),
        pytest.warns(match="row 7, 'sex' is not"),
    ):
        mj.experience(table, schemes.law().assign_coords(sex="male"), **STUDY)


def test_a_column_may_be_named_by_a_number():
    table = schemes.records(np.random.default_rng(2), 200)
    named = mj.experience(table, schemes.law(), by="band", **STUDY)
    numbered = mj.experience(table.rename(columns={"band": 0}), schemes.law(), by=0, **STUDY)
    np.testing.assert_array_equal(numbered, named)
    with pytest.raises(mj.DataError, match="has no column 0"):
        mj.graduate(table, factors=0, **STUDY)
