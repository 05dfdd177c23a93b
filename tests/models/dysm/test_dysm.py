from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pytest
from scipy import stats

import mortjax as mj
from mortjax.models import DYSM
from mortjax.runtime.compile import precision

PAPER = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
FIRST = {"logit_adult": -2.5, "logit_old_age": 4.5, "mu": 42, "log_sigma": 2.8, "xi": 88, "log_omega": 2.85}
FIRST |= {"alpha": -3, "log_a": 0.5, "log_b": 1.4, "log_infant_scale": -0.5}
DRIFT = dict.fromkeys(FIRST, 0.0) | {"logit_old_age": 0.04, "mu": 0.3, "xi": 0.15}
# The paper's prior falls steeply for steps under 0.07, so no true step is smaller.
STEP = dict.fromkeys(FIRST, 0.07) | {"mu": 0.5, "xi": 0.3}

pytestmark = pytest.mark.filterwarnings("ignore:Age .* no (usable data|deaths) in any year")


def open_ended(data):
    return data.assign_coords(age_width=data["age_width"].where(data["age"] < data["age"][-1], np.inf))


@pytest.fixture(scope="module")
def data():
    return open_ended(mj.example_data(sex="male", ages=(0, 110), years=(1980, 1999)))


@pytest.fixture(scope="module")
def fit(data):
    return mj.fit(DYSM(), data, "mle")


@pytest.fixture(scope="module")
def forecast(fit):
    return mj.forecast(fit, 20, 100, jump_off="fitted")


def prepared(model, data):
    return model.cells(data).constants


def test_counts_are_the_life_tables_deaths_times_the_total(data):
    young = open_ended(data.sel(age=slice(0, 95)))
    table = mj.life_table(young["deaths"] / young["exposure"], radix=1)
    np.testing.assert_allclose(
        prepared(DYSM(), young)["deaths"], table["dx"] * young["deaths"].sum("age"), rtol=1e-9
    )


def test_no_exposure_at_the_oldest_ages_still_gives_a_distribution(data):
    thin = data.copy(deep=True)
    thin["deaths"][3, 101:], thin["exposure"][3, 101:] = 0, 0
    found = prepared(DYSM(), thin)
    np.testing.assert_allclose(found["deaths"].sum(-1), thin["deaths"].sum("age"))
    assert (found["deaths"] >= 0).all()
    assert (np.diff(found["deaths"][3, 101:110]) < 0).all()
    assert found["weight"].all()


@pytest.mark.slow
def test_a_year_with_too_little_data_is_left_out_by_name(data):
    holed = data.copy(deep=True)
    holed["deaths"][3, 80:] = holed["deaths"][7] = np.nan
    with pytest.warns(mj.DataWarning, match="life table in 1983:"):
        fit = mj.fit(DYSM(), holed, "mle")
    assert fit["log_likelihood"].sizes["cell"] == 18
    # The year that is left out lies between its neighbours, whose life expectancies differ by a few tenths.
    years = mj.life_expectancy(mj.fitted_rates(fit))[0, 0]
    np.testing.assert_allclose(years[[3, 7]], (years.values[[2, 6]] + years.values[[4, 8]]) / 2, atol=0.1)


@pytest.mark.parametrize("family", ["multinomial", "dirichlet_multinomial"])
def test_the_programs_likelihood_matches_scipy(data, family):
    model = DYSM(family=family)
    states = prepared(model, data)["start"]

    def log_prob(counts):
        values = {"kappa_raw": states, "concentration": 5e3, "drift": np.zeros(7), "sigma_kappa": np.ones(7)}
        site = numpyro.handlers.trace(numpyro.handlers.substitute(program, values)).get_trace()["observed"]
        return site["fn"].log_prob(counts), model.mixture.shares(states, tuple(range(111)))

    with precision():
        program, counts = model.program(data), np.round(prepared(model, data)["deaths"])
        found, shares = map(np.asarray, jax.jit(log_prob)(counts))
    if family == "multinomial":
        expected = [stats.multinomial.logpmf(x, x.sum(), p) for x, p in zip(counts, shares, strict=True)]
    else:
        expected = stats.dirichlet_multinomial.logpmf(counts, 5e3 * shares, counts.sum(1))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_rates_give_back_the_distribution_through_the_life_table(fit, forecast):
    shares = mj.ages_at_death(forecast, draws=100)
    assert shares["year"].values.tolist() == list(range(1980, 2020))
    total = shares["share"].sum("component")
    np.testing.assert_allclose(
        mj.life_table(mj.fitted_rates(fit), radix=1)["dx"][0, 0], total[0, :20], atol=1e-9
    )
    np.testing.assert_allclose(
        mj.life_table(forecast["predictions"]["rate"], radix=1)["dx"][0], total[:, 20:], atol=1e-9
    )
    np.testing.assert_allclose(shares["observed"][:20].sum("age"), 1)


