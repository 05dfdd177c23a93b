import arviz as az
import numpy as np
import pytest
import scipy.stats

import mortjax as mj
from tests.toys import LOADINGS, NOISE, OFFSET, Walk, walk_data

pytestmark = pytest.mark.newest


def test_point_criteria_follow_from_the_fitted_rates(small):
    data = small.assign(deaths=small["deaths"].round())
    fit = mj.fit(mj.models.LeeCarter(), data)
    deaths, exposure = data["deaths"].values, data["exposure"].values
    rates = (mj.fitted_rates(fit).values[0, 0], deaths.sum(0) / exposure.sum(0), deaths / exposure)
    cells, null, saturated = (scipy.stats.poisson.logpmf(deaths, rate * exposure) for rate in rates)
    loglik, n_params = cells.sum(), 2 * 8 + 20 - 2
    assert mj.criteria(fit).to_dict() == pytest.approx(
        {
            "loglik": loglik,
            "deviance": 2 * (saturated.sum() - loglik),
            "n_params": n_params,
            "n_obs": 160,
            "aic": 2 * n_params - 2 * loglik,
            "bic": np.log(160) * n_params - 2 * loglik,
            "r2_deviance": (loglik - null.sum()) / (saturated.sum() - null.sum()),
            "converged": True,
        }
    )
    np.testing.assert_allclose(fit["log_likelihood"]["deaths"].values.ravel(), cells.ravel())
    assert fit.attrs["estimate"] == "point"


@pytest.fixture(scope="module")
def sampled():
    return {
        name: mj.fit(Walk(counts), walk_data(), "nuts")
        for name, counts in (("gaussian", False), ("poisson", True))
    }


def test_conditional_dic_by_hand(sampled):
    data, kappa = walk_data(), sampled["gaussian"]["posterior"]["kappa"].values.reshape(4000, -1, 1)

    def deviance(path):
        densities = scipy.stats.norm.logpdf(
            np.log(data["deaths"] / data["exposure"]), OFFSET + path * LOADINGS, NOISE
        )
        return -2 * np.nansum(densities, axis=(-2, -1))

    found = mj.criteria(sampled["gaussian"])
    assert found["dic"] == pytest.approx(2 * deviance(kappa).mean() - deviance(kappa.mean(0)))
    assert found["r_hat"] == pytest.approx(
        max(value.max() for value in az.rhat(sampled["gaussian"]).data_vars.values())
    )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_sampled_results_as_they_come(sampled):
    fit = sampled["gaussian"]
    assert fit["log_likelihood"]["deaths"].shape == (4, 1000, 75 - 4)
    assert "drift" in az.summary(fit).index
    assert az.loo(fit).n_data_points == 71
    assert (
        az.compare(sampled).index[0] == "gaussian"
    )  # the data are Gaussian, and both are on the scale of deaths
