import functools
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import mortjax as mj
from mortjax.models import StateSpaceLeeCarter
from mortjax.results.groups import arviz

VARIANTS = {
    "LC": {},
    "LC-H": {"heteroscedastic": True},
    "LC2-H": {"heteroscedastic": True, "cohort": True},
    "LC3-H2": {"heteroscedastic": True, "cohort": True, "volatility": "observation"},
    "LCSV": {"volatility": "period"},
    "LCSV-H": {"heteroscedastic": True, "volatility": "period"},
    "LCSV-cohort": {"cohort": True, "volatility": "period"},
}
COSTLY = ("LC3-H2", "LCSV-cohort")  # with both a cohort and a volatility
DRAWS = ("chain", "draw")
CHAINS = {"chains": 2, "draws": 250, "warmup": 200}
SHORT = {
    "nuts": CHAINS,
    "gibbs": CHAINS | {"thin": 3},
    "pmmh": CHAINS | {"thin": 3, "particles": 100},
    "saem": {"iterations": (10, 30), "particles": 50, "paths": 20},
}


def men(folder, first):
    return mj.group_ages(
        mj.read_hmd(folder, sex="male", ages=(0, 99), years=(first, 2010)), [0, 1, *range(5, 100, 5)]
    )


@pytest.fixture(scope="module")
def danes(hmd_dir):
    return men(hmd_dir / "DNK", 1835)


@pytest.mark.parametrize(
    ("heteroscedastic", "loglik", "drift", "variance", "noise"),
    [
        (False, 1587.7758, -0.121607, 0.138982, [0.0233, 0.0233]),
        (True, 2238.0058, -0.121057, 0.170913, [0.1631, 0.0634]),
    ],
)
def test_danish_maximum_likelihood(danes, heteroscedastic, loglik, drift, variance, noise):
    fit = mj.fit(StateSpaceLeeCarter(heteroscedastic), danes, "mle")
    found = fit["posterior"]
    assert mj.criteria(fit)["loglik"] == pytest.approx(loglik, abs=1e-4)
    assert found["drift"].item() == pytest.approx(drift, abs=1e-6)
    assert found["sigma_kappa"].item() ** 2 == pytest.approx(variance, abs=2e-6)
    np.testing.assert_allclose(found["sigma_obs"].values.ravel()[[0, -1]] ** 2, noise, atol=5e-5)
    assert found["alpha"].sel(age=0).item() == pytest.approx(-2.869916, abs=1e-6)
    assert found["beta"].sel(age=0).item() == 0.2


@pytest.mark.slow
@pytest.mark.reproduction
def test_danish_volatility_converges_and_peaks_in_the_papers_periods(danes):
    fit = mj.fit(StateSpaceLeeCarter(heteroscedastic=True, volatility="period"), danes)
    assert mj.criteria(fit)["r_hat"] <= 1.01
    assert mj.criteria(fit)["ess"] >= 400
    level = fit["posterior"]["log_volatility"].mean(["chain", "draw"])
    for first, last in [(1850, 1870), (1910, 1920), (1930, 1950)]:
        assert level.sel(year=slice(first, last)).mean() > level.median()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
@pytest.mark.reproduction
@pytest.mark.parametrize(("country", "first"), [("DNK", 1835), ("NLD", 1900), ("FIN", 1900)])
def test_pmmh_mixes_on_a_nations_volatility_and_agrees_with_nuts(hmd_dir, country, first):
    model, data = (
        StateSpaceLeeCarter(heteroscedastic=True, volatility="period"),
        men(hmd_dir / country, first),
    )
    pmmh = mj.fit(model, data, "pmmh")
    assert mj.criteria(pmmh)["r_hat"] < 1.05 and mj.criteria(pmmh)["ess"] > 100
    assert_same_means(pmmh, mj.fit(model, data, "nuts", draws=500))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_pmmh_with_the_volatilitys_parameters_apart_agrees_with_nuts(danes):
    model = StateSpaceLeeCarter(heteroscedastic=True, volatility="period")
    data = danes.sel(year=slice(1950, 1979), age=slice(60, 75))
    pmmh = mj.fit(model, data, "pmmh", chains=2, draws=2000)
    assert mj.criteria(pmmh)["ess"] > 100
    assert_same_means(pmmh, mj.fit(model, data, "nuts", chains=2, draws=1000))


