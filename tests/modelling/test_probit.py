import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import mortjax as mj
from tests.compiling import quickly


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(-1.0, 1.0), (0.5, 0.9)])
def test_a_uniform_ar_coefficient_is_standard_normal_to_the_engines(low, high):
    model = mj.models.LeeCarter(
        family="gaussian", dynamics=mj.models.VAR(), priors={"transition": dist.Uniform(low, high)}
    )
    points = np.array([-2.0, 0.0, 1.0, 3.0])
    with jax.enable_x64(True):
        density = mj.log_density(model, mj.example_data(ages=(70, 72), years=(2010, 2019)), "kalman")

        def value_and_prior(point):
            values = density.constrain(position := density.start | {"transition": point})
            return values["transition"], density(position) - density.log_likelihood(values)

        found, priors = map(np.asarray, quickly(jax.vmap(value_and_prior))(points))
    np.testing.assert_allclose(found, stats.uniform(low, high - low).ppf(stats.norm.cdf(points)), atol=1e-12)
    np.testing.assert_allclose(priors - priors[1], -(points**2) / 2, atol=1e-7)
