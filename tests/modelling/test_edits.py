"""After an edit, no fit runs the old program, and no old work passes for the new model's."""

from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mortjax as mj
from mortjax.evaluation.backtests.tasks import fingerprints
from mortjax.modelling.edits import edition
from mortjax.models import GAPC, Gaussian, Model, SmoothTrend, Term, latent_path, random_walk
from tests.results.test_saved_model import yearly_change
from tests.toys import LOADINGS, NOISE, OFFSET, Walk, walk_data

DRIFT = -0.01


def dynamics():
    return random_walk(DRIFT, 0.1, 0.0, 0.5)


@dataclass(frozen=True)
class Helped(Model):
    on_log_rates = True

    def define(self, cells):
        latent_path("kappa", dynamics(), Gaussian(cells.counts, OFFSET, LOADINGS[:, None], NOISE))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_a_new_fit_uses_the_new_constant_and_an_old_one_warns_until_it_is_restored(monkeypatch):
    first = mj.fit(Helped(), walk_data(), "mle")
    assert yearly_change(first) == pytest.approx(-0.01)
    with monkeypatch.context() as edit:
        edit.setitem(globals(), "DRIFT", -0.03)
        assert yearly_change(mj.fit(Helped(), walk_data(), "mle")) == pytest.approx(-0.03)
        with pytest.warns(mj.ModelWarning, match="Helped, or a function or a value that it uses"):
            yearly_change(first)
    assert yearly_change(first) == pytest.approx(-0.01)


def test_the_zoo_has_no_code_of_the_users():
    assert edition(SmoothTrend(cohort=True)) == edition(Model(priors={"x": dist.Normal()})) == ""


def test_functions_of_one_name_do_not_share_a_backtests_scores():
    def model(power):
        return GAPC(terms=[Term(lambda ages: ages**power)])

    line, again, square = (fingerprints(one, one)[0] for one in map(model, (1, 1, 2)))
    assert line == again != square


def test_a_prior_whose_class_is_defined_again_is_another_prior():
    def prior(slope):
        class Tilted(dist.Normal):
            def log_prob(self, value):
                return slope * value

        return Tilted().expand(())

    densities = [mj.log_density(Walk(priors={"drift": prior(slope)}), walk_data()) for slope in (1.0, 3.0)]
    at = densities[0].start | {"drift": 0.5}
    assert densities[1](at) - densities[0](at) == pytest.approx(1.0)


@dataclass(frozen=True)
class Driven(Model):
    on_log_rates = True

    def define(self, cells):
        effect = numpyro.sample("effect", dist.Normal()) * cells.covariates["gdp"][:, None]
        latent_path("kappa", dynamics(), Gaussian(cells.counts, OFFSET + effect, LOADINGS[:, None], NOISE))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_a_checkpoint_from_other_covariates_is_refused(tmp_path):
    data = walk_data()
    data["gdp"] = "year", np.sin(np.arange(data.sizes["year"]))
    how = {"chains": 2, "draws": 25, "warmup": 25, "checkpoint": tmp_path / "run.npz"}
    first, again = (mj.fit(Driven(), data, "nuts", **how)["posterior"] for _ in range(2))
    assert again.equals(first)
    with pytest.raises(mj.DataError, match="another set of covariates"):
        mj.fit(Driven(), data.assign(gdp=-data["gdp"]), "nuts", **how)
