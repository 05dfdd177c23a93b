"""Deaths so few that the classical likelihood has no finite maximum."""

import numpy as np
import pytest

import mortjax as mj
from mortjax.models import LeeCarter

pytestmark = pytest.mark.filterwarnings("ignore::mortjax.ModelWarning", "ignore::mortjax.DataWarning")


@pytest.fixture(scope="module")
def sparse(small):
    """The nation's rates, with half a death a cell."""
    share = 0.5 / small["deaths"].mean()
    deaths = np.random.default_rng(0).poisson(small["deaths"] * share).astype(float)
    return small.assign(deaths=small["deaths"].copy(data=deaths), exposure=small["exposure"] * share)


def test_the_classical_fit_still_follows_the_real_deaths(sparse):
    with pytest.warns(mj.ConvergenceWarning, match="no finite maximum.*method='nuts'"):
        fit = mj.fit(LeeCarter(), sparse)
    assert mj.fitted_rates(fit).min() < 1e-10


@pytest.mark.slow
def test_nuts_keeps_the_rates_finite_as_that_warning_says(sparse, small):
    rates = mj.fitted_rates(mj.fit(LeeCarter(), sparse, "nuts"))
    lower, upper = rates.quantile([0.025, 0.975], ("chain", "draw"))
    true = small["deaths"] / small["exposure"]
    # Each of the 8 ages has one level and about ten deaths, which fix its log to within 0.32.
    assert ((lower < true) & (true < upper)).mean() > 6 / 8
    assert np.log(upper / lower).median() < 2 * (2 * 1.96 * 0.32)
    expected, died = (rates * sparse["exposure"]).sum(("year", "age")), sparse["deaths"].sum()
    assert abs(expected.mean() - died) < np.sqrt(died)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_mle_says_that_it_needs_priors(sparse):
    with pytest.warns(mj.ModelWarning, match="too few to estimate a trend for each age without priors"):
        mj.fit(LeeCarter(), sparse, "mle")
