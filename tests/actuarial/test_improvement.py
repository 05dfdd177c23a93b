import warnings

import numpy as np
import pytest
import xarray as xr

import mortjax as mj

AGES, YEARS = np.arange(50, 96), np.arange(1990, 2020)


def exact(falls):
    """Data without noise, whose log rates fall by ``falls (year, age)``."""
    rates = np.exp(-10.5 + 0.1 * AGES - np.cumsum(np.broadcast_to(falls, (len(YEARS), len(AGES))), axis=0))
    return mj.from_arrays(1e6 * rates.T, np.full(rates.T.shape, 1e6), ages=AGES, years=YEARS)


def projected(fit, **options):
    """The improvements ``(year, age)`` from the last fitted year on."""
    rates = [mj.fitted_rates(fit).isel(year=[-1]), mj.converge(fit, **options)["predictions"]["rate"]]
    return mj.improvement(xr.concat(rates, "year")).squeeze()


@pytest.fixture(scope="module")
def steady():
    return mj.fit(mj.models.LeeCarter(), exact(-np.log(0.97)))


def test_improvement_is_per_year_whatever_the_period():
    data = exact(-np.log(0.97))
    for rates in (data, mj.group_years(data, 5)):
        for smooth in (0, 3):
            found = mj.improvement(rates, smooth)
            np.testing.assert_allclose(found, 0.03)
            np.testing.assert_array_equal(found["year"], rates["year"][1:])


def test_empty_cells_are_warned_of_or_smoothed_over():
    data = exact(-np.log(0.97))
    data["deaths"].loc[{"year": 2000, "age": 60}] = 0
    with pytest.warns(mj.DataWarning, match="2 improvement rate"):
        mj.improvement(data)
    np.testing.assert_allclose(mj.improvement(data, smooth=2), 0.03)


def test_todays_rate_passes_smoothly_into_the_long_term_one(steady):
    found = projected(steady, long_term=0.01, years=20, horizon=30)
    at_70 = found.sel(age=70).values
    assert at_70[0] == pytest.approx(0.03, abs=2e-4) and at_70[9] == pytest.approx(0.02, abs=1e-4)
    assert (np.diff(at_70[:20]) < 0).all() and np.abs(np.diff(at_70, 2)).max() < 4e-4
    np.testing.assert_allclose(found.sel(age=[50, 85, 90, 95])[19:], [[0.01, 0.01, 0.008, 0.006]] * 11)
    np.testing.assert_allclose(projected(steady, long_term=0.03, horizon=30, taper=None), 0.03, atol=1e-6)


def test_a_golden_cohort_keeps_its_lead_as_it_ages():
    born = YEARS[:, None] - AGES
    data = exact(0.015 + 0.015 * np.exp(-0.5 * ((born - 1945) / 3) ** 2))
    found = projected(mj.fit(mj.models.APC(), data), years=10, cohort_years=30, horizon=30, taper=None)
    for year in (2020, 2030, 2035):
        assert abs(found.sel(year=year).idxmax("age") - (year - 1945)) <= 1
    assert found.sel(year=2020, age=75) == pytest.approx(0.03, abs=0.003)
    np.testing.assert_allclose(found.sel(year=2049), 0.015)


def test_a_year_left_out_has_no_say(steady):
    data = exact(-np.log(0.97))
    data["deaths"].loc[{"year": 2019}] *= 1.3
    skipped = mj.fit(mj.models.LeeCarter(), data, weights={2019: 0})
    rates = [
        mj.converge(fit, 0.03, horizon=30, taper=None)["predictions"]["rate"] for fit in (steady, skipped)
    ]
    np.testing.assert_allclose(*rates, rtol=1e-5)


def test_a_pandemic_in_the_window_is_warned_of():
    data = exact(-np.log(0.97)).assign_coords(year=YEARS + 4)
    data["deaths"].loc[{"year": [2020, 2021]}] *= 1.15
    with pytest.warns(mj.ForecastWarning, match=r"2021 were 15% above.*weights=\{2020: 0, 2021: 0\}"):
        mj.converge(mj.fit(mj.models.LeeCarter(), data), horizon=30)
    with warnings.catch_warnings(action="error", category=mj.ForecastWarning):
        mj.converge(mj.fit(mj.models.LeeCarter(), data, weights={2020: 0, 2021: 0}), horizon=30)


def test_it_is_a_forecast_like_any_other(steady, tmp_path):
    mj.save(mj.converge(steady, horizon=30), tmp_path / "out.nc")
    out = mj.load(tmp_path / "out.nc")
    assert not mj.check(out)["serious"].any()
    assert mj.annuity(out, 70, 0.02) > mj.annuity(mj.converge(steady, 0.0, horizon=30), 70, 0.02)
    drawn = mj.plots.improvement(out, smooth=0).collections[0].get_array().reshape(len(AGES), -1)
    np.testing.assert_allclose(drawn[0, [1, -1]], [3, 1.5])
    assert drawn.mask.any(0).nonzero()[0].tolist() == [0, len(YEARS)]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"long_term": 1.5}, "0.015"), ({"years": 0}, "years"), ({"taper": (9, 8)}, "rising")],
)
def test_refusals(steady, options, message):
    with pytest.raises(ValueError, match=message):
        mj.converge(steady, **options)
