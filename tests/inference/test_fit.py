import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.signal
import xarray as xr

import mortjax as mj
from mortjax.inference.mcmc.diagnostics import rhat_and_ess
from mortjax.results.groups import arviz
from tests.toys import Walk, walk_data, walk_loglik

pytestmark = pytest.mark.newest

SHORT = {"chains": 2, "draws": 50, "warmup": 50}


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.ConvergenceWarning)
        return mj.fit(*arguments, **options)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "gibbs"}, ValueError, "Its methods are nuts, mle, saem, pmmh"),
        ({"draw": 5}, TypeError, "Did you mean draws="),
        ({"draws": 0}, ValueError, "draws must be a whole number"),
        ({"seed": 0.5}, ValueError, "seed must be a whole number"),
        ({"precision": "half"}, ValueError, "precision must be"),
        (
            {"fixed": {"drfit": 0}},
            ValueError,
            "'drfit', but the parameters of this Walk are drift, sigma_kappa",
        ),
        ({"fixed": {"drift": np.nan}}, ValueError, "must be a finite number"),
        ({"fixed": {"drift": [0, 1]}}, ValueError, r"'drift' has shape \(\)"),
        ({"fixed": {"sigma_kappa": -1}}, ValueError, "outside the support"),
        ({"weights": np.ones(7)}, mj.DataError, "weights= must map years.*or broadcast"),
        ({"weights": -1.0}, mj.DataError, "zero or more"),
        ({"draws": 10**10}, MemoryError, r"[\d,.]+ GB.*Lower draws="),
        ({"method": "mle", "checkpoint": "x"}, ValueError, "keeps no checkpoint"),
    ],
)
def test_a_bad_request_names_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        mj.fit(Walk(), walk_data(), **arguments)


def test_bad_models_and_too_little_data_are_refused(small):
    with pytest.raises(TypeError, match=r"not its class: Walk\(\)"):
        mj.fit(Walk, small)
    with pytest.raises(mj.DataError, match="Too few years"):
        mj.fit(mj.models.LeeCarter(), small.isel(year=[0, 1]))
    with pytest.raises(ValueError, match="Use likelihood='laplace'"):
        mj.fit(Walk(counts=True), walk_data(), "mle", likelihood="kalman")


@pytest.mark.parametrize(("method", "options"), [("mle", {}), ("saem", {}), ("nuts", SHORT), ("pmmh", SHORT)])
def test_a_fixed_parameter_is_held_in_every_engine(method, options):
    fit = quietly(Walk(), walk_data(), method, fixed={"drift": 0.25}, **options)
    assert (fit["posterior"]["drift"] == 0.25).all()
    assert fit["posterior"]["sigma_kappa"].mean() > 0.2  # it has to take up the wrong drift
    central = mj.forecast(fit, 3, draws=1, parameter_uncertainty=False, path_uncertainty=False)
    np.testing.assert_allclose(np.diff(central["predictions"]["kappa"].values.ravel()), 0.25)


def test_with_everything_fixed_mle_gives_the_likelihood():
    fit = mj.fit(Walk(), walk_data(), "mle", fixed={"drift": 0.1, "sigma_kappa": 0.3})
    assert mj.criteria(fit)["loglik"] == pytest.approx(walk_loglik(walk_data(), 0.1, 0.3), abs=1e-8)
    assert mj.criteria(fit)["n_params"] == 0


def test_a_users_prior_replaces_the_default():
    model = Walk(priors={"drift": dist.Uniform(0.2, 0.21)})
    drift = quietly(model, walk_data(), "nuts", **SHORT)["posterior"]["drift"]
    assert 0.2 < drift.min() < drift.max() < 0.21


def test_a_zero_weight_is_a_missing_cell():
    data = walk_data()
    weights = xr.ones_like(data["year"]).where(data["year"] != 1995, 0)
    found = mj.criteria(mj.fit(Walk(), data, "mle", weights=weights))
    assert found.equals(mj.criteria(mj.fit(Walk(), data.where(weights > 0), "mle")))
    assert found["n_obs"] == 75 - 4 - 3


def test_populations_are_fitted_each_on_its_own():
    parts = [walk_data(seed=seed) for seed in range(3)]
    fit = mj.fit(Walk(), xr.concat(parts, xr.Variable("population", ["a", "b", "c"]), data_vars="all"), "mle")
    alone = [mj.fit(Walk(), part, "mle") for part in parts]
    assert fit["posterior"]["kappa"].dims == ("chain", "draw", "population", "year", "state")
    np.testing.assert_allclose(mj.fitted_rates(fit).sel(population="c"), mj.fitted_rates(alone[2]))
    assert mj.criteria(fit)["loglik"] == pytest.approx(sum(mj.criteria(one)["loglik"] for one in alone))
    assert mj.criteria(fit, by_population=True).loc["b", "aic"] == pytest.approx(mj.criteria(alone[1])["aic"])


@pytest.mark.parametrize(("method", "options"), [("two_stage", {}), ("mle", {}), ("nuts", SHORT)])
def test_a_second_fit_of_the_same_shape_compiles_nothing(method, options, caplog):
    def compilations(seed, first_year):
        data = mj.example_data(ages=(70, 74), years=(first_year, first_year + 10), seed=seed)
        caplog.clear()
        jax.config.update("jax_log_compiles", True)  # the context manager would miss other threads
        try:
            mj.forecast(quietly(mj.models.LeeCarter(), data, method, seed=seed, **options), 3, draws=10)
        finally:
            jax.config.update("jax_log_compiles", False)
        return sum("Compiling" in record.getMessage() for record in caplog.records)

    assert compilations(0, 2000) > 0
    assert compilations(1, 1990) == 0


def test_short_chains_warn_and_are_marked():
    with pytest.warns(mj.ConvergenceWarning, match="effective sample size.*Raise draws="):
        fit = mj.fit(Walk(), walk_data(), "nuts", **SHORT)
    assert mj.criteria(fit)["converged"] is False


def test_a_progress_bar_goes_to_standard_error(capsys):
    quietly(Walk(), walk_data(), "nuts", progress=True, **SHORT)
    printed = capsys.readouterr()
    assert "Walk by nuts" in printed.err
    assert "100%" in printed.err
    assert not printed.out


@pytest.mark.parametrize("batching", ["threads", "vmap"])
def test_a_progress_bar_counts_the_populations_that_mle_has_fitted(capsys, batching):
    data = xr.concat([walk_data(seed=seed) for seed in range(3)], "population")
    mj.fit(Walk(), data, "mle", progress=True, batching=batching)
    assert "100%" in capsys.readouterr().err


def test_diagnostics_equal_arvizs():
    rng = np.random.default_rng(0)
    draws = scipy.signal.lfilter([1], [1, -0.7], rng.standard_t(4, (4, 1000, 3)), axis=1)
    draws[0, :, 1] += 0.5
    draws[0, :, 2] *= 2
    rhat, ess = rhat_and_ess(draws)
    labelled = xr.Dataset({"x": (("chain", "draw", "element"), draws)})
    np.testing.assert_allclose(rhat, arviz().rhat(labelled)["x"], atol=1e-9)
    np.testing.assert_allclose(
        ess, arviz().ess(labelled)["x"], rtol=0.03
    )  # the two end their sums differently
