"""Summaries of a life table, against Gompertz's law."""

import jax
import numpy as np
import pytest
import scipy.integrate
import xarray as xr

import mortjax as mj

AGES = np.arange(30, 120)


def gompertz(a=2e-5, b=0.1):
    return xr.DataArray(a * np.exp(b * (AGES + 0.5)), {"age": AGES})


def test_disparity_and_the_mode_are_those_of_the_law():
    def hazard(x):
        return 2e-5 / 0.1 * (np.exp(0.1 * x) - np.exp(0.1 * 30))

    # A table by single ages is exact to the square of its step, here about a hundredth of a year.
    assert mj.disparity(gompertz()) == pytest.approx(
        scipy.integrate.quad(lambda x: hazard(x) * np.exp(-hazard(x)), 30, 130)[0], abs=0.02
    )
    assert mj.modal_age(gompertz()) == pytest.approx(np.log(0.1 / 2e-5) / 0.1, abs=0.05)


def test_an_open_group_has_the_disparity_and_the_mode_of_its_single_ages():
    rates = gompertz(1.5e-5)
    table = mj.life_table(rates).sel(age=85)
    grouped = rates.where(rates["age"] < 85, 1 / table["ex"].item()).sel(age=slice(85))
    grouped = grouped.assign_coords(age_width=("age", [1] * 55 + [np.inf]))
    # Kannisto's curve is not quite Gompertz's. At a constant rate, the two are off by 1.3 and 3.5 years.
    assert mj.disparity(grouped) == pytest.approx(mj.disparity(rates).item(), abs=0.3)
    assert mj.modal_age(grouped) == pytest.approx(np.log(0.1 / 1.5e-5) / 0.1, abs=1)
    with pytest.warns(mj.DataWarning, match="mode may lie beyond"):
        mj.modal_age(rates.sel(age=slice(92, None)))


def test_a_gap_adds_up_and_lies_at_the_ages_that_differ():
    first = gompertz()
    second = first * xr.where((first["age"] >= 60) & (first["age"] < 70), 0.5, 1.0)
    parts = mj.decompose(first, second, age=40)
    assert parts.sum() == pytest.approx(
        (mj.life_expectancy(second, 40) - mj.life_expectancy(first, 40)).item()
    )
    assert (parts.sel(age=slice(60, 69)) > 0).all() and abs(parts.drop_sel(age=range(60, 70))).max() < 1e-12
    np.testing.assert_allclose(mj.decompose(second, first, age=40), -parts, atol=1e-12)


@pytest.mark.parametrize(("first_age", "closure"), [(None, "constant"), (30, "kannisto")])
def test_the_functional_forms_give_the_labelled_values_and_their_slopes(first_age, closure):
    rates = gompertz().sel(age=slice(30, 95))
    pairs = [
        (
            lambda m: mj.functional.life_expectancy(m, first_age),
            lambda m: mj.life_expectancy(m, closure=closure),
        ),
        (
            lambda m: mj.functional.annuity(m, 0.02, first_age, frequency=12),
            lambda m: mj.annuity(m, 30, 0.02, frequency=12, kind="period", closure=closure),
        ),
    ]
    for traced, labelled in pairs:
        with jax.enable_x64():
            value, slopes = map(np.asarray, jax.jit(jax.value_and_grad(traced))(rates.values))
        assert value == pytest.approx(labelled(rates).item(), rel=1e-10)
        rise = (labelled(rates * (1 + 1e-6)) - labelled(rates * (1 - 1e-6))) / 2e-6
        assert slopes @ rates.values == pytest.approx(rise.item(), rel=1e-5)
