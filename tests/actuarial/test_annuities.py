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
@pytest.mark.filterwarnings("ignore:deferral=70")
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


def makeham():
    """The Standard Ultimate Life Table, as each year of age's integrated force."""
    ages, c = np.arange(20, 131), 1.124
    return xr.DataArray(0.00022 + 2.7e-6 * c**ages * (c - 1) / np.log(c), {"age": ages})


@pytest.mark.parametrize("rates", [makeham(), makeham().expand_dims(year=np.arange(2020, 2100))])
def test_the_standard_ultimate_life_table(rates):
    assert mj.annuity(rates, 65, 0.05) == pytest.approx(13.5498, abs=5e-5)
    assert mj.annuity(rates, 65, 0.05, frequency=12) == pytest.approx(13.0870, abs=0.005)
    assert mj.joint_annuity(rates, rates, (65, 65), 0.05) == pytest.approx(11.6831, abs=5e-5)
    assert mj.joint_annuity(rates, rates, (65, 60), 0.05, 1, 0.5) == pytest.approx(14.8149, abs=5e-5)
    assert mj.assurance(rates, 65, 0.05) == pytest.approx(0.35477, abs=5e-6)


def random_rates(rng):
    return constant(45) * rng.uniform(0.3, 3, (2, 45, 41))


def survival(rates, age, times):
    """Of the cohort, (draw, time), from the piecewise linear integral of its force."""
    hazard = np.cumsum([0 * FORCE, *(rates.values[:, k, age - 60 + k] for k in range(101 - age))], axis=0)
    return np.exp([-np.interp(times, np.arange(len(hazard)), own) for own in hazard.T])


@pytest.mark.parametrize("seed", range(10))
def test_payment_by_payment(seed):
    rng = np.random.default_rng(seed)
    one, other = random_rates(rng), random_rates(rng)
    (x, y), deferral, term = rng.integers(60, 75, 2), rng.integers(5), rng.integers(1, 20)
    interest, escalation, amounts = rng.uniform(-0.01, 0.08), rng.uniform(-0.02, 0.05), rng.random(2)
    for frequency, timing, count, offset in (
        (1, "advance", 1, 0),
        (12, "advance", 12, 0),
        (4, "arrears", 4, 1),
        ("continuous", "advance", 2000, 0.5),
    ):
        number = np.arange(term * count)
        times = deferral + (number + offset) / count
        paid = (1 + escalation) ** (number // count) / count / (1 + interest) ** times
        p, q = survival(one, x, times), survival(other, y, times)
        terms = {"deferral": deferral, "term": term, "escalation": escalation}
        terms |= {"frequency": frequency, "timing": timing}
        np.testing.assert_allclose(mj.annuity(one, x, interest, **terms), p @ paid, rtol=1e-8)
        np.testing.assert_allclose(
            mj.joint_annuity(one, other, (x, y), interest, *amounts, **terms),
            (p * q + amounts[0] * p * (1 - q) + amounts[1] * q * (1 - p)) @ paid,
            rtol=1e-8,
        )


@pytest.mark.parametrize("seed", range(10))
def test_identities(seed):
    rng = np.random.default_rng(seed)
    one, other, (x, y), i = random_rates(rng), random_rates(rng), rng.integers(60, 95, 2), rng.uniform(0, 0.1)
    how = {"kind": ["cohort", "period"][seed % 2], "closure": ["kannisto", "constant", "truncate"][seed % 3]}
    n, close = int(rng.integers(1, 60)), np.testing.assert_allclose

    def annuity(**terms):
        return mj.annuity(one, x, i, **terms, **how)

    close(mj.assurance(one, x, i, **how), 1 - i / (1 + i) * annuity())
    close(mj.assurance(one, x, 0, **how), 1)
    close(mj.assurance(one, x, i, n, **how), annuity(term=n) / (1 + i) - annuity(term=n, timing="arrears"))
    close(annuity(frequency=12), annuity(frequency=12, timing="arrears") + 1 / 12)
    close(annuity(frequency=12), annuity(frequency=12, term=n) + annuity(frequency=12, deferral=n))
    close(annuity(escalation=i / 2), mj.annuity(one, x, (1 + i) / (1 + i / 2) - 1, **how))

    joint, last = (mj.joint_annuity(one, other, (x, y), i, share, share, **how) for share in (0, 1))
    close(joint + last, annuity() + mj.annuity(other, y, i, **how))
    close(joint, mj.joint_annuity(other, one, (y, x), i, **how))
    assert (joint < annuity()).all() and (annuity() < last).all()


def test_many_ages_keep_their_order():
    rates, ages = random_rates(np.random.default_rng(0)), [70, 60, 70, 95]
    for value in (mj.annuity, mj.assurance):
        together = value(rates, ages, 0.02)
        assert together.dims == ("draw", "age") and together["age"].values.tolist() == ages
        np.testing.assert_array_equal(together.T, [value(rates, age, 0.02) for age in ages])


def test_pairing_two_lives():
    rates = constant().assign_coords(draw=[0, 1])
    fixed = mj.joint_annuity(rates, rates.isel(draw=[0]), (65, 65), 0.03)
    np.testing.assert_allclose(fixed, 1 / (1 - np.exp(-FORCE - FORCE[0]) / 1.03))
    with pytest.raises(mj.DataError, match="differ along 'draw'"):
        mj.joint_annuity(rates, rates.isel(draw=[0, 1, 1]), (65, 65), 0.03)
    with pytest.raises(mj.DataError, match="start in 2020 and 2021"):
        mj.joint_annuity(rates, rates.isel(year=slice(1, None)), (65, 65), 0.03)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"frequency": 0}, "frequency"),
        ({"frequency": "monthly"}, "frequency"),
        ({"escalation": 2}, "1% is 0.01"),
        ({"escalation": 0.1}, "infinite"),
        ({"term": 1.5}, "whole number"),
    ],
)
def test_impossible_terms(terms, message):
    with pytest.raises(ValueError, match=message):
        mj.annuity(constant(), 65, 0.02, **terms)


