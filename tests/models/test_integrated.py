import numpy as np
import pytest
from scipy import optimize, stats

import mortjax as mj
from mortjax.models import IntegratedLeeCarter

ENDPOINTS, WEIGHTED = IntegratedLeeCarter("endpoints"), IntegratedLeeCarter("weighted")
PSI = np.linspace(-0.03, -0.01, 10)


def covariance(psi, variance_kappa, variance_obs):
    return variance_kappa * np.outer(psi, psi) / psi.sum() ** 2 + variance_obs * np.eye(len(psi))


def simulate(psi, sigma, years=74, size=()):
    noise = np.random.default_rng(0).multivariate_normal(0 * psi, sigma, (*size, years))
    return -4 + np.arange(years)[:, None] * psi + noise


def as_data(log_rates):
    exposure = np.full(log_rates.T.shape, 1e6)
    return mj.from_arrays(
        exposure * np.exp(log_rates.T), exposure, ages=range(70, 80), years=range(1947, 2021)
    )


def point(fit):
    return fit["posterior"].isel(chain=0, draw=0)


@pytest.fixture(scope="module")
def log_rates():
    return simulate(PSI, covariance(PSI, 0.1, 0.001))


@pytest.mark.parametrize(
    ("ages", "model", "drift", "variance_obs", "variance_kappa"),
    [
        ((20, 29), ENDPOINTS, -0.419623, 0.001166, 0.16716),
        ((20, 29), WEIGHTED, -0.541878, 0.002464, 30.12013),
        ((70, 79), ENDPOINTS, -0.230294, 0.000230, 0.08235),
        ((70, 79), WEIGHTED, -0.241609, 0.001240, 0.35151),
    ],
)
def test_japan_matches_the_reference(hmd_dir, ages, model, drift, variance_obs, variance_kappa):
    at = point(mj.fit(model, mj.read_hmd(hmd_dir / "JPN", sex="total", ages=ages, years=(1947, 2020))))
    assert float(at["drift"]) == pytest.approx(drift, abs=1e-6)
    assert float(at["sigma_obs"] ** 2) == pytest.approx(variance_obs, abs=1e-6)
    assert float(at["sigma_kappa"] ** 2) == pytest.approx(variance_kappa, abs=1e-5)
    np.testing.assert_allclose([at["beta"].sum(), at["kappa"].sum()], [1, 0], atol=1e-10)


@pytest.mark.parametrize(
    ("model", "table_3"),
    [(ENDPOINTS, [7.141e-6, 1.008e-5, 1.554e-5]), (WEIGHTED, [8.070e-6, 1.139e-5, 1.756e-5])],
)
def test_the_papers_simulation_reproduces_its_theoretical_mse(model, table_3):
    psi, count = np.array([-0.02, -0.03]), 2000
    sigma = covariance(psi, 0.1, 0.001)
    found = model.estimate(simulate(psi, sigma, 70, (count,)))
    error, upper = found.psi - psi, np.triu_indices(2)
    for draws, expected in (
        (error, 0),
        (error[:, upper[0]] * error[:, upper[1]], table_3),
        (found.psi_covariance[:, *upper], table_3),
        (found.covariance, sigma),
    ):
        assert (np.abs(draws.mean(0) - expected) < 4 * draws.std(0) / np.sqrt(count)).all()


def test_likelihoods_match_scipy(log_rates):
    fit = mj.fit(WEIGHTED, as_data(log_rates))
    at = point(fit)
    psi = at["psi"].values
    normal = stats.multivariate_normal(
        cov=covariance(psi, float(at["sigma_kappa"]) ** 2, float(at["sigma_obs"]) ** 2)
    )
    years = np.arange(74)[:, None]
    exact = normal.logpdf(log_rates - at["alpha"].values - (years - 36.5) * psi).sum()
    quasi = normal.logpdf((log_rates - log_rates[0] - years * psi)[1:]).sum()
    assert mj.criteria(fit)["loglik"] == pytest.approx(exact)
    assert fit["sample_stats"]["quasi_loglik"].item() == pytest.approx(quasi)
    assert WEIGHTED.quasi_loglik(
        log_rates, psi, float(at["sigma_kappa"]), float(at["sigma_obs"])
    ) == pytest.approx(quasi)


