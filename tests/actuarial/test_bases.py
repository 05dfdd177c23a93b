import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj
from mortjax.actuarial.schedules import SHOCK
from tests import schemes


def q(rates):
    return -np.expm1(-rates)


@pytest.mark.parametrize("shift", [-2, 0, 3])
def test_it_matches_a_product_worked_by_hand(shift):
    falls = np.random.default_rng(0).uniform(-0.01, 0.03, (10, 41))
    scale = xr.DataArray(falls, {"year": range(2010, 2020), "age": range(50, 91)})
    rates = mj.basis(schemes.law(), base_year=2012, improvements=scale, multiplier=0.9, age_shift=shift)
    for age, year in ((40, 2013), (65, 2012), (65, 2019), (80, 2060), (100, 2025)):
        expected = 0.9 * q(schemes.law().sel(age=age + shift).item())
        for one in range(2013, year + 1):
            expected *= 1 - falls[min(one, 2019) - 2010, np.clip(age, 50, 90) - 50]
        assert q(rates.sel(age=age, year=year)) == pytest.approx(expected, rel=1e-12)


def test_a_flat_rate_runs_far_enough_for_any_life():
    rates = mj.basis(schemes.law(), 1994, 0.015)
    assert q(rates.sel(age=70, year=2004)) == pytest.approx(q(schemes.law().sel(age=70).item()) * 0.985**10)
    assert mj.annuity(rates, 30, 0.02, year=2050) > mj.annuity(rates, 30, 0.02, year=2025)
    assert mj.annuity(mj.basis(schemes.law(), 1994), 65, 0.02) == pytest.approx(
        mj.annuity(schemes.law(), 65, 0.02).item()
    )


@pytest.fixture(scope="module")
def out():
    data = mj.example_data(ages=(70, 77), years=(2000, 2019), sex=["female", "male"])
    return mj.forecast(mj.fit(mj.models.LeeCarter(), data), 5, draws=200)


def test_a_forecast_gives_its_improvements_draw_by_draw(out):
    men, table = (
        out["predictions"]["rate"].sel(population="male", age=75),
        schemes.law().assign_coords(sex="male"),
    )
    rates = mj.basis(table, 2015, out)
    fitted = mj.fitted_rates(out).sel(population="male", age=75, year=2015).item()
    np.testing.assert_allclose(
        q(rates.sel(age=75, year=men["year"])), q(table.sel(age=75)).item() * q(men) / q(fitted)
    )
    later = np.log(q(rates.sel(age=75))).mean("draw").diff("year").squeeze()
    assert later.sel(year=2060) == pytest.approx(later.sel(year=slice(2021, 2024)).mean().item())
    with pytest.raises(mj.DataError, match="Cannot tell which of the populations"):
        mj.basis(schemes.law(), 2015, out)


def test_a_forecast_is_centred_on_a_basis(out):
    table = schemes.law().assign_coords(sex="female")
    best, rates = mj.basis(table, 2012, 0.0125), mj.basis(table, 2012, 0.0125, risk=out)
    np.testing.assert_allclose(np.log(q(rates)).median(("chain", "draw")), np.log(q(best)))
    spreads = (
        np.log(q(x.sel(year=2023, age=75))).std()
        for x in (rates, out["predictions"]["rate"].sel(population="female"))
    )
    np.testing.assert_allclose(*spreads)


def test_a_forecast_can_be_adjusted_as_it_is(out):
    rates = out["predictions"]["rate"]
    np.testing.assert_allclose(
        q(mj.basis(out, multiplier=0.9).sel(year=rates["year"], age=rates["age"])), 0.9 * q(rates)
    )


def test_exports_state_the_audit_trail(out, tmp_path):
    def stated(rates):
        mj.export(rates, tmp_path / "table.csv")
        return " ".join(pd.read_csv(tmp_path / "table.csv", dtype=str)["assumptions"].dropna())

    rates = mj.basis(schemes.law(range(100, 111)), 2012, 0.015, multiplier=0.9)
    assert json.loads(rates.attrs["options"])["multiplier"] == 0.9
    assert rates.attrs["data_hash"] != mj.basis(schemes.law(range(100, 111), 1.01), 2012).attrs["data_hash"]
    assert all(
        x in stated(rates)
        for x in (rates.attrs["data_hash"], '"multiplier": 0.9', "as it made them", mj.__version__)
    )
    assert out.attrs["data_hash"] in stated(out)
    with xr.set_options(keep_attrs=True):
        assert "adjusted since" in stated(rates * 0.8)
        assert out.attrs["data_hash"] in stated(out["predictions"]["rate"] * 0.8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"improvements": 1.5}, "1.5% is 0.015"),
        ({"improvements": [0.01, 0.02]}, "read_scale"),
        ({"age_shift": 0.5}, "whole number"),
        ({"base_year": None}, "base_year=2012"),
        ({"multiplier": [0.9, 1]}, "one number"),
    ],
)
@pytest.mark.filterwarnings("ignore::mortjax.DataWarning")
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.basis(schemes.law(), **{"base_year": 2012} | options)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"multiplier": 90}, "pass 0.9"),
        ({"improvements": 0.5}, "pass 0.005"),
        (
            {"improvements": xr.DataArray([[0.01]], {"year": [2020], "age": [65]})},
            "also used for 2013 to 2019",
        ),
    ],
)
def test_slips(options, advice):
    with pytest.warns(mj.DataWarning, match=advice):
        mj.basis(schemes.law(), 2012, **options)


