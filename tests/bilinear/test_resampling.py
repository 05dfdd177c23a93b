import numpy as np
import pytest
import statsmodels.api as sm

from mortjax.bilinear.resampling import deaths_behind, deviance_residual, resample
from mortjax.bilinear.working import Table

FAMILIES = sm.families


@pytest.mark.parametrize("size", [1e15, 30.0, -2e4], ids=["poisson", "negative binomial", "binomial"])
def test_deviance_residuals_match_statsmodels_and_invert(size):
    rng = np.random.default_rng(0)
    mean = np.geomspace(0.05, 1e4, 500)
    deaths = rng.poisson(mean * rng.gamma(30, 1 / 30, 500)).astype(float)
    if size < 0:
        expected = FAMILIES.Binomial().resid_dev(deaths / -size, mean / -size) * np.sqrt(-size)
    else:
        expected = (
            FAMILIES.Poisson() if size > 1e9 else FAMILIES.NegativeBinomial(alpha=1 / size)
        ).resid_dev(deaths, mean)
    residuals = deviance_residual(deaths, mean, size)
    np.testing.assert_allclose(residuals, expected, atol=1e-5)
    np.testing.assert_allclose(deaths_behind(residuals, mean, size), deaths, atol=1e-4)


def test_an_impossible_residual_gives_the_nearest_possible_deaths():
    np.testing.assert_allclose(deaths_behind(np.array([-9.0, 9.0]), np.array([2.0, 2.0]), -5.0), [0, 5])


@pytest.mark.parametrize(
    ("family", "eta", "variance"),
    [("poisson", np.log(0.2), 200), ("binomial", np.log(0.25), 160), ("negative_binomial", np.log(0.2), 600)],
)
def test_parametric_deaths_have_the_family_s_moments(family, eta, variance):
    one, count = np.ones((1, 1, 2)), 20_000
    table = Table(150 * one, 1000 * one, one * [1, 0])
    drawn = resample(family, "parametric", table, eta * one, 100.0, np.random.default_rng(0), count)[:, 0, 0]
    assert drawn[:, 0].mean() == pytest.approx(200, abs=4 * np.sqrt(variance / count))
    assert drawn[:, 0].var() == pytest.approx(variance, rel=4 * np.sqrt(2.1 / count))
    assert not drawn[:, 1].any()
