import numpy as np
import pytest
import scipy.stats

import mortjax as mj
from mortjax.models import APC, CommonAgeEffect, LeeCarter

DRAWS = 300
SPREAD_ERROR = 4 / np.sqrt(2 * DRAWS)  # four standard errors of a standard deviation, relative


@pytest.fixture(scope="module")
def data():
    return mj.example_data(sex="male", ages=(55, 89), years=(1961, 2011))


@pytest.fixture(scope="module")
def fit(data):
    return mj.fit(LeeCarter(), data)


def asymptotic_sd(fit, data):
    """Of the first cell's fitted log rate, from the Poisson information and an explicit Jacobian."""
    at = fit["posterior"].isel(chain=0, draw=0)
    year, age = (index.ravel() for index in np.indices(data["deaths"].shape))
    by_age, by_year = np.eye(35)[age], np.eye(51)[year]
    jacobian = np.hstack(
        [by_age, by_age * at["kappa"].values[year, None], by_year * at["beta"].values[age, None]]
    )
    mean = (mj.fitted_rates(fit)[0, 0] * data["exposure"]).values.ravel()
    return np.sqrt(jacobian[0] @ np.linalg.pinv((jacobian.T * mean) @ jacobian, 1e-12) @ jacobian[0])


@pytest.mark.parametrize("kind", ["semiparametric", "parametric", "residual"])
def test_the_spread_is_the_asymptotic_standard_error(fit, data, kind):
    draws = np.log(mj.fitted_rates(mj.bootstrap(fit, DRAWS, kind=kind)))[0, :, 0, 0]
    scale = float(mj.residuals(fit, "deviance").std()) if kind == "residual" else 1.0
    assert float(draws.std()) == pytest.approx(scale * asymptotic_sd(fit, data), rel=SPREAD_ERROR)


def test_drifts_carry_their_time_series_error_into_forecasts(fit):
    result = mj.bootstrap(fit, DRAWS)
    sigma = fit["posterior"]["sigma_kappa"].item()
    assert float(result["posterior"]["drift"].std()) == pytest.approx(sigma / np.sqrt(50), rel=SPREAD_ERROR)
    np.testing.assert_allclose(result["posterior"]["beta"].sum("age"), 1)
    expectancy = mj.life_expectancy(mj.forecast(result, 20, DRAWS)["predictions"]["rate"], age=65)
    # Life expectancy falls as kappa rises, so its quantiles are those of a normal kappa.
    at = fit["posterior"].isel(chain=0, draw=0)
    for share in (0.1, 0.5, 0.9):
        kappa = at["kappa"].values[-1] + scipy.stats.norm.isf(
            share, 20 * at["drift"].item(), sigma * np.sqrt(20 + 20**2 / 50)
        )
        quantile = mj.life_expectancy(np.exp(at["alpha"] + at["beta"] * kappa), age=65).item()
        below = (expectancy.isel(year=-1) < quantile).mean().item()
        assert below == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / DRAWS))
    assert expectancy.std("draw")[0, -1] > 2 * expectancy.std("draw")[0, 0]


def test_a_seed_repeats_also_from_a_saved_fit(fit, tmp_path):
    mj.save(fit, tmp_path / "fit.nc")
    first, again = (mj.bootstrap(source, 6, seed=1) for source in (fit, mj.load(tmp_path / "fit.nc")))
    np.testing.assert_array_equal(first["posterior"]["kappa"], again["posterior"]["kappa"])
    assert (first["posterior"]["kappa"] != mj.bootstrap(fit, 6, seed=2)["posterior"]["kappa"]).all()


def test_refits_with_no_maximum_are_counted_and_replaced(data):
    sparse = data.copy(deep=True)
    sparse["deaths"][:, 0] = np.where(np.isin(np.arange(51), [0, 25]), 1.0, 0.0)
    with pytest.warns(mj.ConvergenceWarning, match="of 30 refits found no finite maximum"):
        result = mj.bootstrap(mj.fit(LeeCarter(), sparse), 30)
    assert result["posterior"].sizes["draw"] == 30
    assert not mj.criteria(result)["converged"]


@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
def test_cohort_and_multi_population_refits_keep_their_constraints(data):
    gamma = mj.bootstrap(mj.fit(APC(clip=3), data), 5)["posterior"]["gamma"]
    np.testing.assert_allclose(gamma[..., 3:-3].sum("cohort"), 0, atol=1e-9)
    several = mj.example_data(sex="male", ages=(60, 89), years=(1961, 2010), populations=6)
    kappa = mj.bootstrap(mj.fit(CommonAgeEffect(), several), 5, kind="residual")["posterior"][
        "kappa_specific"
    ]
    np.testing.assert_allclose(kappa.sum("population"), 0, atol=1e-9)
    assert min(float(gamma.std("draw").min()), float(kappa.std("draw").min())) > 0


def test_other_fits_and_kinds_are_refused(fit, data):
    with pytest.raises(ValueError, match="kind must be one of"):
        mj.bootstrap(fit, kind="wild")
    with pytest.raises(ValueError, match="IntegratedLeeCarter by 'moments'"):
        mj.bootstrap(mj.fit(mj.models.IntegratedLeeCarter(), data))
