"""Every engine against answers worked out without mortjax."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr
from numpyro.handlers import uncondition
from numpyro.infer import MCMC, NUTS, Predictive

import mortjax as mj
from tests.compiling import quickly
from tests.toys import YEARS, Walk, monte_carlo_error, walk_data, walk_loglik

NAMES = ["drift", "sigma_kappa"]


@pytest.fixture(scope="module")
def data():
    return walk_data()


@pytest.fixture(scope="module")
def maximum(data):
    """The estimate, the log-likelihood and the standard errors, by scipy on the dense likelihood."""
    found = scipy.optimize.minimize(
        lambda x: -walk_loglik(data, *x), [0, 0.1], method="Nelder-Mead", tol=1e-10
    )
    steps = 1e-4 * np.eye(2)

    def second(a, b):
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        return sum(i * j * walk_loglik(data, *(found.x + i * a + j * b)) for i, j in signs) / 4e-8

    hessian = np.array([[second(a, b) for a in steps] for b in steps])
    return found.x, -found.fun, np.sqrt(np.diag(np.linalg.inv(-hessian)))


def estimates(fit, group="posterior"):
    return np.array([fit[group][name].item() for name in NAMES])


def test_mle_finds_the_maximum_and_its_standard_errors(data, maximum):
    fit = mj.fit(Walk(), data, "mle")
    np.testing.assert_allclose(estimates(fit), maximum[0], atol=1e-5)
    np.testing.assert_allclose(estimates(fit, "standard_errors"), maximum[2], rtol=5e-3)
    assert mj.criteria(fit)["loglik"] == pytest.approx(maximum[1], abs=1e-7)
    assert mj.criteria(fit)["n_params"] == 2


@pytest.mark.parametrize(
    ("method", "options"),
    [("saem", {}), ("mle", {"likelihood": "particle", "proposal": "t", "particles": 100})],
)
def test_stochastic_optimisers_find_the_maximum(data, maximum, method, options):
    fit = mj.fit(Walk(), data, method, **options)
    # Each averages some 15 independent sets of 50 paths or more, so its error is under 1 / sqrt(750) standard errors.
    assert (np.abs(estimates(fit) - maximum[0]) < 4 / np.sqrt(750) * maximum[2]).all()
    error = fit["diagnostics"]["loglik_sd"].item() / np.sqrt(10)
    assert mj.criteria(fit)["loglik"] == pytest.approx(
        walk_loglik(data, *estimates(fit)), abs=4 * error + 1e-7
    )
    if method == "saem":
        assert fit["trace"]["drift"].sizes == {"iteration": 150}


@pytest.mark.slow
def test_saem_finds_the_maximum_alone_and_only_by_its_m_step(data, maximum, monkeypatch):
    def errors():
        return np.abs(estimates(mj.fit(Walk(), data, "saem", start="cold")) - maximum[0]) / maximum[2]

    monkeypatch.delattr("mortjax.inference.engines.saem.approximate_maximum")
    assert errors().max() < 4 / np.sqrt(750)
    monkeypatch.setattr("mortjax.inference.engines.saem._newton_step", lambda _, axes: 0 * axes.centre)
    with pytest.warns(mj.ConvergenceWarning, match="below its maximum"):
        assert errors().max() > 4 / np.sqrt(750)


@pytest.fixture(scope="module")
def posterior_moments(data):
    """The first two moments of both parameters, by quadrature."""
    drift, log_sigma = np.meshgrid(np.linspace(-0.2, 0.15, 30), np.linspace(-4, -1, 30))
    density = np.exp(np.vectorize(lambda a, b: walk_loglik(data, a, np.exp(b)))(drift, log_sigma))
    density *= scipy.stats.norm.pdf(drift, 0, 0.1) * scipy.stats.norm.pdf(log_sigma, np.log(0.1), 0.5)
    grids = dict(zip(NAMES, (drift, np.exp(log_sigma)), strict=True))
    return {
        (name, power): np.average(grid**power, weights=density)
        for name, grid in grids.items()
        for power in (1, 2)
    }


@pytest.mark.parametrize(
    ("method", "options", "few"),
    [
        ("nuts", {}, 10),
        pytest.param("pmmh", {"proposal": "t"}, 10, marks=pytest.mark.slow),
        pytest.param("pmmh", {}, 0, marks=pytest.mark.slow),
    ],
)
def test_samplers_match_quadrature(data, posterior_moments, method, options, few, monkeypatch):
    monkeypatch.setattr("mortjax.inference.engines.pmmh._FEW", few)  # with none, it follows trajectories
    posterior = mj.fit(Walk(), data, method, **options)["posterior"]
    gaps = []
    for (name, power), expected in posterior_moments.items():
        draws = posterior[name] ** power
        gaps.append(abs(draws.mean().item() - expected) / monte_carlo_error(draws).item())
    print(f"The largest gap is {np.max(gaps):.1f} standard errors.")
    assert np.max(gaps) < 4


@pytest.mark.slow
@pytest.mark.parametrize("counts", [True, False])
def test_a_program_under_plain_numpyro_has_the_posterior_of_nuts(counts):
    model, data = Walk(counts), walk_data(exposure=300.0)  # few deaths, so that Laplace's method is rough
    with jax.enable_x64(True):
        sampler = MCMC(NUTS(model.program(data)), num_warmup=500, num_samples=6000, progress_bar=False)
        run = quickly(
            lambda key: (sampler.run(key), sampler.get_samples(group_by_chain=True))[1], light=False
        )
        theirs = run(jax.random.key(0))
    ours = mj.fit(model, data, "nuts")["posterior"]
    for name, draws in theirs.items():
        for power in (1, 2):
            a, b = ours[name] ** power, xr.DataArray(np.asarray(draws) ** power, dims=ours[name].dims)
            gap = a.mean(["chain", "draw"]).values - b.mean(["chain", "draw"]).values
            assert (
                np.abs(gap) < 4.5 * np.hypot(monte_carlo_error(a).values, monte_carlo_error(b).values)
            ).all()


def test_a_program_runs_under_predictive():
    program = Walk(counts=True).program(walk_data())
    drawn = Predictive(uncondition(program), num_samples=4000)(jax.random.key(0))
    assert drawn["observed"].shape == (4000, YEARS, 3)
    variance = 0.1**2 + 0.1**2 * np.exp(2 * 0.5**2)  # of one step: the drift's, and the mean of sigma squared
    squares = np.diff(drawn["kappa"][:, :2, 0]) ** 2
    assert squares.mean() == pytest.approx(variance, abs=4 * squares.std() / np.sqrt(4000))


def test_a_collapsed_filter_names_the_year():
    data = walk_data(exposure=1e7)
    with pytest.warns(mj.ConvergenceWarning, match=r"collapsed in 1990, 1991.*proposal='laplace'"):
        fit = mj.fit(Walk(counts=True), data, "saem", proposal="bootstrap", particles=20, iterations=(2, 8))
    assert np.isfinite(mj.criteria(fit)["loglik"])
    assert not mj.criteria(fit)["converged"]
