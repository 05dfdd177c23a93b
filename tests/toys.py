"""Small models with answers that can be worked out another way, written with public names only."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.stats

import mortjax as mj
from mortjax.models import Gaussian, Model, Poisson, latent_path, random_walk

LOADINGS, OFFSET, NOISE, YEARS = np.array([1.0, 0.8, 0.5]), np.array([-5.0, -4.0, -3.0]), 0.1, 25


@dataclass(frozen=True)
class Walk(Model):
    """Three ages that follow one random walk, seen through Gaussian noise or as Poisson counts."""

    counts: bool = False

    @property
    def on_log_rates(self):
        return not self.counts

    def define(self, cells):
        drift = numpyro.sample("drift", dist.Normal(0.0, 0.1))
        sigma = numpyro.sample("sigma_kappa", dist.LogNormal(np.log(0.1), 0.5))
        arguments = (cells.counts, OFFSET, LOADINGS)
        observation = Poisson(*arguments) if self.counts else Gaussian(*arguments, NOISE)
        latent_path("kappa", random_walk(drift, sigma, initial_sigma=0.5), observation)


def walk_data(exposure=1e4, seed=0):
    """Gaussian log rates from ``Walk``, with a missing cell and a missing year."""
    rng = np.random.default_rng(seed)
    kappa = np.cumsum(rng.normal(-0.03, 0.12, YEARS))
    deaths = exposure * np.exp(OFFSET + np.outer(kappa, LOADINGS) + NOISE * rng.standard_normal((YEARS, 3)))
    deaths[3, 1] = deaths[10] = np.nan
    return mj.from_arrays(
        deaths.T, np.full((3, YEARS), exposure), ages=[60, 61, 62], years=range(1990, 1990 + YEARS)
    )


def walk_loglik(data, drift, sigma):
    """The likelihood of the Gaussian ``Walk``, from the covariance of all cells at once."""
    y, t = np.log(data["deaths"] / data["exposure"]).values.ravel(), np.arange(YEARS)
    mean = (OFFSET + np.outer(drift * t, LOADINGS)).ravel()
    covariance = np.kron(0.25 + sigma**2 * np.minimum.outer(t, t), np.outer(LOADINGS, LOADINGS))
    covariance += NOISE**2 * np.eye(len(y))
    seen = np.isfinite(y)
    factor = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(covariance[np.ix_(seen, seen)]))
    return scipy.stats.multivariate_normal.logpdf(y[seen], mean[seen], factor)


def monte_carlo_error(draws):
    """The standard error of the mean of draws (chain, draw, ...), by ArviZ."""
    return az.mcse(draws.to_dataset(name="x"), method="mean")["x"]