def test_a_scale_can_be_named_by_its_file_and_is_for_one_sex(tmp_path):
    (path := tmp_path / "scale.csv").write_text("age,male\n60,0.02\n61,0.02\n", encoding="utf-8")
    with pytest.warns(mj.DataWarning, match="table is female, but its improvements are male"):
        rates = mj.basis(schemes.law().assign_coords(sex="female"), 2012, path)
    np.testing.assert_allclose(rates, mj.basis(schemes.law(), 2012, 0.02))


def test_a_base_year_of_two_digits():
    with pytest.raises(ValueError, match="such as 2012, not 12"):
        mj.basis(schemes.law(), 12, 0.02)


def falling(step=1):
    """Rates whose q fall by 2% a year from 2020."""
    years = 2020 + step * np.arange(4)
    return -np.log1p(-xr.DataArray(0.98 ** (years - 2020), {"year": years}) * q(schemes.law())).rename("rate")


@pytest.mark.parametrize("step", [2, 3, 5, 10])
@pytest.mark.parametrize("draws", [1, 2])
def test_periods_of_any_length_go_on_improving_at_their_pace(step, draws):
    found = q(mj.basis(schemes.law(), 2020, falling(step).expand_dims(draw=draws)).sel(age=70))
    np.testing.assert_allclose(found.sel(year=2080) / found.sel(year=2070), 0.98**10)


@pytest.mark.parametrize("jump_off", ["graduated", "observed"])
def test_the_jump_off_is_no_improvement(out, jump_off):
    moved, table = out.copy(), schemes.law().assign_coords(sex="male")
    moved["predictions"]["rate"] = 1.1 * out["predictions"]["rate"]
    moved["predictions"].attrs["jump_off"] = jump_off
    found, wanted = (
        mj.basis(table, 2010, x).sel(age=75, year=slice(2024)).mean("draw") for x in (moved, out)
    )
    np.testing.assert_allclose(found, wanted, rtol=0.002)


def test_rates_that_keep_their_years_keep_their_closure():
    rates = falling().sel(age=slice(95))
    found = mj.basis(rates, closure="constant").sel(year=2023, age=105)
    assert found == pytest.approx(rates.sel(year=2023, age=95).item())


def test_only_draws_become_draws():
    with pytest.raises(mj.DataError, match="no place for the dimension 'band'"):
        mj.basis(schemes.law().expand_dims(band=["a", "b"]), 2020)


def test_rates_and_improvements_that_pass_for_each_other():
    with pytest.warns(mj.DataWarning, match=r"looks like death rates.*rename\('rate'\)"):
        mj.basis(schemes.law(), 2020, falling().sel(age=slice(90)).rename(None))
    with pytest.warns(mj.DataWarning, match=r"rename\('improvement'\)"):
        mj.basis(schemes.law(), 2021, mj.improvement(falling()).rename("rate"))


def test_a_table_for_several_years_applies_to_the_middle_one():
    periods = xr.concat([schemes.law(), schemes.law(level=0.9)], "year")
    periods = periods.assign_coords(year=[2014, 2017], year_width=("year", [3, 3]))
    for rates in (mj.basis(periods.isel(year=[1]), improvements=0.02), mj.basis(periods, 2018, 0.02)):
        assert q(rates.sel(year=2020, age=70)) == pytest.approx(q(periods[1].sel(age=70).item()) * 0.98**2)


def test_the_standard_shock_reaches_a_table_that_takes_only_the_improvements(out):
    """`one_year_var` lowers every q of the rates that it passes, and marks them so."""
    rates = out["predictions"]["rate"].sel(population="male", draw=[0, 1])
    shocked = (-np.log1p(-0.8 * q(rates))).rename("rate").assign_coords({SHOCK: 0.2})
    found, plain = (mj.basis(schemes.law(), 2019, one) for one in (shocked, rates))
    np.testing.assert_allclose(q(found), 0.8 * q(plain))
    np.testing.assert_allclose(mj.assurance(found, 70, 0.02), mj.assurance(plain, 70, 0.02))
