"""Andersson and Lindholm's M2 on real data, against its equations written out in NumPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

import mortjax as mj
from mortjax.models import LexisStateSpace

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The dynamics are explosive")]

FACTORS, INITIAL_SD, SAMPLES = 3, 10.0, 2000


@pytest.fixture(scope="module")
def swedes(hmd_dir):
    return mj.read_hmd(hmd_dir / "SWE", sex="male", ages=(0, 90), years=(1930, 1960))


def factors_from_shocks(at, first, first_slope, first_sd, years):
    """``kappa (year, factor)`` as ``mean + matrix @ shocks``, which holds even if a covariance is singular."""

    def root(sigma, correlation):
        heights, axes = np.linalg.eigh(np.outer(at[sigma], at[sigma]) * at[correlation])
        return axes * np.sqrt(np.maximum(heights, 0))

    size = 2 * FACTORS * years
    shocks, one = np.eye(size + 1)[:-1].reshape(years, 2, FACTORS, -1), np.eye(size + 1)[-1]
    kappa = [np.outer(first, one) + first_sd * shocks[0, 0]]
    slope = np.outer(first_slope, one) + first_sd * shocks[0, 1]
    for u, v in shocks[1:]:
        noise = root("sigma_kappa", "correlation") @ u
        kappa.append(at["transition"] @ kappa[-1] + slope + np.outer(at["drift"], one) + noise)
        slope = at["transition_slope"] @ slope + root("sigma_slope", "correlation_slope") @ v
    return np.array(kappa)[..., -1], np.array(kappa)[..., :-1]


def integrate(at, data):
    """By importance sampling: the log-likelihood, its standard error, and the mean and sd of ``kappa``."""
    deaths, exposure, years = data["deaths"].values, data["exposure"].values, data.sizes["year"]
    beta, scores = at["beta"], []
    for d, e in zip(deaths, exposure, strict=True):  # each year's own maximum, by Newton's method
        score = np.linalg.lstsq(beta.T, np.log((d + 0.5) / e))[0]
        for _ in range(20):
            expected = e * np.exp(score @ beta)
            score = score + np.linalg.solve((beta * expected) @ beta.T, beta @ (d - expected))
        scores.append(score)
    mean, matrix = factors_from_shocks(at, scores[0], np.zeros(FACTORS), INITIAL_SD, years)
    past, kappa = matrix.reshape(years * FACTORS, -1), np.array(scores)
    for _ in range(10):
        expected = exposure * np.exp(kappa @ beta)
        information = scipy.linalg.block_diag(*((beta * row) @ beta.T for row in expected))
        precision = np.eye(past.shape[1]) + past.T @ information @ past
        pull = ((deaths - expected) @ beta.T).ravel() + information @ (kappa - mean).ravel()
        mode = np.linalg.solve(precision, past.T @ pull)
        kappa = mean + matrix @ mode
    factor, noise = np.linalg.cholesky(precision), np.random.default_rng(0).normal(size=(len(mode), SAMPLES))
    shocks = mode[:, None] + np.linalg.solve(factor.T, noise)
    paths = mean + np.moveaxis(matrix @ shocks, -1, 0)
    expected = exposure * np.exp(paths @ beta)
    logs = (scipy.special.xlogy(deaths, expected) - expected - scipy.special.gammaln(deaths + 1)).sum((1, 2))
    logs += (noise**2 - shocks**2).sum(0) / 2 - np.log(np.diag(factor)).sum()
    weights = scipy.special.softmax(logs)
    loglik = scipy.special.logsumexp(logs) - np.log(SAMPLES)
    return loglik, weights.std() * np.sqrt(SAMPLES), np.average(paths, 0, weights), paths.std(0)


@pytest.mark.parametrize("method", ["mle", "saem"])
def test_the_likelihood_and_the_forecast_are_those_of_the_papers_equations(swedes, method):
    fit = mj.fit(LexisStateSpace(FACTORS, True), swedes, method)
    at = {name: draws.values[0, 0] for name, draws in fit["posterior"].data_vars.items()}
    loglik, error, kappa, kappa_sd = integrate(at, swedes)
    found = mj.criteria(fit)["loglik"]
    if method == "saem":  # the mean of ten filters
        error = np.hypot(error, fit["diagnostics"]["loglik_sd"].item() / np.sqrt(10))
    else:  # Laplace's method errs by the order of one over a year's deaths, in each year
        error += (1 / swedes["deaths"].sum("age")).sum().item()

    # Without parameter uncertainty, a forecast starts from the estimate of the last state.
    out = mj.forecast(fit, 5, draws=SAMPLES, parameter_uncertainty=False)
    mean, matrix = factors_from_shocks(at, at["kappa"][:, -1], at["slope"][:, -1], 0.0, 6)
    sd = np.linalg.norm(at["beta"].T @ matrix[1:], axis=-1)
    z = (np.log(out["predictions"]["rate"].values[0]) - mean[1:] @ at["beta"]) / sd
    gap = np.sqrt(SAMPLES) * np.abs([z.mean(0), ((z**2).mean(0) - 1) / np.sqrt(2)]).max()
    print(
        f"The log-likelihood is off by {found - loglik:.4f}, and the forecast by {gap:.1f} standard errors."
    )
    assert abs(found - loglik) < 4 * error < 0.1
    assert gap < 4.5
    assert (
        np.abs(at["kappa"].T - kappa) < 4 * kappa_sd / np.sqrt(50)
    ).all()  # saem averages 50 paths or more
    assert loglik > -11998.10  # M1's, at the least-squares VAR of its scores
