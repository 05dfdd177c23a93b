import functools
import warnings

import numpy as np
import pytest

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
CHAINS = {"chains": 2, "draws": 250, "warmup": 200}
SHORT = {
    "nuts": CHAINS,
    "gibbs": CHAINS | {"thin": 3},
    "pmmh": CHAINS | {"thin": 3, "particles": 100},
    "saem": {"iterations": (10, 30), "particles": 50, "paths": 20},
}


@pytest.fixture(scope="module")
def danes(hmd_dir):
    data = mj.read_hmd(hmd_dir / "DNK", sex="male", ages=(0, 99), years=(1835, 2010))
    return mj.group_ages(data, [0, 1, *range(5, 100, 5)])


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
def test_danish_volatility_converges_and_peaks_in_the_papers_periods(danes):
    fit = mj.fit(StateSpaceLeeCarter(heteroscedastic=True, volatility="period"), danes)
    assert mj.criteria(fit)["r_hat"] <= 1.01
    assert mj.criteria(fit)["ess"] >= 400
    level = fit["posterior"]["log_volatility"].mean(["chain", "draw"])
    for first, last in [(1850, 1870), (1910, 1920), (1930, 1950)]:
        assert level.sel(year=slice(first, last)).mean() > level.median()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_pmmh_mixes_on_the_danish_volatility_and_agrees_with_nuts(danes):
    model = StateSpaceLeeCarter(heteroscedastic=True, volatility="period")
    pmmh, nuts = mj.fit(model, danes, "pmmh"), mj.fit(model, danes, "nuts", draws=500)
    assert mj.criteria(pmmh)["r_hat"] < 1.05 and mj.criteria(pmmh)["ess"] > 100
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


def check_recovery(name, method):
    model = StateSpaceLeeCarter(**VARIANTS[name])
    data, truth = simulated(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.ConvergenceWarning)  # the chains are short
        fit = by_mle(name) if method == "mle" else mj.fit(model, data, method, **SHORT[method])
        yardstick = by_mle(name) if method == "saem" else fit
    for parameter, value in truth.items():
        draws = fit["posterior"][parameter]
        error = (
            draws.std(["chain", "draw"])
            if draws.sizes["draw"] > 1
            else yardstick["standard_errors"][parameter]
        )
        assert (abs(draws.mean(["chain", "draw"]) - value) <= 4 * error + 1e-9).all(), parameter
    assert np.isfinite(mj.forecast(fit, 10, draws=50)["predictions"]["rate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "saem", "nuts", "gibbs", "pmmh"])
@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_recovers_its_parameters_under_each_engine(name, method):
    check_recovery(name, method)


@pytest.mark.slow
def test_a_volatilitys_maximum_is_no_lower_than_one_with_a_parameter_held():
    model = StateSpaceLeeCarter(**VARIANTS["LCSV-cohort"])
    held = mj.fit(model, simulated(model)[0], "mle", fixed={"transition_volatility": 0.7})
    free = by_mle("LCSV-cohort")
    spread = np.hypot(*(fit["diagnostics"]["loglik_sd"].item() for fit in (free, held)))
    error = spread / np.sqrt(20)  # each log-likelihood averages 20 filters
    assert mj.criteria(free)["loglik"] > mj.criteria(held)["loglik"] - 4 * error


def test_the_cohort_model_recovers_its_parameters():
    check_recovery("LC2-H", "mle")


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
