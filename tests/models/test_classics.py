import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import mortjax as mj
from mortjax.models import (
    APC,
    ARIMA,
    CBD,
    GAPC,
    M6,
    M7,
    M8,
    VAR,
    Cohort,
    LeeCarter,
    Plat,
    RenshawHaberman,
    Term,
)

# StMoMo 0.4.1 on England and Wales males, 1961-2011: the model, its first and last age, log-likelihood,
# deviance, n_params, n_obs and the fitted rate at 75 in 2011. StMoMo rounds counts in a binomial likelihood.
STMOMO = [
    (LeeCarter(), (55, 89), -15234.737, 11676.055, 119, 1785, 0.03443184),
    (CBD(), (55, 89), -20218.021, 21642.622, 102, 1785, 0.03544976),
    (CBD(family="binomial"), (55, 89), None, 16653.696, 102, 1785, 0.03509923),
    (APC(clip=3), (55, 89), -12657.251, 6635.502, 162, 1773, 0.0337611),
    (M6(clip=3), (55, 89), -11093.393, 3507.786, 179, 1773, 0.03340412),
    (M7(clip=3), (55, 89), -10580.474, 2481.948, 229, 1773, 0.03319995),
    (M7(clip=3, family="binomial"), (55, 89), None, 2446.723, 229, 1773, 0.03264477),
    (M8(clip=3, xc=110), (55, 89), -10996.455, 3313.91, 180, 1773, 0.03367046),
    (Plat(clip=3), (55, 89), -10516.941, 2354.882, 261, 1773, 0.03327797),
    (RenshawHaberman(clip=3), (55, 89), -10835.575, 2992.15, 197, 1773, 0.03286875),
    (LeeCarter(), (0, 100), -36878.509, 28690.312, 251, 5151, 0.03508834),
    (APC(clip=3), (0, 100), -35737.227, 26486.935, 294, 5139, 0.03424881),
]
# Its central forecasts at 75 in 2031, from the fitted and from the observed rates.
STMOMO_FORECASTS = [
    (LeeCarter(), (55, 89), 0.02328494, 0.0220849),
    (CBD(), (55, 89), 0.02463979, 0.02269887),
    (CBD(family="binomial"), (55, 89), 0.02435211, 0.02229387),
    (LeeCarter(), (0, 100), 0.02377679, 0.02212947),
]
AGES, YEARS = (55, 89), (1961, 2011)


def label(value):
    return f"{type(value).__name__}-{value.family}" if isinstance(value, mj.models.Model) else ""


def england(hmd_dir, ages=AGES):
    return mj.read_hmd(hmd_dir / "GBRTENW", sex="male", ages=ages, years=YEARS)


@pytest.fixture(scope="module")
def data():
    """Simulated, in the shape of the English data so that the two share compiled code."""
    return mj.example_data(sex="male", ages=AGES, years=YEARS)


def point(fit):
    return fit["posterior"].isel(chain=0, draw=0)


def rates(fit):
    return mj.fitted_rates(fit)[0, 0]


def central(fit, horizon=20, **options):
    switches = {"parameter_uncertainty": False, "path_uncertainty": False}
    return mj.forecast(fit, horizon, draws=1, **switches, **options)["predictions"]["rate"][0, 0]


def as_stmomo(model, rate):
    return float(rate / (1 + rate / 2) if model.family == "binomial" else rate)


@pytest.mark.parametrize(
    ("model", "ages", "loglik", "deviance", "n_params", "n_obs", "at_75"), STMOMO, ids=label
)
def test_fits_match_stmomo(hmd_dir, model, ages, loglik, deviance, n_params, n_obs, at_75):
    fit = mj.fit(model, england(hmd_dir, ages))
    found = mj.criteria(fit)
    if loglik is not None:
        assert found["loglik"] == pytest.approx(loglik, abs=0.01)
    assert found["deviance"] == pytest.approx(deviance, abs=0.02)
    assert (found["n_params"], found["n_obs"]) == (n_params, n_obs)
    assert as_stmomo(model, rates(fit).sel(age=75, year=2011)) == pytest.approx(at_75, rel=1e-5)