def assert_same_means(pmmh, nuts):
    for name in ("drift", "transition_volatility", "sigma_volatility", "sigma_obs", "beta"):
        a, b = (fit["posterior"][name] for fit in (pmmh, nuts))
        errors = (arviz().mcse(draws.to_dataset())[name].fillna(0) for draws in (a, b))
        gap = abs(a.mean(["chain", "draw"]) - b.mean(["chain", "draw"]))
        assert (gap <= 4.5 * np.hypot(*errors) + 1e-12).all(), name


def simulated(model):
    """Sixty years of five ages from the model's own program, and the parameters that made them."""
    grid = mj.example_data(ages=(60, 64), years=(1960, 2019))
    truth = {"beta": np.array([0.2, 0.25, 0.15, 0.1, 0.18]), "drift": -0.1}
    truth["sigma_obs"] = np.linspace(0.02, 0.04, 5) if model.heteroscedastic else 0.03
    if model.volatility == "period":
        truth |= {"transition_volatility": 0.7, "intercept_volatility": -0.6, "sigma_volatility": 0.7}
        truth["initial_log_volatility"] = -2.0
    else:
        truth["sigma_kappa"] = 0.3
    if model.volatility == "observation":
        truth |= {"reversion_volatility": 0.3, "sigma_volatility": 0.4}
    if model.cohort:
        truth |= {
            "beta_cohort": np.array([1, 1.2, 0.8, 1, 0.9]),
            "transition_gamma": 0.6,
            "sigma_gamma": 0.05,
        }
    return mj.simulate(model, grid, truth | {"alpha": -5.0}), truth


@functools.cache
def by_mle(name):
    model = StateSpaceLeeCarter(**VARIANTS[name])
    return mj.fit(model, simulated(model)[0], "mle")


def cramer_rao(moments, truth):
    """The least standard errors of ``truth``, for normal data with mean and covariance ``moments(**truth)``."""
    truth = {name: np.array(value, float) for name, value in truth.items()}
    mean, covariance = moments(**truth)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    slopes = []
    for name, value in truth.items():
        for step in 1e-6 * np.eye(value.size):
            moved = moments(**truth | {name: value + step.reshape(value.shape)})
            spread = whiten @ (moved[1] - covariance) @ whiten.T / np.sqrt(2)
            slopes.append(np.append(whiten @ (moved[0] - mean), spread) / 1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(np.inner(slopes, slopes))))
    return dict(zip(truth, np.split(errors, np.cumsum([v.size for v in truth.values()])[:-1]), strict=True))


def yearly_changes(beta, drift, sigma_obs, sigma_kappa, beta_cohort=None, transition_gamma=0, sigma_gamma=0):
    """The moments of the changes in `simulated`'s log rates, by dense algebra. Loadings omit the anchor age."""
    beta, difference = np.append(0.2, beta), np.kron(np.diff(np.eye(60), axis=0), np.eye(5))
    levels = np.diag(np.resize(sigma_obs**2, 300))
    if beta_cohort is not None:  # four cohorts are there at the start, and sixty are born
        shocks = np.diag([0.3] * 4 + [sigma_gamma] * 60)
        gamma = np.linalg.solve(np.eye(64) - np.diag([0] * 3 + [transition_gamma] * 60, -1), shocks)
        born = (np.arange(60)[:, None] - np.arange(5) + 4).ravel()
        effect = np.tile(np.append(1, beta_cohort), 60)[:, None] * gamma[born]
        levels = levels + effect @ effect.T
    steps = sigma_kappa**2 * np.kron(np.eye(59), np.outer(beta, beta))
    return np.tile(drift * beta, 59), steps + difference @ levels @ difference.T


