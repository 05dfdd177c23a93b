"""A fit with a covariate, in the functions that take any fit."""

from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mortjax as mj
from mortjax.models import LeeCarter, Model, Poisson, latent_path, random_walk

PLAIN = mj.example_data(ages=(80, 91), years=(1995, 2019))
DATA = PLAIN.assign(cold=("year", np.sin(np.arange(25))))
pytestmark = pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")


@dataclass(frozen=True)
class Cold(Model):
    def define(self, cells):
        effect = numpyro.sample("effect", dist.Normal(0.0, 0.1))
        offset = 0.1 * (np.array(cells.ages) - 85) + effect * cells.covariates["cold"][:, None]
        latent_path(
            "kappa", random_walk(-0.01, 0.02, -2.3), Poisson(cells.counts, offset, np.ones(cells.n_ages))
        )


@pytest.fixture(scope="module")
def fit():
    return mj.from_draws(Cold(), DATA, {"effect": [0.05], "kappa": np.linspace(-2, -2.24, 25)[None, :, None]})


def test_fits_are_compared_whatever_else_their_data_hold():
    found, expected = (
        mj.compare({"one": mj.fit(LeeCarter(), data), "two": mj.fit(LeeCarter(factors=2), PLAIN)})
        for data in (DATA, PLAIN)
    )
    assert found.equals(expected)


def test_an_ensemble_gives_each_fit_its_own_covariates(fit):
    def rates(**scenario):
        fits = {"cold": fit, "plain": mj.fit(LeeCarter(), PLAIN)}
        return mj.ensemble_forecast(fits, {"cold": 1, "plain": 1}, 3, draws=4, covariates=scenario)[
            "predictions"
        ]

    change = np.log(rates(cold=2.0)["rate"] / rates(cold=0.0)["rate"])
    np.testing.assert_allclose(change - 0.1 * (change["model"] == "cold"), 0, atol=1e-12)
    with pytest.raises(mj.DataError, match="names 'warm'"):
        rates(cold=0.0, warm=0.0)


def test_a_deterministic_projection_needs_no_scenario(fit):
    rates = mj.converge(fit, 0.02, years=1, horizon=3, taper=None)["predictions"]["rate"]
    np.testing.assert_allclose(rates.sel(year=2022) / rates.sel(year=2021), 0.98)


@pytest.mark.slow
def test_one_year_capital_holds_a_covariate_still_and_says_so(fit):
    def value(rates):
        return mj.annuity(rates, 80, 0.02, term=4)

    with pytest.warns(mj.ModelWarning, match="held at their last values"):
        found = mj.one_year_var(fit, value, scenarios=10, horizon=5)
    how = {"covariates": {"cold": DATA["cold"].values[-1]}, "path_uncertainty": False}
    assert found["best_estimate"].item() == pytest.approx(value(mj.forecast(fit, 5, 1, **how)).item())


def test_validation_takes_the_covariates_of_the_later_years(fit):
    longer = mj.example_data(ages=(80, 91), years=(2019, 2020))
    mild, harsh = (
        mj.variance_split(fit, longer.assign(cold=("year", [0, level])), draws=4)["poisson"]
        for level in (0, 2)
    )
    np.testing.assert_allclose((harsh / mild).sel(year=2020), np.exp(0.1))


def test_combining_and_grouping_keep_a_covariate_or_say_why_not():
    both = mj.combine({"a": DATA, "b": DATA.assign(cold=-DATA["cold"], extra=1.0)})
    np.testing.assert_array_equal(mj.group_ages(both, [80, 85])["cold"], [DATA["cold"], -DATA["cold"]])
    with pytest.warns(mj.DataWarning, match="Dropped 'cold'"):
        assert "cold" not in mj.group_years(DATA, 5)
