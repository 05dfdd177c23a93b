import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mortjax as mj
from tests import schemes

HOW = {"date": "2024-01-01", "frequency": 1, **schemes.COLUMNS}
Z = stats.norm.ppf(0.995)


def pensioners(ages, pensions):
    return pd.DataFrame({"dob": [f"{2024 - age}-01-01" for age in ages], "sex": "male", "pension": pensions})


@pytest.mark.parametrize("count", [40, 900])
def test_chance_matches_a_simulation_life_by_life(count):
    rng, runs = np.random.default_rng(count), 10_000
    ages, pensions = rng.integers(55, 95, count), rng.lognormal(9, 0.8, count)
    terms = {"spouse_share": 0.5, "married": 0.7, "spouse_age_gap": -3, "guarantee": 5, "retirement_age": 65}
    found = mj.value(pensioners(ages, pensions), schemes.law(), 0.03, **HOW, **terms)

    def payments_lived(age):
        hazard = np.cumsum(np.pad(schemes.law().values[age - 30 :], (0, 60), "edge"))
        return 1 + np.searchsorted(hazard, rng.standard_exponential(runs))

    def worth(start, stop):
        return np.maximum(1.03**-start - 1.03**-stop, 0) / (1 - 1 / 1.03)

    total = 0
    for age, pension in zip(ages, pensions, strict=True):
        own, spouse, first = payments_lived(age), payments_lived(age - 3), max(65 - age, 0)
        total += pension * (own > first) * worth(first, np.maximum(own, first + 5))
        total += pension * 0.5 * (rng.random(runs) < 0.7) * worth(np.maximum(own, first), spouse)
    assert abs(total.mean() - found["liability"]) < 4 * total.std() / np.sqrt(runs)
    # The 90% point less the mean has a standard error of 1.2% from 10,000 runs, and 0.9% from 20,000.
    expected = np.quantile(total, 0.9) - total.mean()
    assert mj.capital(found, 0.9).loc["chance", "run_off"] == pytest.approx(expected, rel=0.06)


def test_chance_in_one_year_is_the_variance_of_the_death_strain():
    ages, pensions = np.repeat([70, 85], 2000), np.repeat([2.0, 1.0], 2000)
    q = -np.expm1(-schemes.law().sel(age=ages).values)
    strain = pensions * mj.annuity(schemes.law(), ages + 1, 0.03).values / 1.03
    found = mj.capital(mj.value(pensioners(ages, pensions), schemes.law(), 0.03, **HOW), 0.9)
    expected = stats.norm.ppf(0.9) * np.sqrt(q * (1 - q) @ strain**2)
    assert found.loc["chance", "one_year"] == pytest.approx(expected, rel=0.04)
    assert (found.loc[["trend", "level"]] == 0).all(axis=None)


def test_chance_falls_as_the_square_root_of_the_lives():
    def share(count):
        found = mj.value(pensioners([70] * count, 1.0), schemes.law(), 0.03, **HOW)
        return mj.capital(found, 0.9).loc["chance", "run_off"] / found["liability"].item()

    assert share(500) / share(8000) == pytest.approx(4, rel=0.05)


def test_the_level_and_the_standard_formula():
    book = pensioners([65, 80], [3.0, 1.0])

    def worth(multiplier):
        return mj.value(book, mj.basis(schemes.law(), 2024, None, multiplier), 0.03, **HOW)[
            "liability"
        ].item()

    fixed = mj.capital(mj.value(book, schemes.law(), 0.03, **HOW), level_error=0.05)
    assert fixed.loc["standard_formula", "one_year"] == pytest.approx(worth(0.8) - worth(1))
    assert fixed.loc["level", "run_off"] == pytest.approx(worth(np.exp(-0.05 * Z)) - worth(1), rel=0.03)
    # Two lives tell next to nothing in a year.
    assert 0 < fixed.loc["level", "one_year"] < 0.02 * fixed.loc["level", "run_off"]

    levels = xr.DataArray(np.exp(0.05 * stats.norm.ppf(np.arange(0.5, 400) / 400)), dims="draw")
    drawn = mj.capital(mj.value(book, mj.basis(levels * schemes.law(), 2024, 0.0), 0.03, **HOW), 0.95)
    lighter = mj.value(book, np.exp(-0.05 * 1.645) * schemes.law(), 0.03, **HOW)["liability"].item()
    assert drawn.loc["level", "run_off"] == pytest.approx(lighter - worth(1), rel=0.03)
    assert drawn.loc["trend"].abs().max() < 1e-9 and drawn.attrs["level_error"] == pytest.approx(
        0.05, rel=0.1
    )


@pytest.mark.parametrize("unseen", [0, 4])
def test_the_trend_over_one_year_is_one_step_of_a_random_walk(unseen):
    """Whether or not the forecast's first year also holds the steps of years that were left out."""
    steps = 0.02 * np.random.default_rng(unseen).standard_normal((2000, 25))
    steps[:, 0] *= np.sqrt(1 + unseen)
    table = schemes.law(range(85, 111))
    rates = xr.DataArray(np.exp(steps.cumsum(1)), {"year": 2024 + np.arange(25)}, ("draw", "year")) * table
    found = mj.capital(mj.value(pensioners([86], 1.0), rates, 0.03, **HOW))
    start = int(unseen > 0)
    lighter = rates.isel(draw=0) * 0 + table * np.exp(-0.001 * (rates["year"] >= 2024 + start))
    step = 20 * (mj.annuity(lighter, 86, 0.03) - mj.annuity(table, 86, 0.03)).item()
    # The news explains a tenth to a third of the variance, so its size has a standard error of at most 6%.
    assert found.loc["trend", "one_year"] == pytest.approx(Z * step, rel=0.2)
    assert found.loc["trend", "one_year"] < found.loc["trend", "run_off"]


def test_too_few_draws_for_the_quantile():
    found = mj.value(pensioners([80], 1.0), schemes.random_rates(np.random.default_rng(0), 20), 0.03, **HOW)
    with pytest.warns(mj.ModelWarning, match="draws=1000"):
        mj.capital(found)
    with pytest.raises(TypeError, match=r"whole result of mortjax\.value"):
        mj.capital(found["liability"])


def test_an_adjusted_forecast_has_the_risks_of_the_forecast():
    rates, table = schemes.random_rates(np.random.default_rng(0), 40), pensioners([65, 80], [1, 2])
    plain, adjusted = (
        mj.capital(mj.value(table, one, 0.03, **HOW), 0.9, scenarios=200) for one in (rates, mj.basis(rates))
    )
    assert not adjusted.loc["level"].any()
    np.testing.assert_allclose(adjusted.loc["trend"], plain.loc["trend"], rtol=1e-3)


def test_each_year_of_a_period_has_an_equal_share_of_its_news():
    walk = 0.04 * np.random.default_rng(0).standard_normal((200, 8)).cumsum(1)
    table = schemes.law(range(85, 111))
    rates = xr.DataArray(np.exp(walk), {"year": 2020 + 5 * np.arange(8)}, ("draw", "year")) * table
    for year in (2025, 2027):
        found = mj.value(pensioners([86], 1.0), rates, 0.03, **HOW | {"date": f"{year}-01-01"})
        left = [
            np.linalg.lstsq(np.c_[np.ones(200), walk[:, :n]], found["liability"].values)[1][0] for n in (1, 2)
        ]
        assert found["one_year_spread"] == pytest.approx(np.sqrt((left[0] - left[1]) / 200 / 5), rel=0.02)
