import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad

import mortjax as mj


def surface(values, first_age=80):
    values = np.asarray(values, dtype=float)
    widths = np.append(np.ones(values.shape[-1] - 1), np.inf)
    coords = {
        "year": 2020 + np.arange(values.shape[-2]),
        "age": first_age + np.arange(values.shape[-1]),
        "age_width": ("age", widths),
    }
    return xr.DataArray(values, coords, ("draw", "year", "age")[-values.ndim :])


RATES = surface(np.random.default_rng(0).uniform(0.05, 0.6, (7, 6)))


@pytest.mark.parametrize(
    ("now", "then"),
    [(0.1, 0.3), (0.2, 0.2), (1e-12, 3e-12), (0.019, 0.021), (0.019, 0.01), (0, 0.5), (6, 1e-9)],
)
def test_uniform_birthdays_match_quadrature(now, then):
    integrands = [
        lambda u: -np.expm1(-u * now),
        lambda u: -np.exp(-u * now) * np.expm1(-(1 - u) * then),
        lambda u: np.exp(-u * now - (1 - u) * then),
    ]
    rates = surface([[now, then]])
    uniform = mj.lexis_probabilities(rates).to_dataarray().values[:, 0, 0]
    np.testing.assert_allclose(uniform, [quad(f, 0, 1)[0] for f in integrands], rtol=1e-11)
    known = mj.lexis_probabilities(rates, 0.3).to_dataarray().values[:, 0, 0]
    np.testing.assert_allclose(known, [f(0.3) for f in integrands], rtol=1e-12)


@pytest.mark.parametrize("birthday", [None, 0.2])
def test_individuals_reproduce_the_probabilities(birthday):
    lives = 200_000
    first = mj.simulate_portfolio(RATES, np.full(lives, 81), birthday).sel(year=2020)
    shares = np.array([*first["deaths"].sel(age=[81, 82]), first["survivors"].sel(age=82)]) / lives
    exact = mj.lexis_probabilities(RATES, birthday).sel(year=2020, age=81).to_dataarray().values
    assert (abs(shares - exact) < 4 * np.sqrt(exact * (1 - exact) / lives)).all()


def test_deaths_over_exposure_recover_the_rates():
    out = mj.simulate_portfolio(RATES, np.repeat(np.arange(80, 86), 30_000))
    expected = (out["exposure"] * RATES).values
    assert (abs(out["deaths"].values - expected) <= 4.5 * np.sqrt(expected)).all()
    assert (out["deaths"].sum("age").cumsum("year") + out["survivors"].sum("age") == 180_000).all()


def test_exposure_is_split_at_the_birthday():
    rates = surface([[0, 0, 0, 1e-300]] * 2)
    out = mj.simulate_portfolio(rates, [80, 80], [0.25, 0.5])
    np.testing.assert_allclose(out["exposure"], [[0.75, 1.25, 0, 0], [0, 0.75, 1.25, 0]])
    drawn = mj.simulate_portfolio(rates, [80, 80], lambda rng, size: np.full(size, 0.375))
    xr.testing.assert_allclose(drawn, out)


def test_population_is_conserved_and_centred_on_its_expectation():
    rates = surface(np.tile(RATES.values, (400, 1, 1)), first_age=0)
    alive = [1000, 0, 500, 300]
    out = mj.project_population(rates, alive, births=100)
    entered = 1800 + 100 * np.arange(1, 8)
    assert (out["deaths"].sum("age").cumsum("year") + out["survivors"].sum("age") == entered).all()
    mean = mj.project_population(rates[0], alive, births=100, sample=False)["deaths"]
    assert (abs(out["deaths"].mean("draw") - mean) <= 4.5 * np.sqrt(mean / 400)).all()


def test_expected_survivors_under_a_constant_force():
    out = mj.project_population(surface(np.full((5, 4), 0.1)), [10.5, 20], sample=False)
    np.testing.assert_allclose(out["survivors"].sum("age"), 30.5 * np.exp(-0.1 * np.arange(1, 6)))


def test_memory_does_not_grow_with_lives_times_scenarios():
    def peak(scenarios):
        tracemalloc.start()
        mj.simulate_portfolio(surface(np.tile(RATES.values, (scenarios, 1, 1))), np.full(20_000, 80))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(40) < 1.2 * peak(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.simulate_portfolio(RATES, [79]), "from 80"),
        (lambda: mj.simulate_portfolio(RATES, [80], [183]), "fractions of the year"),
        (lambda: mj.project_population(RATES, [1.5]), "sample=False"),
        (lambda: mj.project_population(RATES, [1], births=5), "from age 0"),
        (lambda: mj.project_population(RATES, [1] * 7), "ages outside"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mj.DataError, match=message):
        call()


@pytest.mark.parametrize("birthday", [0.5, 0.2])
def test_a_projection_with_one_birthday_follows_each_cohorts_hazard(birthday):
    m = RATES.values
    found = mj.project_population(surface(m, 0), [0, 1000], births=100, birthday=birthday, sample=False)
    after = 1 - birthday
    at_first, at_second = (
        1000 * np.exp(-birthday * m[0, 1]),
        1000 * np.exp(-birthday * m[0, 1] - after * m[0, 2]),
    )
    np.testing.assert_allclose(
        found["deaths"][0, :3], [-100 * np.expm1(-after * m[0, 0]), 1000 - at_first, at_first - at_second]
    )
    assert found["survivors"][1, 3] == pytest.approx(
        at_second * np.exp(-birthday * m[1, 2] - after * m[1, 3])
    )
    with pytest.raises(ValueError, match="fraction of the year"):
        mj.project_population(RATES, [1000], birthday=183)


@pytest.mark.parametrize("sample", [False, True])
def test_a_population_dies_out_where_its_table_ends(sample):
    ending = mj.basis(surface([[0.1, 0.2]]).drop_vars("age_width"), closure="truncate").isel(year=slice(3))
    found = mj.project_population(ending, [10, 10, 10], birthday=0.5, sample=sample)
    assert found["deaths"].values.sum() == pytest.approx(30) and not found["survivors"][-1].any()


@pytest.mark.parametrize(
    ("names", "message"), [(["a", "c"], "lacks the population 'b'"), (["a", "a"], "twice")]
)
def test_the_living_must_match_the_populations(names, message):
    alive = xr.DataArray(np.ones((2, 1)), {"population": names, "age": [80]})
    with pytest.raises(mj.DataError, match=message):
        mj.project_population(RATES.expand_dims(population=["a", "b"]), alive)
