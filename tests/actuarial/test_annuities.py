import numpy as np
import pytest
import xarray as xr

import mortjax as mj

FORCE = np.array([0.02, 0.07])


def constant(years=40):
    values = np.broadcast_to(FORCE[:, None, None], (2, years, 41))
    return xr.DataArray(
        values, {"year": 2020 + np.arange(years), "age": np.arange(60, 101)}, ("draw", "year", "age")
    )


@pytest.mark.parametrize("kind", ["cohort", "period"])
@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize(("deferral", "term"), [(0, None), (0, 1), (5, None), (5, 10), (70, None), (0, 80)])
def test_constant_force(kind, timing, deferral, term):
    ratio = np.exp(-FORCE) / 1.03
    exact = ratio ** (deferral + (timing == "arrears")) * (1 - ratio ** (term or np.inf)) / (1 - ratio)
    value = mj.annuity(
        constant(), 65, 0.03, timing=timing, deferral=deferral, term=term, kind=kind, year=2020
    )
    np.testing.assert_allclose(value, exact, rtol=1e-10)


def test_curve_and_changing_rates_by_direct_sum():
    rates = constant() * np.random.default_rng(0).uniform(0.5, 2, (2, 40, 41))
    spots = [0.01, 0.02, 0.03, 0.03]
    survival = np.exp(-np.cumsum([rates.values[:, k, 5 + k] for k in range(4)], axis=0))
    exact = sum(survival[k] / (1 + spots[k]) ** (k + 1) for k in range(4))
    for curve in (spots[:3], {1: 0.01, 3: 0.03}):
        np.testing.assert_allclose(mj.annuity(rates, 65, curve, timing="arrears", term=4), exact)


def test_short_forecast_names_the_horizon_needed():
    with pytest.raises(mj.DataError, match="horizon=36"):
        mj.annuity(constant(35), 65, 0.02)
    np.testing.assert_allclose(mj.annuity(constant(36), 65, 0.02), mj.annuity(constant(), 65, 0.02))
    np.testing.assert_allclose(
        mj.annuity(constant(9), 65, 0.02, term=10), mj.annuity(constant(), 65, 0.02, term=10)
    )


@pytest.mark.parametrize(("interest", "message"), [(2, "2% is 0.02"), (-0.05, "infinite")])
def test_impossible_interest(interest, message):
    with pytest.raises(ValueError, match=message):
        mj.annuity(constant(), 65, interest)
