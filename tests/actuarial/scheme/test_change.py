import numpy as np
import pytest
import xarray as xr

import mortjax as mj
from tests import schemes

TABLE = schemes.members(np.random.default_rng(0), 20)
FORECAST = schemes.random_rates(np.random.default_rng(1), 5).rename("rate")
OLD = {
    "members": TABLE,
    "date": "2025-03-31",
    "interest": 0.03,
    "escalation": 0.02,
    "multiplier": 1,
    "pace": 0,
}
CHANGES = {
    "time_and_payments": {"date": "2026-03-31"},
    "membership": {"members": TABLE[3:]},
    "interest": {"interest": {1: 0.03, 20: 0.045}},
    "increases": {"escalation": 0.025},
    "base_table": {"multiplier": 0.9},
    "improvements": {"pace": 0.005},
}


def value(members, interest, multiplier, pace, stochastic=True, **terms):
    forecast = FORECAST * np.exp(-pace * (FORECAST["year"] - 2024)) if stochastic else 0.01 + pace
    rates = mj.basis(schemes.law(), 2024, forecast.rename("rate") if stochastic else forecast, multiplier)
    return mj.value(members, rates, interest, spouse_share=0.5, **terms, **schemes.COLUMNS)


@pytest.mark.parametrize("step", CHANGES)
def test_a_step_is_zero_unless_its_input_changes(step):
    old, new = value(**OLD), value(**OLD | CHANGES[step])
    found = mj.explain_change(old, new)
    assert found[step] == pytest.approx(float(new["liability"].mean() - old["liability"].mean()), rel=1e-10)
    assert abs(found[step]) > 1000 and (found.drop(step) == 0).all()


def test_the_steps_are_valuations_one_after_another(tmp_path):
    inputs, values = OLD | {"stochastic": False}, []
    for change in ({}, *CHANGES.values()):
        values.append(value(**(inputs := inputs | change)))
    values[0].to_netcdf(tmp_path / "old.nc")
    found = mj.explain_change(xr.load_dataset(tmp_path / "old.nc"), values[-1])
    assert found.index.tolist() == list(CHANGES)
    np.testing.assert_allclose(found, np.diff([one["liability"] for one in values]), rtol=1e-6)


def test_the_order_of_the_members_is_no_change():
    found = mj.explain_change(value(**OLD), value(**OLD | {"members": TABLE[::-1], "interest": 0.04}))
    assert found["membership"] == 0 and found["interest"] < 0


def test_from_one_table_to_one_for_each_sex():
    how = {"date": "2025-03-31", **schemes.COLUMNS}
    old = mj.value(TABLE, schemes.law(), 0.03, **how)
    new = mj.value(TABLE, {"female": schemes.law(level=0.8), "male": schemes.law()}, 0.03, **how)
    found = mj.explain_change(old, new)
    assert found["base_table"] == pytest.approx(new["liability"] - old["liability"])


def test_a_multiple_of_the_rates_is_a_change_of_base_table():
    rates = mj.basis(schemes.law(), 2024, 0.015)
    old, new = (mj.value(TABLE, x * rates, 0.03, date="2025-03-31", **schemes.COLUMNS) for x in (1, 0.9))
    found = mj.explain_change(old, new)
    assert found["base_table"] > 0 and (found.drop("base_table") == 0).all()


def test_an_increase_that_moves_into_a_column_is_no_change():
    flat = OLD | {"stochastic": False}
    ends = value(**flat), value(**flat | {"members": TABLE.assign(rise=0.02), "escalation": "rise"})
    for old, new in (ends, ends[::-1]):
        np.testing.assert_allclose(mj.explain_change(old, new), 0, atol=1e-6)


def test_tables_are_matched_in_any_spelling_or_else_it_says_so():
    def on(rates):
        return mj.value(TABLE, rates, 0.03, date="2025-03-31", **schemes.COLUMNS)

    old = on({"female": schemes.law(level=0.8), "male": schemes.law()})
    new = on({"F": schemes.law(level=0.7), "M": schemes.law()})
    assert mj.explain_change(old, new)["base_table"] == pytest.approx(new["liability"] - old["liability"])
    with pytest.warns(mj.DataWarning, match="falls under membership"):
        mj.explain_change(old, on(schemes.law()))