@functools.cache
def attainable_errors(name):
    """The standard errors that the true values allow, with any volatility held at its mean."""
    data, truth = simulated(StateSpaceLeeCarter(**VARIANTS[name]))
    steady = {key: value for key, value in truth.items() if "volatility" not in key}
    steady |= {key: truth[key][1:] for key in ("beta", "beta_cohort") if key in truth}
    if "sigma_kappa" not in truth:
        variance = truth["sigma_volatility"] ** 2 / (1 - truth["transition_volatility"] ** 2)
        steady["sigma_kappa"] = np.exp(truth["initial_log_volatility"] / 2 + variance / 4)
    errors = cramer_rao(yearly_changes, steady)
    # A loading is a slope on kappa, so its error depends on how far this one path happened to move.
    kappa = np.log(data["deaths"] / data["exposure"]).mean("age").values / truth["beta"].mean()
    usual = (60**2 - 1) * (truth["drift"] ** 2 / 12 + steady["sigma_kappa"] ** 2 / (6 * 60))
    errors["beta"] *= np.sqrt(usual / kappa.var())
    if "reversion_volatility" in truth:  # the mean of g over sixty years scales every sigma_obs
        of_mean = truth["sigma_volatility"] / (truth["reversion_volatility"] * np.sqrt(60))
        errors["sigma_obs"] = np.hypot(errors["sigma_obs"], truth["sigma_obs"] * of_mean / 2)
    return errors | {key: np.append(0, errors[key]) for key in ("beta", "beta_cohort") if key in truth}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "saem", "nuts", "gibbs", "pmmh"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.reproduction] * (name in COSTLY)) for name in VARIANTS]
)
def test_each_variant_recovers_its_parameters_under_each_engine(name, method):
    model = StateSpaceLeeCarter(**VARIANTS[name])
    data, truth = simulated(model)
    # In this case short chains give as few as 40 effective draws, too few to judge a spread.
    options = {} if (name, method) == ("LC2-H", "nuts") else SHORT.get(method, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.ConvergenceWarning)  # the chains are short
        fit = by_mle(name) if method == "mle" else mj.fit(model, data, method, **options)
        yardstick = by_mle(name) if method == "saem" else fit
    posterior, attainable = fit["posterior"], attainable_errors(name)
    for parameter, value in truth.items():
        draws = posterior[parameter]
        error = draws.std(DRAWS) if draws.sizes["draw"] > 1 else yardstick["standard_errors"][parameter]
        miss = abs(draws.mean(DRAWS) - value)
        assert (miss <= 4 * error + 1e-9).all(), parameter
        if parameter in attainable:  # sixty years cannot pin a volatility's own, which have a longer test
            assert (miss.values <= 4 * attainable[parameter] + 1e-9).all(), parameter
            if parameter.startswith(
                "sigma"
            ):  # on the scale of a variance, whose error stays finite near zero
                error = error * draws.mean(DRAWS) / value
            assert (error.values <= 2.5 * attainable[parameter] + 1e-9).all(), parameter

    # Ten years on, the cohort effect has faded and the rates are on the fitted trend.
    future = np.log(mj.forecast(fit, 10, draws=4000)["predictions"]["rate"].isel(year=-1))
    kappa = posterior["kappa"].isel(year=-1) + 10 * posterior["drift"]
    trend = (posterior["alpha"] + posterior["beta"] * kappa).mean(DRAWS)
    np.testing.assert_allclose(future.median(DRAWS), trend, atol=0.05)  # half the least fall in ten years


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
@pytest.mark.parametrize(("volatility", "sigma", "freedom"), [("period", 0.8, 1), ("observation", 0.25, 9)])
def test_a_long_series_gives_back_its_volatilitys_parameters(volatility, sigma, freedom):
    years, transition, rng = 600, 0.9, np.random.default_rng(0)
    h, g = np.full(years, -5.0), np.ones(years)
    for t, shock in enumerate(sigma * rng.standard_normal(years - 1)):
        h[t + 1] = transition * h[t] - 0.5 + shock
        g[t + 1] = max(transition * g[t] + (1 - transition) + np.sqrt(g[t]) * shock, 0.01)
    step, noise = (np.exp(h / 2), 0.001) if volatility == "period" else (0.1, 0.02 * np.sqrt(g)[:, None])
    kappa = np.cumsum(step * rng.standard_normal(years) - 0.02)
    log_rates = -3 + 0.2 * kappa[:, None] + noise * rng.standard_normal((years, 10))
    exposure = np.full((10, years), 1e9)
    data = mj.from_arrays(
        exposure * np.exp(log_rates.T), exposure, ages=range(60, 70), years=range(1400, 2000)
    )
    posterior = mj.fit(StateSpaceLeeCarter(volatility=volatility), data, chains=1, draws=300)["posterior"]

    def log_squares(transition, sigma):
        """A year's log sum of squares is the log volatility plus the log of a chi-square."""
        signal = sigma**2 / (1 - transition**2) * scipy.linalg.toeplitz(transition ** np.arange(years))
        return np.zeros(years), signal + scipy.special.polygamma(1, freedom / 2) * np.eye(years)

    truth = {"transition": transition, "sigma": sigma}
    found = {"sigma": posterior["sigma_volatility"]}
    found["transition"] = (
        posterior["transition_volatility"]
        if volatility == "period"
        else 1 - posterior["reversion_volatility"]
    )
    for name, error in cramer_rao(log_squares, truth).items():
        assert found[name].mean().item() == pytest.approx(truth[name], abs=4 * error.item()), name
        assert found[name].std().item() < 1.5 * error.item(), name


