import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj
from tests import schemes
from tests.schemes import COLUMNS

CURVE = {1: 0.01, 10: 0.03, 30: 0.04}


def survival(rates, age, time, months):
    """``(draw, month)``, from the hazard between each birthday, new year and payment and the next."""
    table = rates.values.reshape(-1, *rates.shape[-2:])
    steps = np.unique(np.r_[months, np.arange(1, 182) - age % 1, np.arange(1, 182) - time % 1])
    middle = (steps[1:] + steps[:-1]) / 2
    year, at = (
        np.minimum(x + middle, n - 1).astype(int)
        for x, n in zip((time - 2024, age - 30), table.shape[1:], strict=True)
    )
    hazard = np.cumsum(np.c_[np.zeros(len(table)), table[:, year, at] * np.diff(steps)], axis=1)
    return np.exp(-hazard[:, np.searchsorted(steps, months)])


def loop(table, rates, date, frequency):
    """Expected payments ``(member, draw, payment)``, one member at a time."""
    date, times = pd.Timestamp(date), np.arange(180 * frequency) / frequency
    time, found = date.year + (date.day_of_year - 1) / (365 + date.is_leap_year), []
    dates = pd.DatetimeIndex([date + pd.DateOffset(months=n) for n in range(0, 600, 12 // frequency)])
    dates += pd.offsets.MonthEnd(0) if date.is_month_end else pd.Timedelta(0)
    for one in table.itertuples():
        birthdays = np.datetime64(one.dob, "M") + 12 * np.arange(130) + np.timedelta64(one.dob.day - 1, "D")
        age = np.interp(np.datetime64(date, "D").astype(int), birthdays.astype(int), np.arange(130))
        own = survival(rates[one.sex], age, time, times)
        spouse = survival(
            rates["male" if one.sex == "female" else "female"], age + one.spouse_age_gap, time, times
        )
        retires = one.dob + pd.DateOffset(months=round(12 * one.retirement_age))
        first = np.argmax(dates >= retires)
        since = (np.arange(len(times)) - first) / frequency
        due = (
            one.pension
            * (1 + one.revaluation) ** times[first]
            * (1 + one.escalation) ** (since // 1)
            * (since >= 0)
        )
        chance = np.where(since < one.guarantee, own[:, [first]], own)
        found.append(due / frequency * (chance + one.spouse_share * one.married * spouse * (1 - own)))
    return np.array(found), times


@pytest.mark.parametrize(
    ("count", "draws", "frequency", "date", "tolerance"),
    [
        (12, 1, 12, "2025-03-31", 1e-6),
        (12, 3, 12, "2024-02-29", 1e-6),
        (20, 60, 1, "2026-12-31", 1e-6),
        (30, 2, 4, "2025-01-01", 1e-6),
        (400, 3, 12, "2025-06-30", 1e-4),  # too many for points of their own
    ],
)
def test_it_matches_a_loop_over_members_and_months(count, draws, frequency, date, tolerance):
    """Lives are cut off when two in a billion survive under the central table, and more do in some draws."""
    rng = np.random.default_rng(count + draws)
    table, rates = schemes.members(rng, count), schemes.by_sex(rng, draws)
    found = mj.value(table, rates, 0.03, date=date, frequency=frequency, **schemes.terms(table))
    paid, times = loop(table, rates, date, frequency)
    worth = paid @ 1.03**-times
    np.testing.assert_allclose(found["liability"], worth.sum(0), rtol=tolerance)
    np.testing.assert_allclose(found["by_member"], worth.mean(1), rtol=10 * tolerance)
    yearly = paid.sum(0).reshape(draws, -1, frequency).sum(-1)[:, : found.sizes["year"]]
    np.testing.assert_allclose(found["cash_flow"], yearly, atol=3 * tolerance * yearly.max())
    assert found["by_member"].sum() == pytest.approx(found["liability"].mean().item(), rel=1e-12)
    if draws == 1:
        assert found["duration"] == pytest.approx((paid @ (times * 1.03**-times)).sum() / worth.sum())


@pytest.mark.parametrize("frequency", [1, 12])
def test_it_matches_annuity_and_joint_annuity(frequency):
    rates = schemes.by_sex(np.random.default_rng(0), 4)
    rates = {sex: one.sel(age=slice(95)) for sex, one in rates.items()}
    man = pd.DataFrame({"dob": ["1965-01-01"], "sex": ["M"], "pension": [1]})
    how, same = {"frequency": frequency, "escalation": 0.02}, {"year": 2025, "deferral": 5}

    def value(**terms):
        return mj.value(man, rates, CURVE, date="2025-01-01", retirement_age=65, **COLUMNS, **how, **terms)

    np.testing.assert_allclose(
        value()["liability"], mj.annuity(rates["male"], 60, CURVE, **how, **same), rtol=1e-8
    )
    couple = mj.joint_annuity(rates["male"], rates["female"], (60, 57), CURVE, 1, 0.5, **how, **same)
    np.testing.assert_allclose(value(spouse_share=0.5, spouse_age_gap=-3)["liability"], couple, rtol=1e-8)


@pytest.mark.parametrize(
    ("dob", "age", "frequency", "missed"),
    [
        ("1960-07-31", 65, 12, 4),
        ("1960-08-31", 65, 12, 5),
        ("1960-09-01", 65, 12, 6),
        ("1960-12-31", 65, 4, 3),
        ("1960-10-01", 65, 2, 2),
        ("1959-05-31", 66.1667, 12, 4),
    ],
)
def test_a_pension_starts_on_the_first_calendar_payment_date_from_retirement(dob, age, frequency, missed):
    nobody_dies = schemes.law().where(schemes.law()["age"] > 70, 0)
    one = pd.DataFrame({"dob": [dob], "sex": "M", "pension": frequency})
    how = {"date": "2025-03-31", "retirement_age": age, "frequency": frequency, **COLUMNS}
    assert mj.value(one, nobody_dies, 0, **how)["cash_flow"][0] == pytest.approx(frequency - missed)


def test_the_standard_ultimate_life_table():
    ages, c = np.arange(20, 131), 1.124
    makeham = xr.DataArray(0.00022 + 2.7e-6 * c**ages * (c - 1) / np.log(c), {"age": ages})
    one = pd.DataFrame({"dob": ["1960-03-31"], "pension": [1]})
    how = {"date": "2025-03-31", "birth": "dob", "amount": "pension", "frequency": 1}
    assert mj.value(one, makeham, 0.05, **how)["liability"] == pytest.approx(13.5498, abs=5e-5)
    couple = mj.value(one, makeham, 0.05, spouse_share=0.5, spouse_age_gap=-5, **how)
    assert couple["liability"] == pytest.approx(14.8149, abs=5e-5)


def test_discounted_cash_flows_are_the_liability():
    rng = np.random.default_rng(1)
    table = schemes.members(rng, 50)
    found = mj.value(
        table, schemes.by_sex(rng, 5), CURVE, date="2025-03-31", frequency=1, **schemes.terms(table)
    )
    times = found["year"].values - 2025
    factors = (1 + np.interp(times, list(CURVE), list(CURVE.values()))) ** -times
    np.testing.assert_allclose(found["cash_flow"].values @ factors, found["liability"], rtol=1e-12)
    np.testing.assert_allclose(found["present_value"].sum("year"), found["liability"], rtol=1e-12)


def test_increases_along_the_yield_curve_cancel_it():
    table = schemes.members(np.random.default_rng(2), 20)
    how = {"date": "2025-03-31", "frequency": 1, "retirement_age": 65, **COLUMNS}
    indexed = mj.value(table, schemes.law(), CURVE, escalation=CURVE, revaluation=CURVE, **how)
    np.testing.assert_allclose(indexed["by_member"], mj.value(table, schemes.law(), 0, **how)["by_member"])


def test_tables_are_matched_to_the_members_columns():
    table = schemes.members(np.random.default_rng(3), 30).assign(collar=["Blue", "white"] * 15)
    levels = {"female, blue": 1, "male, blue": 1.3, "female, white": 0.7, "male, white": 0.9}
    rates, how = {name: schemes.law(level=x) for name, x in levels.items()}, {"spouse_share": 0.5, **COLUMNS}
    found = mj.value(table, rates, 0.03, date="2025-03-31", **how)["by_member"]
    white = {sex: rates[f"{sex}, white"] for sex in ("female", "male")}
    np.testing.assert_allclose(
        found[1::2], mj.value(table[1::2], white, 0.03, date="2025-03-31", **how)["by_member"]
    )


@pytest.mark.parametrize(
    "labels",
    [pd.interval_range(0, 2e4, 2), ["Works, North", "Staff"], [True, False]],
    ids=["intervals", "commas", "flags"],
)
def test_any_labels_can_name_the_tables(labels):
    table = schemes.members(np.random.default_rng(3), 6).assign(band=list(labels) * 3, ill=False)
    laws, how = [schemes.law(level=1.3), schemes.law(level=0.7)], {"date": "2025-03-31", **COLUMNS}
    rates = {(sex, label): law for sex in ("female", "male") for label, law in zip(labels, laws, strict=True)}
    found = mj.value(table, rates, 0.03, **how)["by_member"]
    for at, law in enumerate(laws):
        np.testing.assert_allclose(found[at::2], mj.value(table[at::2], law, 0.03, **how)["by_member"])


@pytest.mark.parametrize("labels", [(True, False), ("M", "W")], ids=["flags", "collars"])
def test_the_factors_of_a_graduation_find_their_own_columns(labels):
    """Though two have the same labels, or these could stand for sexes."""
    rows = [(one, other) for one in labels for other in labels]
    table = pd.DataFrame(rows, columns=["now", "first"]).assign(dob="1960-01-01", sex="f", pension=1)
    laws = [schemes.law(level=x).assign_coords(factors='["first", "now"]') for x in (0.7, 0.9, 1.1, 1.3)]
    rates = {row[::-1]: law for row, law in zip(rows, laws, strict=True)}
    found = mj.value(table, rates, 0.03, date="2025-01-01", frequency=1, **COLUMNS)
    np.testing.assert_allclose(found["by_member"], [mj.annuity(law, 65, 0.03) for law in laws])


def test_the_last_day_of_a_year_needs_its_rates_if_it_has_them():
    rates = schemes.random_rates(np.random.default_rng(5), 1)
    table = pd.DataFrame({"dob": ["1958-12-31"], "sex": "f", "pension": 1})
    with pytest.raises(mj.DataError, match="rates that these members need are missing"):
        mj.value(table, rates.where(rates["year"] > 2024), 0.03, date="2024-12-31", **COLUMNS)


@pytest.mark.parametrize("names", [("female", "male", "total"), ("female", "male", "unknown"), (2, 1)])
def test_a_spouse_has_the_other_sex_however_the_tables_are_named(names):
    laws = [schemes.law(level=x) for x in (0.7, 1.3, 1)]
    table = pd.DataFrame({"dob": "1960-01-01", "sex": names[:2], "pension": 1})
    how = {"date": "2025-01-01", "frequency": 1, "spouse_share": 0.5, **COLUMNS}
    found = mj.value(table, dict(zip(names, laws, strict=False)), 0.03, **how)
    couples = [mj.joint_annuity(laws[i], laws[1 - i], (65, 65), 0.03, 1, 0.5) for i in (0, 1)]
    np.testing.assert_allclose(found["by_member"], couples)


def test_three_codes_for_sex_do_not_tell_the_spouses():
    table = pd.DataFrame({"dob": "1960-01-01", "sex": [1, 2, 9], "pension": 1})
    rates = dict.fromkeys([1, 2, 9], schemes.law())
    with pytest.raises(mj.DataError, match="no table for the spouse"):
        mj.value(table, rates, 0.03, date="2025-01-01", spouse_share=0.5, **COLUMNS)


def test_draws_are_paired_whatever_the_order_of_the_dimensions():
    rates = xr.DataArray([[0.7, 0.9, 1], [1.1, 1.2, 1.5]], dims=("chain", "draw")) * schemes.law()
    table = pd.DataFrame({"dob": "1960-01-01", "sex": ["f", "m"], "pension": 1})
    found = mj.value(table, {"female": rates, "male": rates.T}, 0.03, date="2025-01-01", **COLUMNS)
    np.testing.assert_allclose(found["liability"], 2 * mj.annuity(rates, 65, 0.03, frequency=12), rtol=1e-6)


def test_a_forecast_serves_from_the_last_day_of_the_year_before_it():
    table = pd.DataFrame({"dob": ["1958-12-31"], "sex": "f", "pension": 1})
    rates = schemes.random_rates(np.random.default_rng(5), 3)
    found = mj.value(table, rates, 0.03, date="2023-12-31", frequency=1, **COLUMNS)["liability"]
    # One day in each year of age has the year before's rates.
    np.testing.assert_allclose(found, mj.annuity(rates, 65, 0.03), rtol=1e-4)


def test_a_birth_with_two_digits_precedes_the_date():
    table, how = pd.DataFrame({"sex": ["f"], "pension": 1}), {"date": "2020-06-30", **COLUMNS}
    with pytest.warns(mj.DataWarning, match="two digits"):
        found = mj.value(table.assign(dob="13/05/23"), schemes.law(), 0.03, **how)
    assert (
        found["liability"]
        == mj.value(table.assign(dob="1923-05-13"), schemes.law(), 0.03, **how)["liability"]
    )


MEN, WOMEN = (schemes.law().assign_coords(sex=sex) for sex in ("male", "female"))


@pytest.mark.parametrize(
    ("columns", "change", "advice"),
    [
        ({"dob": ["1960-01-01", "1907-01-01", "1950-01-01"]}, {}, "row 1, the age is over 115"),
        ({"Status": ["D", "Deceased", "alive"]}, {}, "row 1, 'Status' says that the member has died"),
        ({"dead": [False, False, True]}, {}, "row 2, 'dead' says"),
        ({"sex": ["m", "?", "m"]}, {}, "row 1, 'sex' is not a known sex"),
        ({"sex": ["m", "m", "f"]}, {"rates": MEN}, "row 2, 'sex' is not 'male'"),
        ({}, {"rates": {"female": MEN, "male": WOMEN}}, "Swap them"),
        ({}, {"rates": MEN, "spouse_share": 0.5}, "on rates for the same sex"),
        ({}, {"married": 0.8}, "Give spouse_share="),
        ({}, {"revaluation": 0.02}, "Give retirement_age="),
        ({}, {"guarantee": 36}, "number of months"),
        ({}, {"escalation": [0, 0.03, 0.02]}, "name a column"),
    ],
)
def test_slips(columns, change, advice):
    table = pd.DataFrame({"dob": "1960-01-01", "sex": "m", "pension": [1, 2, 3]} | columns)
    with pytest.warns(mj.DataWarning, match=advice) as caught:
        mj.value(table, **{"rates": schemes.law(), "interest": 0.03, "date": "2025-03-31"} | COLUMNS | change)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("column", "content", "message"),
    [
        ("pension", np.nan, "'pension' is blank"),
        ("sex", "X", "'sex' is 'X'"),
        ("sex", None, "'sex' is ''"),
        ("dob", pd.Timestamp("2026-01-01"), "birth is after the valuation date"),
        ("dob", pd.NaT, "no date of birth"),
        ("dob", pd.Timestamp("2000-01-01"), "age is outside the table, which has ages 30"),
        ("dob", pd.Timestamp("1800-01-01"), "age is outside the table"),
        ("dob", pd.Timestamp("1900-01-01"), "age is outside the table, which has ages 30 to 120"),
        ("spouse_age_gap", -70, "spouse's age is outside"),
        ("spouse_share", 50, "half is 0.5"),
        ("guarantee", 60, "not of months"),
    ],
)
def test_a_faulty_member_is_named_by_row(column, content, message):
    table = schemes.members(np.random.default_rng(4), 6).assign(spouse_share=0.5).set_axis(range(101, 107))
    table.loc[[102, 105], column] = content
    rates = {"female": schemes.law(), "male": schemes.law()}
    with pytest.raises(mj.DataError, match=f"rows 102, 105: .*{message}"):
        mj.value(table, rates, 0.03, date="2025-03-31", **schemes.terms(table))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"date": 2025.25}, "as in '2025-03-31'"),
        ({"date": "2020-01-01"}, "start in 2024"),
        ({"date": "2080-01-01"}, "extend it with basis"),
        ({"married": 80}, "80% is 0.8"),
        ({"guarantee": [5, 10]}, "name of a column"),
        ({"spouse_age_gap": {"male": -3, "female": 3}}, "name of a column"),
        ({"escalation": 3}, "2% is 0.02"),
        ({"dayfirst": "no"}, "dayfirst"),
        ({"decimal": "comma"}, "decimal"),
    ],
)
def test_impossible_arguments(change, message):
    table = pd.DataFrame(
        {"dob": ["2010-01-01" if "80-" in str(change) else "1960-01-01"], "sex": "f", "pension": 1}
    )
    with pytest.raises(ValueError, match=message):
        mj.value(
            table,
            schemes.by_sex(np.random.default_rng(5), 1),
            0.03,
            **{"date": "2025-03-31"} | COLUMNS | change,
        )


def test_memory_does_not_grow_with_members_times_draws():
    rng = np.random.default_rng(6)
    table, rates = schemes.members(rng, 4000).assign(sex="male"), schemes.random_rates(rng, 400)
    tracemalloc.start()
    mj.value(table, rates, 0.03, date="2025-03-31", **COLUMNS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000 * 400 * 90 / 8


def test_the_audit_trail_follows_the_inputs():
    table = schemes.members(np.random.default_rng(7), 5)

    def trail(table=table, level=1.0):
        return mj.value(table, schemes.law(level=level), CURVE, date="2025-03-31", **COLUMNS).attrs

    first, other = trail(), trail(table.assign(pension=table["pension"] + 0.01))
    assert first == trail() and first["mortjax_version"] == mj.__version__
    assert first["data_hash"] != other["data_hash"] and first["rates_hash"] == other["rates_hash"]
    assert first["rates_hash"] != trail(level=0.9)["rates_hash"]
    assert json.loads(first["options"])["interest"]["10"] == 0.03