@pytest.mark.parametrize(("model", "ages", "fitted", "observed"), STMOMO_FORECASTS, ids=label)
def test_central_forecasts_match_stmomo(hmd_dir, model, ages, fitted, observed):
    fit = mj.fit(model, england(hmd_dir, ages))
    for jump_off, expected in (("fitted", fitted), ("observed", observed)):
        rate = central(fit, jump_off=jump_off).sel(age=75, year=2031)
        assert as_stmomo(model, rate) == pytest.approx(expected, rel=1e-5)


def test_weighted_apc_is_the_poisson_glm_and_meets_its_constraints(data):
    weights = np.random.default_rng(0).uniform(0.5, 2, data["deaths"].shape)
    fit = mj.fit(APC(clip=3), data, weights=weights)
    year, age = np.indices(weights.shape)
    cohort = year - age + 34
    used = (cohort >= 3) & (cohort < 82)
    design = np.hstack([np.eye(35)[age[used]], np.eye(51)[year[used], 1:], np.eye(85)[cohort[used], 5:82]])
    deaths, exposure = data["deaths"].values[used], data["exposure"].values[used]
    glm = sm.GLM(deaths, design, sm.families.Poisson(), exposure=exposure, var_weights=weights[used]).fit()
    np.testing.assert_allclose(rates(fit).values[used] * exposure, glm.fittedvalues, rtol=1e-7)

    at = point(fit)
    gamma = at["gamma"].values
    rebuilt = at["alpha"].values + at["kappa"].values[:, None] + gamma[cohort]
    np.testing.assert_allclose(rebuilt, np.log(rates(fit)), atol=1e-10)
    sums = [at["kappa"].sum(), gamma[3:-3].sum(), gamma[3:-3] @ np.arange(79)]
    np.testing.assert_allclose(sums, 0, atol=1e-8)
    assert at["cohort"].values[[0, -1]].tolist() == [1961 - 89, 2011 - 55]


def test_gaussian_lee_carter_is_the_svd(data):
    at = point(mj.fit(LeeCarter(factors=2, family="gaussian"), data))
    log_rates = np.log(data["deaths"] / data["exposure"]).values
    left, sizes, right = np.linalg.svd(log_rates - log_rates.mean(0), full_matrices=False)
    np.testing.assert_allclose(at["alpha"], log_rates.mean(0), atol=1e-7)
    for i in range(2):
        term = np.outer(at["kappa"][i], at["beta"][i])
        np.testing.assert_allclose(term, sizes[i] * np.outer(left[:, i], right[i]), atol=1e-5)
    assert float(at["beta"][0].sum()) == pytest.approx(1)


def test_negative_binomial_is_at_the_maximum_of_scipys_likelihood(data):
    rng = np.random.default_rng(1)
    mean = rates(mj.fit(LeeCarter(), data)) * data["exposure"]
    noisy = data.assign(deaths=mean.copy(data=rng.poisson(mean * rng.gamma(400, 1 / 400, mean.shape)) * 1.0))
    fit = mj.fit(LeeCarter(family="negative_binomial"), noisy)
    at = point(fit)

    def loglik(log_rate, sigma):
        expected = np.exp(log_rate) * data["exposure"].values
        return stats.nbinom.logpmf(noisy["deaths"], sigma**-2, 1 / (1 + sigma**2 * expected)).sum()

    best, sigma = np.log(rates(fit).values), float(at["sigma_obs"])
    assert mj.criteria(fit)["loglik"] == pytest.approx(loglik(best, sigma), abs=1e-6)
    for sign in (-1, 1):
        assert loglik(best, sigma * (1 + sign * 1e-3)) < loglik(best, sigma)
        assert loglik(best + sign * 1e-5 * rng.normal(size=35), sigma) < loglik(best, sigma)


