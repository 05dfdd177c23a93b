import warnings

import jax
import numpy as np
import pytest
import scipy.stats
from numpyro import handlers

import mortjax as mj
from mortjax.models import CoherentTrend, SmoothTrend
from tests.compiling import quickly

DRAW = ("chain", "draw")


@pytest.fixture(scope="module")
def nation():
    return mj.example_data(ages=(80, 91), years=(1995, 2019))


def fund_of(nation, level, share, seed=0):
    mean = nation["deaths"] * share * level
    deaths = mean.copy(data=np.random.default_rng(seed).poisson(mean).astype(float))
    return nation.assign(deaths=deaths, exposure=nation["exposure"] * share)


def test_what_it_cannot_fit_is_refused(nation):
    with pytest.raises(mj.DataError, match="at least two populations"):
        mj.fit(CoherentTrend(), nation)
    both = mj.combine({"a": nation, "b": nation})
    with pytest.raises(mj.DataError, match="'c' is not one of the populations: a, b"):
        mj.fit(CoherentTrend(reference="c"), both)
    with pytest.raises(mj.DataError, match="no usable data in b"):
        mj.fit(CoherentTrend(), both.where(both["population"] == "a"))


@pytest.mark.slow
@pytest.mark.parametrize("reference", [None, "b"])
def test_the_plain_program_is_the_equation(nation, reference):
    data = mj.combine({"a": fund_of(nation, 0.8, 0.1), "b": nation, "c": fund_of(nation, 1.2, 0.2)})
    program = CoherentTrend(reference).program(data)

    def draw(key):
        sites = handlers.trace(handlers.seed(program, key)).get_trace()
        loglik = sites["observed"]["fn"].log_prob(sites["observed"]["value"]).sum()
        return {name: site["value"] for name, site in sites.items()}, loglik

    with jax.enable_x64(True):
        at, found = jax.tree.map(np.asarray, quickly(draw)(jax.random.key(0)))
        loadings = SmoothTrend().surface(SmoothTrend().cells(nation)).loadings
    paths = at["state_raw"].reshape(-1, 25, at["state_raw"].shape[-1])
    born = np.arange(25)[:, None] + 11 - np.arange(12)
    first = 0 if reference is None else 1
    common = at["alpha"] + paths[first] @ loadings.T + at["gamma"][born]
    own = at["gap"][:, None] + np.delete(paths, first, 0) @ loadings.T + at["own_gamma"][:, born]
    log_rates, sigma = common + own, at["own_sigma_obs"]
    if reference:
        log_rates, sigma = np.insert(log_rates, 1, common, 0), np.insert(sigma, 1, at["sigma_obs"])
    size, mean = sigma[:, None, None] ** -2, data["exposure"].values * np.exp(log_rates)
    expected = scipy.stats.nbinom.logpmf(data["deaths"].values, size, size / (size + mean)).sum()
    assert float(found) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_a_short_fund_borrows_the_trend_and_the_ages_that_it_lacks(nation):
    fund = fund_of(nation, 0.8, 0.03).sel(year=slice(2014, None), age=slice(None, 86))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fit = mj.fit(CoherentTrend(reference="nation"), mj.combine({"fund": fund, "nation": nation}))
        rates = mj.forecast(fit, 20, draws=200)["predictions"]["rate"]
    ratio = np.log(rates.sel(population="fund") / rates.sel(population="nation"))
    error = fund["deaths"].sum().item() ** -0.5
    assert ratio.isel(year=0).sel(age=slice(None, 86)).mean() == pytest.approx(np.log(0.8), abs=4 * error)
    assert (abs(ratio.median(DRAW) - np.log(0.8)) < 2 * ratio.std(DRAW)).all()
    # A vague fit would pass that too. This one must do as well as the crude ratio at one of its seven ages.
    crude = np.sqrt(7) * error
    assert (abs(ratio.median(DRAW) - np.log(0.8)) < 2 * crude).all()
    assert (ratio.isel(year=0).sel(age=slice(None, 86)).std(DRAW) < crude).all()
    # The two share the common trend's risk, draw by draw.
    assert (ratio.isel(year=-1, age=3).std() < np.log(rates.isel(year=-1, age=3)).std(DRAW)).all()
    assert fit["posterior"]["gap"].sel(member="fund").dims == (*DRAW, "age")


@pytest.mark.slow
def test_a_reference_has_the_fit_that_it_has_alone(nation):
    both = mj.combine({"fund": fund_of(nation, 0.8, 0.03), "nation": nation})
    joint = mj.fit(
        CoherentTrend(reference="nation"), both, fixed={"long_run_slope": -0.01, "own_sigma_obs": 0.02}
    )
    alone = mj.fit(SmoothTrend(cohort=True), nation, fixed={"long_run_slope": -0.01})
    np.testing.assert_allclose(
        mj.fitted_rates(joint).sel(population="nation"), mj.fitted_rates(alone), rtol=1e-9
    )
    assert joint["posterior"]["own_sigma_obs"].item() == 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")  # short chains
@pytest.mark.reproduction
def test_nuts_agrees_with_mle_and_resumes_from_its_checkpoints(nation, tmp_path):
    data = mj.combine({"a": nation, "b": fund_of(nation, 0.8, 0.2)})
    options = {"chains": 2, "draws": 200, "warmup": 200, "checkpoint": tmp_path / "run.npz"}
    fit, again = (mj.fit(CoherentTrend(), data, "nuts", **options) for _ in range(2))
    assert len(list(tmp_path.iterdir())) == 3 and fit["posterior"].equals(again["posterior"])
    draws, point = np.log(mj.fitted_rates(fit)), np.log(mj.fitted_rates(mj.fit(CoherentTrend(), data)))[0, 0]
    assert (abs(draws.mean(DRAW) - point) < draws.std(DRAW)).all()
    assert (draws.std(DRAW) * np.sqrt(data["deaths"])).median() < 1  # sharper than a cell's own crude rate
    with pytest.raises(ValueError, match=r"two stages.*backtest"):
        mj.marginal_likelihood(fit)


@pytest.mark.slow
@pytest.mark.reproduction
def test_men_do_not_overtake_women_and_their_gap_stays_bounded(hmd_dir):
    data = mj.read_hmd(hmd_dir / "SWE", sex=["female", "male"], ages=(0, 90), years=(1990, 2019))
    rates = mj.forecast(mj.fit(CoherentTrend(), data), 200, draws=400)["predictions"]["rate"]
    women, men = mj.life_expectancy(rates.sel(year=2074), 65).transpose("population", ...)
    assert (men > women).mean() < 0.05
    spread = np.log(rates.sel(age=70)).diff("population").std(DRAW).squeeze()
    assert spread.sel(year=2219) < 1.2 * spread.sel(year=2119)  # a random walk's would be 1.41 times as wide
