"""A site with a value for each year goes on under the prior that it was fitted with."""

from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mortjax as mj
from mortjax.models import Gaussian, Model, latent_path, random_walk
from mortjax.results.groups import build, groups, record
from mortjax.results.legacy.revisions import REVISION
from tests.toys import LOADINGS, NOISE, OFFSET, YEARS, walk_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")]
DRAWS = 2000


@dataclass(frozen=True)
class Shocked(Model):
    on_log_rates = penalised = True

    def define(self, cells):
        shock = numpyro.sample("shock", dist.Normal(0.0, 0.01).expand([cells.n_years]).to_event(1))
        offset = OFFSET + (shock + cells.covariates["gdp"])[:, None]
        latent_path(
            "kappa",
            random_walk(0.0, 1e-6, 0.0, 0.5),
            Gaussian(cells.counts, offset, LOADINGS[:, None], NOISE),
        )


def fitted(prior, **options):
    return mj.fit(
        Shocked(priors={"shock": prior}), walk_data().assign(gdp=("year", np.zeros(YEARS))), "mle", **options
    )


def assert_spread(fit, sd):
    out = mj.forecast(fit, 2, DRAWS, covariates={"gdp": np.zeros(2)}, parameter_uncertainty=False)
    # Antithetic pairs are worth half as many draws. The walk itself moves by 1e-6 a year.
    assert np.log(out["predictions"]["rate"].values[0, :, -1, 0]).std() == pytest.approx(
        sd, rel=4 / DRAWS**0.5, abs=1e-5
    )


@pytest.mark.parametrize(
    ("prior", "sd"),
    [
        (dist.Normal(0.0, 0.5), 0.5),
        (dist.Normal(0.0, 0.5).expand([YEARS]).to_event(1), 0.5),
        (dist.Normal(0.0, np.linspace(0.4, 0.6, YEARS)), 0.01),
    ],
)
def test_later_values_come_from_the_users_prior_unless_it_differs_by_year(prior, sd, tmp_path):
    mj.save(fitted(prior), tmp_path / "fit.nc")
    assert_spread(mj.load(tmp_path / "fit.nc"), sd)


@pytest.mark.parametrize("revision", [2, REVISION])
def test_a_result_that_lacks_that_prior_says_so(revision):
    fit = fitted(dist.Normal(0.0, 0.5))
    with pytest.warns(mj.ModelWarning, match="prior on 'shock' cannot be read.*fit again"):
        assert_spread(build(groups(fit), record(fit) | {"priors_json": "{}", "revision": revision}), 0.01)


@pytest.mark.parametrize(("held", "sd"), [(0.1, 0.0), (np.linspace(0, 0.1, YEARS), 0.5)])
def test_a_fixed_number_goes_on_and_fixed_years_end(held, sd):
    assert_spread(fitted(dist.Normal(0.0, 0.5), fixed={"shock": held}), sd)
