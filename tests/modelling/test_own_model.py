"""The model in docs/own-model.md, which lives outside the package, gets every engine and a forecast."""

import ast
import importlib

import numpy as np
import pytest

import mortjax as mj
from tests.manual import ROOT, code_of, run

PAGE = ROOT / "docs" / "own-model.md"
PARAMETERS = ("bend", "drift", "sigma_kappa", "sigma_obs")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return run(PAGE, tmp_path_factory.mktemp("page"))


@pytest.fixture(scope="module")
def data(page):
    return page["data"].sel(year=slice(1990, None))


@pytest.fixture(scope="module")
def posteriors(page, data):
    return {
        method: mj.fit(page["BentGompertz"](), data, method, chains=2, draws=draws, log_likelihood=False)
        for method, draws in (("nuts", 1000), ("pmmh", 2000))
    }


def assert_forecast_has_the_random_walks_moments(fit, draws=4000):
    """The mean and variance of the log rate at 85 in ten years, where ``z`` is one."""
    at = fit["posterior"]
    mean = (at["kappa"].isel(year=-1) + 10 * at["drift"]).sum("factor") + at["bend"]
    variance = (10 * (at["sigma_kappa"] ** 2).sum("factor")).mean().item() + mean.var().item()
    rates = mj.forecast(fit, 10, draws=draws)["predictions"]["rate"].sel(age=85, year=2029)
    errors = np.log(rates.values) - mean.mean().item()
    assert errors.mean() == pytest.approx(0, abs=4 * np.sqrt(variance / draws))
    assert (errors**2).mean() == pytest.approx(variance, abs=4 * (errors**2).std() / np.sqrt(draws))


def test_it_is_short_and_uses_public_names_alone():
    code = code_of(PAGE)
    assert len(code.strip().splitlines()) <= 45
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mortjax"):
            assert node.module in ("mortjax", "mortjax.models")
            assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__)


def test_its_forecast_follows_the_drift(page):
    at = page["fit"]["posterior"].isel(chain=0, draw=0)
    level, slope = at["kappa"].values[-1] + 10 * at["drift"].values
    z = (page["data"]["age"].values - 75) / 10
    central = mj.forecast(page["fit"], 10, parameter_uncertainty=False, path_uncertainty=False)
    np.testing.assert_allclose(
        np.log(central["predictions"]["rate"].values[0, 0, -1]), level + slope * z + at["bend"].item() * z**2
    )


def test_its_backtest_beats_a_forecast_of_no_change(page):
    log_rates = np.log((page["data"]["deaths"] + 0.5) / page["data"]["exposure"])
    no_change = abs(log_rates.sel(year=slice(2010, None)) - log_rates.sel(year=2009)).mean()
    assert page["scores"]["converged"].all()
    assert page["scores"]["mae"].mean() < no_change


@pytest.mark.slow
def test_saem_finds_the_maximum_of_mle(page, data):
    fit = mj.fit(page["BentGompertz"](), data, "saem")
    assert mj.criteria(fit)["loglik"] == pytest.approx(mj.criteria(page["fit"])["loglik"], abs=0.5)
    assert_forecast_has_the_random_walks_moments(fit)


@pytest.mark.slow
def test_the_samplers_agree(posteriors):
    for name in PARAMETERS:
        draws = [fit["posterior"][name] for fit in posteriors.values()]
        means = [one.mean(("chain", "draw")) for one in draws]
        error = np.sqrt(
            sum(draws[0].var(("chain", "draw")) / mj.criteria(f)["ess"] for f in posteriors.values())
        )
        assert (abs(means[0] - means[1]) < 4 * error).all(), name
    for fit in posteriors.values():
        assert_forecast_has_the_random_walks_moments(fit)