def test_forecast_variance_is_that_of_a_random_walk_with_an_estimated_drift(data):
    fit, draws = mj.fit(LeeCarter(), data), 4000
    variance = np.diff(point(fit)["kappa"]).var(ddof=1)
    for uncertain, expected in ((False, 20 * variance), (True, (20 + 20**2 / 50) * variance)):
        kappa = mj.forecast(fit, 20, draws, parameter_uncertainty=uncertain)["predictions"]["kappa"][0, :, -1]
        assert float(kappa.var()) == pytest.approx(expected, rel=4 * np.sqrt(2 / draws))


def test_cohort_effects_forecast_as_statsmodels_arima(data):
    fit = mj.fit(APC(clip=3), data)
    at = point(fit)
    gamma = at["gamma"].values[3:-3]
    oracle = sm.tsa.ARIMA(1000 * np.diff(gamma), order=(1, 0, 0), trend="c").fit(method="innovations_mle")
    assert float(at["transition_gamma"]) == pytest.approx(oracle.params[1], abs=1e-3)
    # The youngest age in the last forecast year was born 23 years after the last cohort with weight.
    kappa = at["kappa"][-1] + 20 * at["drift"]
    found = np.log(central(fit)[-1, 0]) - at["alpha"][0] - kappa
    assert float(found) == pytest.approx(gamma[-1] + oracle.forecast(23).sum() / 1000, abs=1e-4)


def test_own_terms_rebuild_a_named_model_and_survive_saving(data, tmp_path):
    own = mj.fit(GAPC([Term("constant"), Term(lambda x: x - x.mean())], alpha=False), data)
    assert mj.criteria(own)["loglik"] == pytest.approx(mj.criteria(mj.fit(CBD(), data))["loglik"])
    mj.save(own, tmp_path / "fit.nc")
    np.testing.assert_allclose(central(mj.load(tmp_path / "fit.nc")), central(mj.fit(CBD(), data)))


def test_missing_years_and_an_age_without_deaths_are_filled(data):
    holed = data.copy(deep=True)
    holed["deaths"][10:14] = np.nan
    holed["deaths"][:, 3] *= 0
    with pytest.warns(mj.DataWarning, match="Age 58.* no deaths"):
        fit = mj.fit(LeeCarter(), holed)
    np.testing.assert_allclose(np.diff(point(fit)["kappa"][9:15], 2), 0, atol=1e-10)
    assert float((rates(fit) * holed["exposure"]).where(holed["deaths"].notnull())[:, 3].sum()) <= 0.5 + 1e-9
    assert mj.criteria(fit)["n_params"] == 119 - 4 - 2


@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
@pytest.mark.parametrize("model", [APC(clip=3), LeeCarter(dynamics=VAR())], ids=label)
def test_where_the_empty_years_lie_only_shifts_the_forecast(data, model):
    early = data.copy(deep=True)
    early["deaths"][-2:] = np.nan
    late = early.roll(year=2)
    np.testing.assert_allclose(central(mj.fit(model, early))[:-2], central(mj.fit(model, late))[2:], 1e-6)


def test_two_stage_does_not_hold_half_of_a_var_that_sets_the_level(data):
    with pytest.raises(ValueError, match="cannot hold just one of them"):
        mj.fit(CBD(dynamics=VAR(intercept=True)), data, fixed={"transition": np.eye(2)})


def test_an_age_too_sparse_for_a_trend_takes_its_neighbours(data):
    thin = data.copy(deep=True)
    thin["deaths"][:, 20] = np.eye(51)[0] * 3
    with pytest.warns(mj.DataWarning, match="Age 75 has too few deaths"):
        fit = mj.fit(LeeCarter(), thin)
    assert float(point(fit)["beta"][20]) == pytest.approx(float(point(fit)["beta"][[19, 21]].mean()))
    assert float((rates(fit) * thin["exposure"])[:, 20].sum()) == pytest.approx(3)


