"""What the array forms of life expectancy and annuities accept and refuse."""

import jax
import numpy as np
import pytest
import xarray as xr

import mortjax as mj


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda m: mj.functional.life_expectancy(m, 0, sex="either"), "Unknown sex"),
        (lambda m: mj.functional.life_expectancy(m, -3), "first_age"),
        (lambda m: mj.functional.annuity(m, 0.02, 60.5), "first_age"),
        (lambda m: mj.functional.annuity(m, 0.02, frequency=0), "frequency"),
    ],
)
def test_an_argument_that_makes_no_sense_is_refused(call, named):
    with pytest.raises(ValueError, match=named):
        jax.eval_shape(call, np.full(5, 0.1))


def test_labelled_rates_are_summed_over_their_ages_wherever_those_are():
    rates = xr.DataArray([[0.1, 0.05]] * 3, dims=("age", "year"))
    np.testing.assert_allclose(jax.jit(lambda: mj.functional.life_expectancy(rates))(), [10, 20], rtol=1e-5)