def test_members_older_than_the_rates_follow_the_closure():
    rates = makeham().sel(age=slice(100)).expand_dims(year=[2020])
    ages = [100, 101, 105, 115]
    values = mj.annuity(rates, ages, 0.02)
    np.testing.assert_allclose(values, mj.annuity(rates, ages, 0.02, kind="period", year=2020))
    # Kannisto's curve is a line through the logits, so it continues logistic rates exactly, up to 110.
    law = 1 / (1 + np.exp(11 - 0.11 * (np.minimum(np.arange(300), 110) + 0.5)))
    exact = [1 + np.exp(-np.cumsum(law[age:] + np.log(1.02))).sum() for age in ages]
    logistic = xr.DataArray(law[60:101], {"age": np.arange(60, 101)}).expand_dims(year=[2020])
    np.testing.assert_allclose(mj.annuity(logistic, ages, 0.02), exact)


def test_a_curve_keeps_its_maturities_in_an_array():
    spots = xr.DataArray([0.01, 0.03, 0.04], {"maturity": [1, 10, 30]})
    times = np.arange(20)
    exact = np.exp(-FORCE[:, None] * times) @ (1 + np.interp(times, spots["maturity"], spots)) ** -times
    np.testing.assert_allclose(mj.annuity(constant(), 65, spots, term=20), exact)


def test_a_fixed_table_serves_beside_a_forecast_in_any_year():
    fixed = constant().isel(draw=0, year=0)
    both = mj.joint_annuity(constant(), fixed, (70, 72), 0.03, year=2025)
    np.testing.assert_allclose(both, 1 / (1 - np.exp(-FORCE - FORCE[0]) / 1.03))


@pytest.mark.parametrize("dim", ["year", "age"])
def test_labels_in_reverse_or_as_text_are_refused(dim):
    with pytest.raises(mj.DataError, match=f"Keep every {dim}, in order"):
        mj.annuity(constant().isel({dim: slice(None, None, -1)}), 65, 0.03)
    with pytest.raises(mj.DataError, match=f"{dim}s of the rates must be whole numbers"):
        mj.annuity(constant().assign_coords({dim: constant()[dim].astype(str)}), 65, 0.03)
