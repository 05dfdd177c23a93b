"""A user's program that gives the fitted years other rates once it has more years."""

from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mortjax as mj
from mortjax.models import Gaussian, Model, latent_path, random_walk
from tests.toys import LOADINGS, NOISE, OFFSET, YEARS, walk_data


@dataclass(frozen=True)
class Centred(Model):
    """A trend of -1% a year, centred on the years that ``span`` counts."""

    span: str
    on_log_rates = True

    def define(self, cells):
        trend = -0.01 * (np.arange(cells.n_years) - getattr(cells, self.span) / 2)[:, None]
        sigma = numpyro.sample("sigma", dist.HalfNormal(0.1))
        latent_path("kappa", random_walk(0.0, sigma), Gaussian(cells.counts, OFFSET + trend, LOADINGS, NOISE))


def fit_of(span):
    path = np.linspace(0, -0.5, YEARS)[None, :, None]
    return mj.from_draws(Centred(span), walk_data(), {"sigma": [0.05], "kappa": path})


def test_a_trend_centred_on_all_the_years_is_warned_of():
    with pytest.warns(mj.ForecastWarning, match="does not start from the fit.*cells.n_fitted"):
        out = mj.forecast(fit_of("n_years"), 6, draws=1)
    found = mj.check(out).set_index("check")
    assert found.loc["moved_fit", "value"] == pytest.approx(0.01 * 6 / 2)


@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_the_advice_cures_it():
    assert "moved_fit" not in mj.check(mj.forecast(fit_of("n_fitted"), 6, draws=1))["check"].tolist()