def test_fitted_life_expectancy_follows_the_data_and_forecasts_widen(data, fit, forecast):
    grouped = data.sel(age=slice(0, 100))
    observed = mj.life_expectancy(grouped["deaths"] / grouped["exposure"])
    np.testing.assert_allclose(mj.life_expectancy(mj.fitted_rates(fit))[0, 0], observed, atol=0.15)
    spread = mj.life_expectancy(forecast["predictions"]["rate"]).std("draw")[0]
    assert spread[-1] > 2 * spread[0] > 0
    weights = sum(forecast["predictions"][f"{name}_weight"] for name in ("infant", "adult", "old_age"))
    np.testing.assert_allclose(weights, 1)


def test_deviance_residuals_square_to_the_multinomial_deviance(data, fit):
    deaths = prepared(DYSM(), data)["deaths"]
    shares = mj.ages_at_death(fit)["share"].sum("component").values[0]
    expected = 2 * (deaths.sum(1) * stats.entropy(deaths, shares, axis=1)).sum()
    assert mj.criteria(fit)["deviance"] == pytest.approx(expected)


def test_plots_draw_the_components_and_their_trends(forecast):
    ax = mj.plots.components(forecast)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "Infant",
        "Adult",
        "Old age",
        "Mixture",
        "Observed",
    ]
    assert ax.lines[0].get_ydata().sum() == pytest.approx(1)
    assert len(mj.plots.components(forecast, 2010, log=True).lines) == 1
    axes = mj.plots.component_trends(forecast)
    np.testing.assert_allclose(axes[5].lines[0].get_ydata(), forecast["posterior"]["old_age_mean"][0, 0])
    assert axes[5].lines[1].get_xdata()[-1] == 2019
    with pytest.raises(ValueError, match="1980 to 2019"):
        mj.plots.components(forecast, 1900)
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (DYSM(), lambda d: d.sel(age=slice(20, None)), "must start with age 0"),
        (DYSM(), lambda d: mj.group_ages(d, range(0, 100, 5)), "age 0 on its own"),
        (DYSM(), lambda d: d.sel(age=slice(0, 70)), "end before old age"),
        (DYSM(max_age=100), lambda d: d, "max_age=100 is too low"),
        (DYSM(pooling=True), lambda d: d, "two or more populations"),
    ],
)
def test_data_that_do_not_span_a_life_are_refused(data, model, change, message):
    with pytest.raises(mj.DataError, match=message):
        mj.fit(model, change(data))


@pytest.mark.parametrize(
    "options",
    [{"old_age": "gamma"}, {"old_age": "beta", "adult": False}, {"initial_mean": [1]}, {"initial_sd": 0}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        DYSM(**options)


def simulated(model, data):
    """Deaths from the model's own program in a stationary population, whose counts are then multinomial."""
    states = model.mixture.states
    first, drift, step = (np.array([table[name] for name in states]) for table in (FIRST, DRIFT, STEP))
    truth = {"sigma_kappa": step} | (
        {"drift_mean": drift, "drift_sd": step / 10} if model.pooling else {"drift": drift}
    )
    if model.family != "multinomial":
        truth["concentration"] = 2e4
    source = replace(model, initial_mean=first, initial_sd=1e-3)
    # The seed fixes the path, so a huge exposure reveals the rates that the second call draws from.
    data = data.assign(
        deaths=data["deaths"].fillna(0) * 0 + 1e12, exposure=data["exposure"].fillna(0) * 0 + 1e14
    )
    exact = {name: value for name, value in truth.items() if name != "concentration"}
    rates = mj.simulate(replace(source, family="multinomial"), data, exact)["deaths"] / 1e14
    table = mj.life_table(rates, radix=1e5)
    stationary = data.assign(deaths=rates * table["Lx"], exposure=table["Lx"].transpose(*rates.dims))
    return mj.simulate(source, stationary, truth), rates, truth


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.errors.ConvergenceWarning")  # short chains, judged below
@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(one, marks=pytest.mark.reproduction)
            for one in [
                {"old_age": "beta"},
                {"infancy": "half_normal"},
                {"adult": False},
                {"correlated": True},
                {"steps": "student_t"},
                {"flat_priors": True},
                {"pooling": True},
                {"max_age": 110},
                {"family": "dirichlet_multinomial"},
            ]
        ),
    ],
    ids=str,
)
def test_each_variant_recovers_its_parameters(options):
    model = DYSM(**options)
    like = mj.example_data(
        sex="male", ages=(0, 110), years=(1980, 1999), populations=3 if model.pooling else None
    )
    data, rates, truth = simulated(model, open_ended(like.sel(age=slice(0, 100))))
    fit = mj.fit(model, data, chains=2, draws=250, warmup=200, max_depth=4)
    assert mj.criteria(fit)["r_hat"] < 1.1
    posterior = fit["posterior"]
    for name, value in truth.items():
        draws, value = (
            np.log(x) if name not in ("drift", "drift_mean") else x for x in (posterior[name], value)
        )
        assert (np.abs(draws.mean(("chain", "draw")) - value) < 4.5 * draws.std(("chain", "draw"))).all(), (
            name
        )
    draws = np.log(mj.fitted_rates(fit, 400))
    errors = (draws.mean(("chain", "draw")) - np.log(rates)) / draws.std(("chain", "draw"))
    assert 0.6 < float((errors**2).mean()) ** 0.5 < 1.4
    # An efficient fit misses by one unit of chi-square for each state, however wide its own intervals are.
    misses = (data["exposure"] * rates * (draws.mean(("chain", "draw")) - np.log(rates)) ** 2).sum("age")
    states, dispersion = len(model.mixture.states), 1 + 1e5 / truth.get("concentration", np.inf)
    assert misses.mean() / dispersion < states + 4 * np.sqrt(2 * states / misses.size)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "saem", "pmmh"])
