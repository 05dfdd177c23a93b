"""A subclass with its own ``prepare`` keeps working when its parent learns of further constants."""

import numpy as np
import pytest

import mortjax as mj
from mortjax.models import CoherentTrend, RootInverseGamma, SmoothTrend, StateSpaceLeeCarter


def preparing_only(parent, *names):
    class Own(parent):
        def prepare(self, cells, data):
            found = super().prepare(cells, data)
            return {name: found[name] for name in names}

    return Own()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parent", "names"), [(SmoothTrend, ["first_log_rate"]), (CoherentTrend, ["first_log_rate", "order"])]
)
def test_a_trend_has_its_parents_fit(parent, names):
    data = mj.example_data(ages=(80, 91), years=(1995, 2019), populations=2)
    data = data if parent.joint is True else data.isel(population=0)
    own, usual = (
        mj.fitted_rates(mj.fit(model, data)) for model in (preparing_only(parent, *names), parent())
    )
    np.testing.assert_allclose(own, usual, rtol=1e-4)


def test_a_state_space_model_has_a_fixed_prior_for_its_noise(small):
    own = preparing_only(StateSpaceLeeCarter, "mean_log_rate", "typical_beta", "typical_log_volatility")
    usual = StateSpaceLeeCarter(priors={"sigma_obs": RootInverseGamma(1.0, 1e-4)})
    one, other = (mj.log_density(model, small) for model in (own, usual))
    assert float(one(other.start)) == pytest.approx(float(other(other.start)), rel=1e-12)