@pytest.mark.filterwarnings("ignore:.*missing cells are interpolated")
@pytest.mark.parametrize("gaps", [False, True])
def test_method_3_is_the_maximum_of_the_quasi_likelihood(log_rates, gaps):
    table = log_rates.copy()
    if gaps:
        table[[4, 17], [0, 2]] = np.nan
    changes, lags = table[1:] - table[0], np.arange(1, 74)[:, None]

    def loss(x):
        psi = x[:-2] / 100
        sigma, total = covariance(psi, *np.exp(x[-2:])), 0
        for errors in changes - lags * psi:
            seen = ~np.isnan(errors)
            block = sigma[np.ix_(seen, seen)]
            total += np.linalg.slogdet(2 * np.pi * block)[1] + errors[seen] @ np.linalg.solve(
                block, errors[seen]
            )
        return total / 2

    best = optimize.minimize(loss, [*100 * PSI, -3, -7], tol=1e-4)
    fit = mj.fit(IntegratedLeeCarter("quasi_likelihood"), as_data(table))
    at = point(fit)
    assert fit["sample_stats"]["quasi_loglik"].item() == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(100 * at["psi"], best.x[:-2], rtol=1e-4)
    np.testing.assert_allclose([at["sigma_kappa"], at["sigma_obs"]], np.exp(best.x[-2:] / 2), rtol=1e-3)


def test_mle_maximises_the_exact_likelihood_and_recovers_the_truth(log_rates):
    fit = mj.fit(ENDPOINTS, as_data(log_rates), "mle")
    at, errors = point(fit), fit["standard_errors"]
    psi = at["psi"].values
    sigma = covariance(psi, float(at["sigma_kappa"]) ** 2, float(at["sigma_obs"]) ** 2)
    exact = stats.multivariate_normal(cov=sigma).logpdf(
        log_rates - at["alpha"].values - (np.arange(74)[:, None] - 36.5) * psi
    )
    assert mj.criteria(fit)["loglik"] == pytest.approx(exact.sum())
    assert exact.sum() > mj.criteria(mj.fit(ENDPOINTS, as_data(log_rates)))["loglik"]
    # The true values' own standard errors: of a slope, of a variance along beta, and of one across it.
    along = 0.1 + 0.001 * PSI.sum() ** 2 / (PSI @ PSI)
    for name, truth, error in [
        ("drift", PSI.sum(), np.sqrt(covariance(PSI, 0.1, 0.001).sum() / (74 * np.arange(74).var()))),
        ("sigma_kappa", 0.1**0.5, along / np.sqrt(0.1 * 2 * 74)),
        ("sigma_obs", 0.001**0.5, np.sqrt(0.001 / (2 * 74 * 9))),
    ]:
        assert float(at[name]) == pytest.approx(truth, abs=4 * error)
        assert float(errors[name]) == pytest.approx(error, rel=4 / np.sqrt(2 * 74))


@pytest.mark.slow
def test_nuts_agrees_with_mle(log_rates):
    best, posterior = (mj.fit(ENDPOINTS, as_data(log_rates), method) for method in ("mle", "nuts"))
    for name in ("drift", "sigma_kappa", "sigma_obs"):
        draws, error = posterior["posterior"][name], float(best["standard_errors"][name])
        assert float(draws.median()) == pytest.approx(float(point(best)[name]), abs=error)
        assert float(draws.std()) == pytest.approx(error, rel=0.2)


@pytest.mark.filterwarnings("ignore:The closed-form trends need a full table")
def test_intervals_do_not_start_from_a_year_that_was_left_out(log_rates):
    data = as_data(log_rates)
    data["deaths"][-1] *= 0.4
    found = IntegratedLeeCarter.intervals(mj.fit(ENDPOINTS, data, weights={2020: 0}), 1)
    expected = log_rates[-2] + 2 * (log_rates[-2] - log_rates[0]) / 72
    # The start is a fitted rate, which lacks the noise of 0.03 at each age.
    np.testing.assert_allclose(np.log(found["rate"].sel(bound="centre"))[0], expected, atol=0.15)