@pytest.mark.reproduction
def test_the_engines_agree(data, fit, method):
    options = {"thin": 10} if method == "pmmh" else {}  # five proposals a draw leave R-hat near 1.01
    other = mj.fit(DYSM(), data, method, **options)["posterior"].mean(("chain", "draw"))
    for name in ("drift", "old_age_mean"):
        gap = (other[name] - fit["posterior"][name][0, 0]) / fit["standard_errors"][name]
        assert float(np.abs(gap).max()) < 1


SWEDEN_1999 = {"mu": 48, "log_sigma": 3.0, "xi": 91, "log_omega": 2.8, "alpha": -3.2}
ROUNDING = np.array([0.5, 0.05, 0.5, 0.05, 0.05])


def test_swedish_males_are_near_the_reference(hmd_dir):
    fit = mj.fit(DYSM(), mj.read_hmd(hmd_dir / "SWE", sex="male", years=(1980, 1999)), "mle")
    at = {"year": 1999, "state": list(SWEDEN_1999)}
    gap = np.abs(fit["posterior"]["kappa"].sel(at)[0, 0] - list(SWEDEN_1999.values()))
    assert (gap < ROUNDING + 2 * fit["standard_errors"]["kappa"].sel(at)).all()


@pytest.mark.slow
@pytest.mark.reproduction
def test_swedish_males_match_the_reference_if_cut_at_110_with_constant_hazards(hmd_dir):
    data = mj.read_hmd(hmd_dir / "SWE", sex="male", years=(1980, 1999))
    # With these exposures, the mid-point rule gives q = 1 - exp(-m).
    rate = data["deaths"] / data["exposure"]
    data["exposure"] = (data["deaths"] / (2 * np.tanh(rate / 2))).where(rate > 0, data["exposure"])
    kappa = mj.fit(DYSM(max_age=110), data)["posterior"]["kappa"].sel(year=1999, state=list(SWEDEN_1999))
    mean = kappa.mean(("chain", "draw"))
    assert (np.abs(mean - list(SWEDEN_1999.values())) < ROUNDING).all()


@pytest.mark.slow
@pytest.mark.parametrize("sex", ["male", "female"])
@pytest.mark.reproduction
def test_the_papers_countries_converge(hmd_dir, sex):
    data = mj.read_hmd([hmd_dir / code for code in PAPER], sex=sex, years=(1980, 1999))
    found = mj.criteria(mj.fit(DYSM(), data))
    assert found["r_hat"] <= 1.01
    assert found["ess"] >= 400


@pytest.mark.slow
@pytest.mark.reproduction
def test_the_papers_forecast_carries_life_expectancy_on_and_warns_of_its_oldest_rates(hmd_dir):
    data = mj.read_hmd(hmd_dir / "SWE", sex="male", years=(1980, 2018))
    with pytest.warns(mj.ForecastWarning):
        out = mj.forecast(mj.fit(DYSM(), data.sel(year=slice(None, 2017))), 20, jump_off="fitted")
    limits = mj.life_expectancy(out).quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
    seen = mj.life_expectancy(data).values
    steps = np.diff(seen[:-1])
    # Against a random walk with drift in life expectancy itself, within two of its standard errors.
    assert limits[0, 0] < seen[-1] < limits[2, 0]
    assert limits[1, 0] == pytest.approx(seen[-2] + steps.mean(), abs=2 * steps.std())
    error = 20 * steps.std() / np.sqrt(len(steps))
    assert limits[1, -1] == pytest.approx(seen[-2] + 20 * steps.mean(), abs=2 * error)
    assert "falling" in mj.check(out)["check"].values
