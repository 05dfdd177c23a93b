"""Which forecasts share their random numbers, and how the draws are paired."""

import numpy as np

import mortjax as mj
from mortjax.forecasting.jump_off import graduated
from mortjax.models import Cells


def last_kappa(fit, **options):
    return mj.forecast(fit, 3, **options)["predictions"]["kappa"].values.reshape(-1, 3)[:, -1]


def test_separate_fits_are_independent_and_scenarios_of_one_fit_are_not(small):
    one, other = (
        mj.fit(mj.models.LeeCarter(), d) for d in (small, small.assign(deaths=1.5 * small["deaths"]))
    )
    draws = last_kappa(one)
    assert abs(np.corrcoef(draws, last_kappa(other))[0, 1]) < 4 / np.sqrt(100)  # 100 pairs of parameters
    np.testing.assert_array_equal(draws, last_kappa(one))
    np.testing.assert_array_equal(draws, last_kappa(one, jump_off="observed"))
    assert abs(np.corrcoef(draws, last_kappa(one, seed=1))[0, 1]) < 4 / np.sqrt(100)


def test_each_pair_of_draws_mirrors_the_central_forecast(small):
    fit = mj.fit(mj.models.LeeCarter(), small)
    central = last_kappa(fit, draws=1, parameter_uncertainty=False, path_uncertainty=False)
    np.testing.assert_allclose(last_kappa(fit).reshape(-1, 2).mean(1), central.item(), rtol=1e-9)


def test_a_graduated_jump_off_starts_from_the_data_and_keeps_the_models_trend():
    data = mj.example_data(ages=(0, 100), years=(2010, 2019))
    ages, years = np.arange(101), np.arange(10)[:, None]
    true = (0.01 * (ages == 0) + 2e-4 + 2e-5 * np.exp(0.1 * ages)) * 0.98**years
    exposure = data["exposure"] * 0 + 1e6
    cells = Cells.from_data(data.assign(exposure=exposure, deaths=exposure * true))
    fitted = true * np.exp(np.sin(ages))  # wrong at every age
    future = fitted[-1] * 0.98 ** (1 + years)
    np.testing.assert_allclose(
        graduated(cells, fitted, future[None])[0], true[-1] * 0.98 ** (1 + years), rtol=1e-9
    )
    future[:, 1:20] *= 1e-9  # a collapse at ages that hold next to no deaths
    np.testing.assert_allclose(
        graduated(cells, fitted, future[None])[0], true[-1] * 0.98 ** (1 + years), rtol=0.2
    )
