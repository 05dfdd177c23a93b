import numpy as np
import pytest
from scipy.special import gammaln

import mortjax as mj
from mortjax.bilinear.epca import poisson_epca
from mortjax.runtime.compile import precision

SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("factors", "loglik"),
    [
        pytest.param(1, -18129.709, marks=SLOW),
        pytest.param(2, -12206.301, marks=SLOW),
        (3, -11820.739),
        pytest.param(4, -11631.584, marks=SLOW),
        pytest.param(5, -11509.383, marks=SLOW),
    ],
)
def test_swedish_males_reach_the_reference_likelihood(hmd_dir, factors, loglik):
    data = mj.read_hmd(hmd_dir / "SWE", sex="male", ages=(0, 90), years=(1930, 1960))
    deaths, exposure = data["deaths"].values, data["exposure"].values
    with precision():
        found = poisson_epca(deaths, exposure, np.ones_like(deaths), factors)
    mean = exposure * np.exp(found.scores @ found.loadings.T)
    assert (deaths * np.log(mean) - mean - gammaln(deaths + 1)).sum() == pytest.approx(loglik, abs=0.01)
    np.testing.assert_allclose(found.loadings.T @ found.loadings, np.eye(factors), atol=1e-10)
    assert found.n_params == factors * (91 + 31 - factors)