def test_intervals_follow_the_paper_and_do_not_widen(log_rates):
    fit = mj.fit(ENDPOINTS, as_data(log_rates))
    at, found = point(fit), IntegratedLeeCarter.intervals(fit, 10, level=0.98)
    sd = np.sqrt(
        2 * np.diag(covariance(at["psi"].values, float(at["sigma_kappa"]) ** 2, float(at["sigma_obs"]) ** 2))
    )
    centre = log_rates[-1] + np.arange(1, 11)[:, None] * (log_rates[-1] - log_rates[0]) / 73
    np.testing.assert_allclose(np.log(found["rate"].sel(bound="upper")), stats.norm.ppf(0.99, centre, sd))
    np.testing.assert_allclose(
        found["kappa"].diff("bound"), stats.norm.ppf(0.99) * 2**0.5 * float(at["sigma_kappa"])
    )
    assert found["year"].values.tolist() == list(range(2021, 2031))

    kappa = mj.forecast(fit, 10, 2000, parameter_uncertainty=False)["predictions"]["kappa"][0]
    np.testing.assert_allclose(kappa.std("draw"), float(at["sigma_kappa"]), rtol=4 / np.sqrt(2 * 2000))
    trend = float(at["drift"]) * (36.5 + np.arange(1, 11))
    np.testing.assert_allclose(kappa.mean("draw"), trend, atol=4 * float(at["sigma_kappa"]) / np.sqrt(2000))


@pytest.mark.parametrize(
    ("psi", "sigma", "name"),
    [
        (PSI, 0.001 * (np.eye(10) - 0.1), "sigma_kappa"),  # ages that move against each other
        (np.array([-0.2] + 9 * [-0.005]), np.full((10, 10), 0.001), "sigma_obs"),  # all alike, unlike beta
    ],
)
def test_a_negative_variance_falls_back_to_the_boundary(psi, sigma, name):
    log_rates = simulate(psi, sigma)
    with pytest.warns(mj.ModelWarning, match=rf"{name}\*\*2 is negative"):
        fit = mj.fit(ENDPOINTS, as_data(log_rates))
    at = point(fit)
    assert float(at[name]) <= 1e-6

    slopes = (log_rates[-1] - log_rates[0]) / 73
    line = log_rates.mean(0) + (np.arange(84)[:, None] - 36.5) * slopes
    axes = np.linalg.svd(slopes[None])[2]  # the first lies along beta
    variances = float(at["sigma_obs"]) ** 2 + (float(at["sigma_kappa"]) * axes @ slopes / slopes.sum()) ** 2
    exact = stats.norm.logpdf((log_rates - line[:74]) @ axes.T, scale=np.sqrt(variances)).sum()
    assert mj.criteria(fit)["loglik"] == pytest.approx(exact)
    future = np.log(mj.forecast(fit, 10, 2000)["predictions"]["rate"]).mean(("chain", "draw"))
    np.testing.assert_allclose(future, line[74:], atol=4 * np.sqrt(np.trace(sigma) / 2000))


def test_drifts_that_sum_to_nearly_zero_do_not_blow_up():
    psi = np.linspace(-0.02, 0.02, 10)
    with pytest.warns(mj.ModelWarning, match="sum to nearly zero"):
        fit = mj.fit(ENDPOINTS, as_data(simulate(psi, 5 * np.outer(psi, psi) + 1e-4 * np.eye(10))))
    assert float(np.abs(point(fit)["beta"]).sum()) == pytest.approx(1)
    np.testing.assert_allclose(point(fit)["psi"], psi, atol=4 * np.sqrt(2 * 0.0021) / 73)


def test_zero_deaths_are_missing(log_rates):
    data = as_data(log_rates)
    whole = point(mj.fit(WEIGHTED, data))
    data["deaths"][[5, 30, 31], [0, 4, 4]] = 0
    count = int((data["deaths"] == 0).sum())
    with pytest.warns(mj.DataWarning) as caught:
        fit = mj.fit(WEIGHTED, data)
    assert f"{count} cells have zero deaths" in str(caught[0].message)
    assert "Poisson" in str(caught[0].message)
    np.testing.assert_allclose(point(fit)["psi"], whole["psi"], rtol=0.01)
    assert mj.criteria(fit)["n_obs"] == 740 - count


def test_what_the_closed_forms_cannot_do_is_refused(log_rates):
    data = as_data(log_rates)
    with pytest.raises(ValueError, match="no fixed values"):
        mj.fit(ENDPOINTS, data, weights=0.5)
    with pytest.raises(mj.DataError, match="two or more ages"):
        mj.fit(ENDPOINTS, data.isel(age=[0]))
    with pytest.raises(mj.DataError, match="3 years and 2 ages"):
        ENDPOINTS.estimate(log_rates[0])