def test_a_likelihood_with_no_maximum_says_so_and_offers_hunt_villegas(data):
    # A trend that is not linear in age can be approached by the model, but never reached.
    age, year = np.linspace(-1, 1, 35), np.linspace(-1, 1, 51)[:, None]
    log_rate = -3.5 + 1.5 * age + 0.3 * year * np.sin(3 * age) + 0.2 * np.cos(4 * year)
    ridge = data.assign(deaths=data["exposure"] * np.exp(log_rate))
    with pytest.warns(mj.ConvergenceWarning, match="no finite maximum.*hunt_villegas=True"):
        warnings.simplefilter("ignore", mj.ModelWarning)
        assert not mj.criteria(mj.fit(RenshawHaberman(clip=3), ridge))["converged"]
    gamma = point(mj.fit(RenshawHaberman(clip=3, hunt_villegas=True), data))["gamma"].values[3:-3]
    np.testing.assert_allclose(np.polyfit(np.arange(79), gamma, 1), 0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.errors.ModelWarning")
@pytest.mark.reproduction
def test_renshaw_haberman_converges_for_every_population(hmd_dir):
    for folder in sorted(path for path in hmd_dir.iterdir() if path.is_dir()):
        for sex in ("male", "female"):
            data = mj.read_hmd(folder, sex=sex, ages=AGES).sel(year=slice(1961, None))
            assert mj.criteria(mj.fit(RenshawHaberman(), data))["converged"]


@pytest.mark.slow
def test_float32_is_close_to_float64(hmd_dir):
    data = mj.read_hmd(hmd_dir / "USA", sex="male", ages=(0, 100), years=YEARS)
    single, double = (rates(mj.fit(LeeCarter(), data, precision=p)) for p in ("float32", "float64"))
    np.testing.assert_allclose(single, double, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "ages"), [(M7(), (55, 89)), (LeeCarter(family="negative_binomial"), (0, 100))], ids=label
)
@pytest.mark.reproduction
def test_nuts_converges_near_the_classical_fit(hmd_dir, model, ages):
    data = england(hmd_dir, ages)
    fit = mj.fit(model, data, "nuts")
    assert mj.criteria(fit)["r_hat"] <= 1.01
    draws = np.log(mj.fitted_rates(fit, 200)).stack(sample=("chain", "draw"))
    gap = (draws.mean("sample") - np.log(rates(mj.fit(model, data)))) / draws.std("sample")
    assert float(np.abs(gap).median()) < 0.5
    # A vague posterior would pass that too. One that pools cells is sharper than a cell's own crude rate.
    assert float((draws.std("sample") * np.sqrt(data["deaths"])).median()) < 1


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: LeeCarter(family="normal"), ValueError, "family must be one of"),
        (lambda: LeeCarter(factors=0), ValueError, "factors must be a whole number"),
        (lambda: APC(clip=-1), ValueError, "clip must be a whole number"),
        (lambda: M8(xc="old"), ValueError, "xc must be an age"),
        (lambda: CBD(dynamics=VAR()), ValueError, "intercept=True"),
        (lambda: LeeCarter(dynamics=ARIMA()), TypeError, "RandomWalk"),
        (lambda: APC(cohort_dynamics=VAR()), TypeError, "ARIMA"),
        (lambda: GAPC([]), TypeError, "at least one Term"),
        (lambda: GAPC([Cohort()]), TypeError, "at least one Term"),
    ],
)
def test_bad_options_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (APC(), lambda d: mj.group_ages(d, range(55, 90, 5)), "equal age and year steps"),
        (APC(clip=40), lambda d: d, "must leave at least 8"),
        (M7(), lambda d: d.isel(age=[0, 1]), "cannot tell apart"),
        (GAPC([Term("constant"), Term(lambda x: 2.0)]), lambda d: d, "linearly dependent"),
    ],
)
def test_data_that_cannot_identify_a_model_are_refused(data, model, change, message):
    with pytest.raises(mj.DataError, match=message):
        mj.fit(model, change(data))
