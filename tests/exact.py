"""Marginal likelihoods of the toy ``Walk`` by quadrature, which share no code with mortjax."""

import numpy as np
import scipy.stats
from scipy.special import gammaln, logsumexp, xlogy

from tests.toys import LOADINGS, NOISE, OFFSET

LOG_SIGMAS = np.linspace(np.log(0.1) - 3, np.log(0.1) + 3, 61)
LOG_SIGMA_WEIGHTS = scipy.stats.norm.logpdf(LOG_SIGMAS, np.log(0.1), 0.5) + np.log(0.1)


def gaussian_evidence(data, keep=True, drift_prior=(0.0, 0.1)):
    """The log density of the deaths in the cells to ``keep``. All but sigma is integrated in closed form."""
    deaths, t = data["deaths"].values, np.arange(data.sizes["year"])
    seen = (np.isfinite(deaths) & keep).ravel()
    residual = (
        np.log(deaths / data["exposure"].values) - OFFSET - np.outer(drift_prior[0] * t, LOADINGS)
    ).ravel()[seen]
    heights = []
    for sigma in np.exp(LOG_SIGMAS):
        of_kappa = 0.25 + drift_prior[1] ** 2 * np.outer(t, t) + sigma**2 * np.minimum.outer(t, t)
        covariance = np.kron(of_kappa, np.outer(LOADINGS, LOADINGS)) + NOISE**2 * np.eye(seen.size)
        factor = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(covariance[np.ix_(seen, seen)]))
        heights.append(scipy.stats.multivariate_normal.logpdf(residual, 0 * residual, factor))
    return logsumexp(heights + LOG_SIGMA_WEIGHTS) - np.log(deaths.ravel()[seen]).sum()


def poisson_evidences(data):
    """The log probability of the first 1, 2, ... years of counts, by a filter on a grid of states."""
    states, drifts = np.linspace(-4, 3, 561), np.linspace(-0.4, 0.4, 41)
    deaths = data["deaths"].values[:, None]
    means = data["exposure"].values[:, None] * np.exp(OFFSET + states[:, None] * LOADINGS)
    likelihood = np.exp(np.nansum(xlogy(deaths, means) - means - gammaln(deaths + 1), -1))
    width, found = states[1] - states[0], []
    for sigma, weight in zip(
        np.exp(LOG_SIGMAS[12:-10:2]), LOG_SIGMA_WEIGHTS[12:-10:2] + np.log(2), strict=True
    ):
        for drift in drifts:
            kernel = width * scipy.stats.norm.pdf(width * np.arange(-280, 281), drift, sigma)
            mass, totals = width * scipy.stats.norm.pdf(states, 0, 0.5), []
            for year in likelihood:
                totals.append(mass @ year)
                mass = np.convolve(mass * year / totals[-1], kernel, "same")
            prior = weight + scipy.stats.norm.logpdf(drift, 0, 0.1) + np.log(drifts[1] - drifts[0])
            found.append(prior + np.cumsum(np.log(totals)))
    return logsumexp(found, axis=0)
