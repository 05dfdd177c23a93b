"""A researcher's own model: NumPyro's constructs, covariates, and the ways to and from other libraries."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import MCMC, NUTS, Predictive, util
from scipy.stats import norm

import mortjax as mj
from mortjax.inference.job import Job
from mortjax.modelling.handlers import given
from mortjax.modelling.model import Estimate
from mortjax.models import Gaussian, Model, latent_path, random_walk
from mortjax.models.catalogue import CATALOGUE
from mortjax.runtime.compile import take
from mortjax.statespace.system import Latent
from tests.compiling import quickly
from tests.test_contract import SIBLINGS, data_for
from tests.toys import LOADINGS, NOISE, OFFSET, YEARS, Walk, monte_carlo_error, walk_data, walk_loglik


@dataclass(frozen=True)
class Edited(Model):
    """``Walk`` with an offset that ``extra(cells)`` adds to, and its path declared inside ``around()``."""

    extra: Any = lambda cells: 0.0
    around: Any = numpyro.handlers.trace

    @property
    def on_log_rates(self):
        return True

    def define(self, cells):
        drift, offset = numpyro.sample("drift", dist.Normal(0.0, 0.1)), OFFSET + self.extra(cells)
        with self.around():
            latent_path(
                "kappa", random_walk(drift, 0.1, 0.0, 0.5), Gaussian(cells.counts, offset, LOADINGS, NOISE)
            )


def step(last, seen):
    return numpyro.sample("step", dist.Normal(last), obs=seen), None


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (Edited(lambda _: numpyro.param("shift", 0.0)), "numpyro.param"),
        (Edited(lambda _: numpyro.sample("drift", dist.Normal())), "Two sites are named 'drift'"),
        (Edited(lambda _: numpyro.sample("count", dist.Poisson(1.0))), "'count' is discrete"),
        (Edited(lambda _: scan(step, 0.0, None, length=3)[0]), "'step' inside NumPyro's scan"),
        (Edited(lambda _: cond(True, *[lambda x: step(x, None)[0]] * 2, 0.0)), "'step' inside"),
        (Edited(around=lambda: numpyro.handlers.scale(scale=0.5)), "handlers.scale"),
        (Edited(around=lambda: numpyro.handlers.mask(mask=False)), "handlers.mask"),
    ],
)
def test_a_construct_that_no_engine_honours_is_refused_by_name(model, named):
    with pytest.raises(ValueError, match=named):
        mj.log_density(model, walk_data())


def test_a_scan_over_observed_sites_adds_their_density():
    seen = np.array([0.5, -1.0, 0.0])
    plain, scanned = (
        mj.log_density(model, walk_data()) for model in (Edited(), Edited(lambda _: scan(step, 0.0, seen)[0]))
    )
    with jax.enable_x64(True):
        gain = jax.jit(lambda at: scanned(at) - plain(at))(plain.start)
    assert float(gain) == pytest.approx(norm.logpdf(np.diff(seen, prepend=0)).sum())


@dataclass(frozen=True)
class Capped(Walk):
    """A factor says that a shift is negative, and the estimator takes no notice."""

    validate_args: bool | None = None
    methods = ("moments",)

    def define(self, cells):
        shift = numpyro.sample("shift", dist.Normal())
        numpyro.factor("cap", dist.Uniform(-2.0, 0.0, validate_args=self.validate_args).log_prob(shift))
        super().define(cells)

    def moments(self, cells, seed):
        return Estimate({"shift": 1.0, "drift": 0.0, "sigma_kappa": 0.1}, np.zeros((YEARS, 1)), 3)


def test_a_bound_in_a_factor_is_enforced_or_warned_of():
    with pytest.warns(mj.ConvergenceWarning, match="factor 'cap'.*validate_args=True"):
        fit = mj.fit(Capped(), walk_data())
    with pytest.warns(mj.ConvergenceWarning, match="factor 'cap'"):
        mj.from_draws(Capped(), walk_data(), mj.to_draws(fit))
    assert mj.fit(Capped(validate_args=False), walk_data())["diagnostics"]["converged"]
    density = mj.log_density(Capped(validate_args=True), walk_data())
    with jax.enable_x64(True):
        inside, outside = map(jax.jit(lambda x: density(density.start | {"shift": x})), (-1.0, 1.0))
    assert np.isfinite(float(inside)) and float(outside) == -np.inf


def test_draws_that_were_never_constrained_are_warned_of():
    with pytest.warns(mj.ModelWarning, match="draws of 'sigma_kappa' are outside.*constrain"):
        mj.from_draws(Walk(), walk_data(), {"drift": np.zeros(4), "sigma_kappa": np.log(np.full(4, 0.1))})


def test_a_sample_shape_is_kept():
    model = Edited(lambda _: numpyro.sample("shift", dist.Normal(0.0, 0.1), sample_shape=(3,)))
    assert mj.log_density(model, walk_data()).start["shift"].shape == (3,)


@pytest.mark.parametrize("likelihood", ["kalman", pytest.param("particle", marks=pytest.mark.slow)])
def test_the_log_density_and_its_gradient_are_the_closed_forms(likelihood):
    data = walk_data()
    density = mj.log_density(Walk(), data, likelihood, particles=2000)

    def exact(drift, log_sigma):
        priors = (
            -0.5 * (drift / 0.1) ** 2 - 2 * (log_sigma - np.log(0.1)) ** 2 - np.log(2 * np.pi * 0.1 * 0.5)
        )
        return walk_loglik(data, drift, np.exp(log_sigma)) + priors

    with jax.enable_x64():
        at = {"drift": jnp.array(-0.02), "sigma_kappa": jnp.array(-2.0)}
        keys = jax.random.split(jax.random.key(0), 20)
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(density), (None, 0)))(at, keys)
        assert float(density.constrain(at)["sigma_kappa"]) == pytest.approx(np.exp(-2.0))
    wanted = [
        exact(-0.02, -2.0),
        (exact(-0.02 + 1e-5, -2.0) - exact(-0.02 - 1e-5, -2.0)) / 2e-5,
        (exact(-0.02, -2.0 + 1e-5) - exact(-0.02, -2.0 - 1e-5)) / 2e-5,
    ]
    for found, one in zip(
        map(np.asarray, (values, slopes["drift"], slopes["sigma_kappa"])), wanted, strict=True
    ):
        assert abs(found.mean() - one) < 4 * found.std() / np.sqrt(20) + 1e-5


@pytest.mark.slow
def test_the_gradient_of_laplaces_density_is_its_slope():
    density, step = mj.log_density(Walk(counts=True), walk_data(exposure=300.0), "laplace"), 1e-4
    moves = step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    with jax.enable_x64():
        at = {"drift": -0.02 + moves[:, 0], "sigma_kappa": -2.0 + moves[:, 1]}
        values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(density)))(at))
    found = [slopes["drift"][0], slopes["sigma_kappa"][0]]
    np.testing.assert_allclose(found, (values[1::2] - values[2::2]) / (2 * step), rtol=1e-4)


@dataclass(frozen=True)
class Covaried(Model):
    @property
    def on_log_rates(self):
        return True

    def define(self, cells):
        effect = numpyro.sample("effect", dist.Normal(0.0, 1.0))
        Edited(lambda _: effect * cells.covariates["gdp"][:, None]).define(cells)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_covariates_are_saved_and_reach_forecasts_checks_and_backtests(tmp_path):
    data, model = walk_data().assign(gdp=("year", np.sin(np.arange(YEARS)))), Covaried()
    data["deaths"] = data["deaths"] * np.exp(0.3 * data["gdp"])
    fit = mj.fit(Covaried(), data, "mle")
    effect = fit["posterior"]["effect"].item()
    assert abs(effect - 0.3) < 4 * fit["standard_errors"]["effect"].item() < 0.3
    mj.save(fit, tmp_path / "fit.nc")
    fit = mj.load(tmp_path / "fit.nc")

    def rates(path):
        out = mj.forecast(fit, 3, 4, covariates={"gdp": path}, parameter_uncertainty=False)
        return np.log(out["predictions"]["rate"].values[0, ..., 0])

    paths = np.arange(12.0).reshape(4, 3) / 10
    np.testing.assert_allclose(rates(paths) - rates(np.zeros(3)), effect * paths, atol=1e-12)
    with pytest.raises(ValueError, match=r"covariates=\{'gdp'"):
        mj.forecast(fit, 3)
    with pytest.raises(mj.DataError, match=r"shape \(3,\)"):
        rates(np.zeros(5))
    with pytest.raises(ValueError, match="add it to the data"):
        mj.log_density(model, walk_data())
    assert "exploded" not in mj.check(fit)["check"].tolist()
    scores = mj.backtest((Covaried(), {"method": "mle"}), data, origins=[2012], horizon=3, draws=50)
    assert (
        set(scores["covariates"]) == {"true future values of gdp"} and scores["cells"].sum() == 2 * 3
    )  # the data end in 2014


@dataclass(frozen=True)
class Yearly(Model):
    """A drift, loadings and a site that all vary by year."""

    @property
    def on_log_rates(self):
        return True

    def define(self, cells):
        passing = numpyro.sample("passing", dist.Normal(jnp.zeros(cells.n_years), 0.05).to_event(1))
        t = np.arange(cells.n_years)[:, None]
        loadings = (LOADINGS * (1 + 0.01 * t))[..., None]
        deaths = Gaussian(cells.counts, OFFSET + passing[:, None], loadings, NOISE)
        latent_path("kappa", random_walk(-0.002 * t, 0.1, 0.0, 0.5), deaths)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
def test_what_varies_by_year_is_fitted_and_forecast():
    data, t = walk_data(), np.arange(YEARS)
    logs, loadings = (
        np.log(data["deaths"] / data["exposure"]).values.ravel(),
        np.outer(1 + 0.01 * t, LOADINGS),
    )
    walk = np.kron(0.25 + 0.01 * np.minimum.outer(t, t), np.ones((3, 3))) * np.outer(loadings, loadings)
    seen, mean = np.isfinite(logs), (OFFSET + loadings * np.cumsum(-0.002 * t)[:, None]).ravel()
    with jax.enable_x64():
        exact = dist.MultivariateNormal(mean[seen], (walk + NOISE**2 * np.eye(3 * YEARS))[np.ix_(seen, seen)])
        found = jax.jit(mj.log_density(Yearly(), data).log_likelihood)({"passing": 0.0})
        assert float(found) == pytest.approx(float(exact.log_prob(logs[seen])), abs=1e-8)
    out = mj.forecast(mj.from_draws(Yearly(), data, {"passing": np.zeros((10, YEARS))}), 1, 2000)[
        "predictions"
    ]
    passing = (
        np.log(out["rate"].values.reshape(-1, 3)[:, 0])
        - OFFSET[0]
        - (1 + 0.01 * YEARS) * out["kappa"].values.ravel()
    )
    assert abs(passing.std() / 0.05 - 1) < 4 / np.sqrt(2 * 1000)


def test_simulate_takes_and_returns_the_truth(small):
    kappa, alpha, beta = np.linspace(1, -1, 20), np.linspace(-4, -3, 8), np.full(8, 1 / 8)
    data, truth = mj.simulate(
        mj.models.LeeCarter(), small, {"alpha": alpha, "beta": beta, "kappa": kappa}, truth=True
    )
    np.testing.assert_allclose(truth["rate"], np.exp(alpha + np.outer(kappa, beta)), rtol=1e-9)
    expected = (truth["rate"] * small["exposure"]).sum()
    assert abs(data["deaths"].sum() - expected) < 4 * np.sqrt(expected) and truth["kappa"].dims == ("year",)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.reproduction] * (name in SIBLINGS)) for name in CATALOGUE]
)
def test_numpyro_reads_each_model_as_the_engines_do(name):
    model, data = CATALOGUE[name], data_for(name)
    program = model.program(data)

    def densities(values, cells):
        sites = handlers.trace(handlers.seed(handlers.substitute(program, values), 0)).get_trace()
        drawn = {name: site["value"] for name, site in sites.items()}
        run = given(model, cells, values)
        latent = Latent(drawn[run.path_name], drawn.get("log_volatility"), drawn.get("regime"))
        if run.system.full_rank:
            path = run.system.log_prob(latent)
        else:  # the path has no density, so NumPyro samples its noise
            noise = dist.Normal().log_prob(drawn[run.path_name + "_innovations"]).sum()
            path = noise + run.system.observation.log_prob(latent.path).sum()
        sampled = {name: drawn[name] for name, site in sites.items() if site["type"] == "sample"}
        return util.log_density(program, (), {}, sampled)[0], run.log_prior() + path

    with jax.enable_x64():
        job = Job(model, model.cells(model.alone(data)), data["year"].values)
        theirs, ours = quickly(densities)(take(job.constrain(job.start[None]), 0), job.cells)
    assert np.isfinite(ours) and float(theirs) == pytest.approx(float(ours), rel=1e-8)
    if "nuts" in model.methods:
        start = quickly(lambda key: util.initialize_model(key, program).param_info)(jax.random.key(0))
        assert all(np.isfinite(x).all() for x in jax.tree.leaves((start.potential_energy, start.z_grad)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
@pytest.mark.parametrize("name", ["lee-carter", "cbd", "state-space-lee-carter"])
def test_plain_nuts_reaches_our_posterior_and_its_draws_forecast_as_ours(small, name):
    model, data = CATALOGUE[name], small.isel(age=slice(4), year=slice(-12, None))
    ours = mj.fit(model, data, "nuts", target_accept=0.95)
    with jax.enable_x64():
        kernel = NUTS(model.program(data), dense_mass=True)
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=2000, progress_bar=False)
        samples = quickly(lambda key: (mcmc.run(key), mcmc.get_samples())[1], light=False)(jax.random.key(0))
    fits = ours, mj.from_draws(model, data, samples)
    for site in ("drift", "sigma_kappa"):
        both = [fit["posterior"][site] for fit in fits]
        gap = both[0].mean(("chain", "draw")) - both[1].mean(("chain", "draw"))
        assert (abs(gap) < 4 * np.hypot(*map(monte_carlo_error, both))).all()
    ahead = [np.log(mj.forecast(fit, 5, 2000)["predictions"]["rate"].values[0, :, -1, 0]) for fit in fits]
    # At least a tenth of either chain's draws are effective, and a quartile's error is 1.36 times a mean's.
    quartiles = [np.quantile(one, [0.25, 0.5, 0.75]) for one in ahead]
    assert np.abs(np.subtract(*quartiles)).max() < 4 * 1.36 * ahead[0].std() / np.sqrt(200)


@pytest.mark.slow
def test_numpyros_predictive_draws_the_deaths_that_ours_does(small):
    fit = mj.fit(mj.models.LeeCarter(), small, "nuts")
    with jax.enable_x64():
        program = handlers.uncondition(mj.models.LeeCarter().program(small))
        theirs = jax.jit(Predictive(program, mj.to_draws(fit)).__call__)(jax.random.key(1))["observed"]
    ours = mj.posterior_predictive(fit)["posterior_predictive"]["deaths"].values
    first, second = np.asarray(theirs).sum((1, 2)), ours.reshape(-1, small["deaths"].size).sum(1)
    error = first.std() * np.sqrt(1 / len(first) + 1 / len(second))
    assert abs(first.mean() - second.mean()) < 4 * error and abs(first.std() - second.std()) < 4 * error
