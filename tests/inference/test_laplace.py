"""The engine ``laplace`` under priors of any width and place, against quadrature of the filters' likelihood."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import mortjax as mj

DATA = mj.example_data(sex="male", ages=(20, 50), years=(2019, 2019))


def fitted(prior):
    return mj.fit(mj.models.Graduation(priors={"sigma_smooth": prior}), DATA)


@pytest.fixture(scope="module")
def likelihood():
    density = mj.log_density(mj.models.Graduation(), DATA, likelihood="laplace")
    with jax.enable_x64(True):
        yield jax.jit(lambda scale: density.log_likelihood({"sigma_smooth": scale}))


@pytest.mark.parametrize(
    ("prior", "same", "span"),
    [
        (dist.LogNormal(np.log(0.08), 1.5), stats.lognorm(1.5, scale=0.08), (1e-4, 10)),
        (dist.LogNormal(np.log(0.33), 0.01), stats.lognorm(0.01, scale=0.33), (0.3, 0.36)),
        (dist.Uniform(0.31, 0.35), stats.uniform(0.31, 0.04), (0.31, 0.35)),
        (dist.LogNormal(4.0, 0.1), stats.lognorm(0.1, scale=np.exp(4)), (20, 100)),
        (dist.HalfNormal(1e-4), stats.halfnorm(scale=1e-4), (1e-9, 1e-3)),
    ],
    ids=["wide", "narrow", "bounded", "large", "small"],
)
def test_the_scale_has_its_posterior(likelihood, prior, same, span):
    scales = np.geomspace(*span, 401)[1::2]
    weight = special.softmax([float(likelihood(x)) + same.logpdf(x) + np.log(x) for x in scales])
    fit = fitted(prior)
    draws, count = fit["posterior"]["sigma_smooth"].values, fit["diagnostics"]["effective_draws"].item()
    for moment in (lambda x: x, lambda x: (x - weight @ scales) ** 2):
        mean = weight @ moment(scales)
        assert abs(moment(draws).mean() - mean) < 4 * np.sqrt(weight @ (moment(scales) - mean) ** 2 / count)


def test_a_posterior_that_runs_off_towards_zero_is_warned_of():
    with pytest.warns(mj.ConvergenceWarning, match="cut off"):
        fitted(dist.LogNormal(-30.0, 1.0))


def test_a_prior_with_no_room_is_refused():
    with pytest.raises(ValueError, match="fixed="):
        fitted(dist.Uniform(-2.0, -1.0))