@pytest.mark.slow
@pytest.mark.reproduction
def test_a_volatilitys_maximum_is_no_lower_than_one_with_a_parameter_held():
    model = StateSpaceLeeCarter(**VARIANTS["LCSV-cohort"])
    held = mj.fit(model, simulated(model)[0], "mle", fixed={"transition_volatility": 0.7})
    free = by_mle("LCSV-cohort")
    spread = np.hypot(*(fit["diagnostics"]["loglik_sd"].item() for fit in (free, held)))
    error = spread / np.sqrt(20)  # each log-likelihood averages 20 filters
    assert mj.criteria(free)["loglik"] > mj.criteria(held)["loglik"] - 4 * error


@pytest.mark.slow
def test_a_forecast_carries_the_volatility_forward(small):
    held = {"transition_volatility": 0.5, "intercept_volatility": -1.0, "sigma_volatility": 0.6}
    model = StateSpaceLeeCarter(volatility="period")
    fit = mj.fit(model, small, "mle", fixed=held | {"initial_log_volatility": -2.0}, particles=50)
    future = mj.forecast(fit, 3, draws=20_000, parameter_uncertainty=False)["predictions"]
    last = fit["posterior"]["log_volatility"].values.ravel()[-1]
    first = future["log_volatility"].isel(year=0)
    assert first.mean() == pytest.approx(0.5 * last - 1, abs=4 * 0.6 / np.sqrt(20_000))
    steps = (future["kappa"].diff("year") - fit["posterior"]["drift"].item()) / np.exp(
        future["log_volatility"] / 2
    )
    assert steps.var() == pytest.approx(1, abs=4 * np.sqrt(2 / steps.size))


def test_sum_constraints_change_no_rate(small):
    fit = mj.fit(StateSpaceLeeCarter(anchor=72), small, "mle")
    assert fit["posterior"]["beta"].sel(age=72).item() == 0.2
    usual = StateSpaceLeeCarter.with_sum_constraints(fit["posterior"])
    assert usual["beta"].sum().item() == pytest.approx(1)
    assert usual["kappa"].sum().item() == pytest.approx(0, abs=1e-9)
    rates = np.exp(usual["alpha"] + usual["beta"] * usual["kappa"]).transpose(..., "year", "age")
    np.testing.assert_allclose(rates, mj.fitted_rates(fit))
    ratio = usual["kappa"].diff("year") / fit["posterior"]["kappa"].diff("year")
    np.testing.assert_allclose(ratio, (usual["drift"] / fit["posterior"]["drift"]).item())


def test_cells_without_deaths_are_missing_and_counted(small):
    data = small.copy(deep=True)
    data["deaths"][3:5, 2] = 0
    with pytest.warns(mj.DataWarning, match="2 cells have zero deaths.*Poisson"):
        fit = mj.fit(StateSpaceLeeCarter(anchor=72), data, "mle")
    assert mj.criteria(fit).equals(
        mj.criteria(mj.fit(StateSpaceLeeCarter(anchor=72), data.where(data["deaths"] > 0), "mle"))
    )


def test_unsuitable_data_and_anchors_get_the_reason(small):
    with pytest.raises(mj.DataError, match="equal age and year steps"):
        mj.fit(StateSpaceLeeCarter(cohort=True), mj.group_ages(small, [70, 71, 74]))
    with pytest.raises(mj.DataError, match="anchor=3 is not the lower bound"):
        mj.fit(StateSpaceLeeCarter(anchor=3), small)
    flat = small.copy(deep=True)
    flat["deaths"][:, 0] = flat["exposure"][:, 0] * np.tile([0.01, 0.012], 10)
    with pytest.warns(mj.ModelWarning, match=r"Age 70 shows no clear trend.*anchor=7\d"):
        StateSpaceLeeCarter().program(flat)
