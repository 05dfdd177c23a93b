"""Whole pieces of work, each beside a peer or with its diagnostics. A case returns rows of ``COLUMNS``."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from measure import hmd, peak_gigabytes, race, seconds, timed, times, warm
from zoo import SIX, pystmomo_lee_carter

import mortjax as mj
from mortjax import models
from mortjax.forecasting.verdict import verdict
from mortjax.inference.mcmc.diagnostics import diagnose
from mortjax.modelling.handlers import given
from mortjax.runtime.compile import compiled
from mortjax.statespace.laplace import marginal_loglik

COLUMNS = ("Work", "First", "Warm", "Against, or result")
TWELVE = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
Rows = list[list[str]]

england = partial(hmd, "GBRTENW", "male", years=(1961, 2011))


def danes() -> xr.Dataset:
    return mj.group_ages(hmd("DNK", "male", (0, 99), (1835, 2010)), [0, 1, *range(5, 100, 5)])


def _both(label: str, work: Callable[[], Any], note: str = "") -> Rows:
    return [[label, seconds(timed(work)[0]), seconds(warm(work)), note]]


def lee_carter() -> Rows:
    data = england((0, 100))
    ours, peer = partial(mj.fit, models.LeeCarter(), data), pystmomo_lee_carter(data)
    first, _ = timed(ours)[0], peer()
    mine, theirs = race(ours, peer)
    note = f"pyStMoMo takes {seconds(theirs)}: {times(theirs / mine)} ours"
    return [["Lee-Carter by `two_stage`, England", seconds(first), seconds(mine), note]]


def checks() -> Rows:
    data, model = england((0, 100)), models.LeeCarter()

    def whole() -> Any:
        return mj.forecast(mj.fit(model, data))

    first, out = timed(whole)
    both, alone = race(whole, lambda: verdict(out))
    note = f"The checks take {seconds(alone)}, which adds {alone / (both - alone):.0%}"
    return [["Lee-Carter fit and checked forecast, England", seconds(first), seconds(both), note]]


def _statsmodels_filter(log_rate: np.ndarray, values: dict[str, Any], mode: str) -> Callable[[], float]:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    ages, variance = log_rate.shape[1], values["sigma_kappa"] ** 2
    peer = KalmanFilter(ages, 1, **({} if mode == "conventional" else {f"filter_{mode}": True}))
    peer.bind(log_rate - values["alpha"])  # the collapsed filter takes no intercept
    peer["design"], peer["obs_cov"] = values["beta"][:, None], values["sigma_obs"] ** 2 * np.eye(ages)
    peer["transition"], peer["selection"], peer["state_cov"] = [[1.0]], [[1.0]], [[variance]]
    peer["state_intercept"] = [values["drift"]]
    peer.initialize_known(np.array([values["drift"]]), np.array([[100 + variance]]))
    return peer.loglike


def kalman() -> Rows:
    data, model, count = england((0, 100)), models.StateSpaceLeeCarter(), 100
    loglik = compiled(lambda values, cells: marginal_loglik(given(model, cells, values).system))
    in_turn = compiled(lambda rows, cells: jax.lax.map(lambda values: loglik(values, cells), rows))
    with jax.enable_x64(True):
        cells = model.cells(data)
        start = model.start(cells)
        # Every parameter differs from one evaluation to the next, so that none of their work is shared.
        rows = {name: np.multiply.outer(1 + 1e-4 * np.arange(count), value) for name, value in start.items()}
        values, rows, arrays = jax.device_put((start, rows, cells))
        ours = [lambda: np.asarray(loglik(values, arrays)), lambda: np.asarray(in_turn(rows, arrays))[0]]
        modes = ("conventional", "univariate", "collapsed")
        peers = [_statsmodels_filter(cells.log_rate, start, mode) for mode in modes]
        firsts, answers = zip(*map(timed, ours + peers), strict=True)
        np.testing.assert_allclose(answers, answers[0], rtol=1e-7)
        alone, looped, *theirs = race(*ours, *peers)
    best = f"statsmodels' best mode ({modes[np.argmin(theirs)]}) takes {seconds(min(theirs))}"
    found = {"one call from Python": alone, "each of a sampler's compiled loop": looped / count}
    return [
        [
            f"Kalman likelihood, England: {how}",
            seconds(first),
            seconds(mine),
            f"{best}: {times(min(theirs) / mine)} ours",
        ]
        for first, (how, mine) in zip(firsts, found.items(), strict=False)
    ]


def _sample(model: models.Model, data: xr.Dataset, method: str = "nuts") -> tuple[float, float, str]:
    """The seconds with compilation, the least ESS, and the diagnostics in words."""
    options: dict[str, Any] = {"chains": 2, "draws": 500} if method == "gibbs" else {}
    took, fit = timed(lambda: mj.fit(model, data, method, **options))
    found = mj.criteria(fit)
    words = f"R-hat {found['r_hat']:.3f}, ESS {found['ess']:,.0f}, {found['ess'] / took:.3g} ESS/s"
    return (
        took,
        found["ess"],
        words + (f", {found['divergences']} divergences" if "divergences" in found else ""),
    )


def sampled(label: str, model: models.Model, read: Callable[[], xr.Dataset], method: str = "nuts") -> Rows:
    took, _, words = _sample(model, read(), method)
    return [[f"{label} by `{method}`", seconds(took), "", f"{words}; {peak_gigabytes():.1f} GB"]]


def nuts_against_numpyro() -> Rows:
    data = england((0, 100))
    start = time.process_time()
    took, ess, words = _sample(models.LeeCarter(), data)
    ours = time.process_time() - start
    deaths, exposure = data["deaths"].values.round(), data["exposure"].values

    def plain() -> None:
        alpha = numpyro.sample("alpha", dist.Normal(-4.0, 5.0).expand([101]))
        beta = numpyro.sample("beta", dist.Dirichlet(np.ones(101)))
        drift, sigma = (
            numpyro.sample("drift", dist.Normal(0.0, 20.0)),
            numpyro.sample("sigma", dist.HalfNormal(20.0)),
        )
        kappa = jax.numpy.append(
            0.0, numpyro.sample("steps", dist.Normal(drift, sigma).expand([50])).cumsum()
        )
        numpyro.sample(
            "deaths", dist.Poisson(exposure * jax.numpy.exp(alpha + beta * kappa[:, None])), obs=deaths
        )

    def theirs() -> dict[str, np.ndarray]:
        sampler = numpyro.infer.MCMC(
            numpyro.infer.NUTS(plain), num_warmup=1000, num_samples=1000, progress_bar=False
        )
        sampler.run(jax.random.key(0))
        return jax.tree.map(np.asarray, sampler.get_samples(group_by_chain=True))

    with jax.enable_x64(True):
        start = time.process_time()
        draws = theirs()
        peer = time.process_time() - start
    peer_ess = diagnose(draws, {})[0]["ess"]
    against = f"Default NumPyro, one chain: ESS {peer_ess:.0f} in {seconds(peer)} of CPU. For each CPU second, ours is "
    return [
        [
            "Lee-Carter by `nuts`, England",
            seconds(took),
            "",
            f"{words}. {against}{times(ess / ours * peer / peer_ess)}",
        ]
    ]


def bootstrap() -> Rows:
    fit = mj.fit(models.LeeCarter(), england((55, 89)))
    return _both("1,000 Lee-Carter bootstrap refits, England at 55-89", lambda: mj.bootstrap(fit, draws=1000))


def li_lee() -> Rows:
    data = hmd(SIX, "male", (60, 89), (1961, 2010))
    fits = {name: partial(mj.fit, models.LiLee(loadings=name), data) for name in ("shared", "same_as_trend")}
    return [
        row
        for name, work in fits.items()
        for row in _both(f'`LiLee(loadings="{name}")`, six countries', work)
    ]


def two_sexes() -> Rows:
    data = hmd("GBRTENW", ["female", "male"], (0, 90), (1990, 2019))
    return _both(
        "`CoherentTrend()`, two sexes of 91 ages by 30 years", partial(mj.fit, models.CoherentTrend(), data)
    )


def random_drift(country: str, sex: str, years: tuple[int, int]) -> Rows:
    work = partial(mj.fit, models.LexisStateSpace(random_drift=True), hmd(country, sex, (0, 90), years))
    return _both(f"Lexis M2 by `saem`, {country} {sex}s {years[0]}-{years[1]}", work)


def windows(name: str, model: models.Model) -> Rows:
    data = hmd(TWELVE, ["female", "male"], (0, 90), (1960, 2019))
    took, scores = timed(
        lambda: mj.backtest({name: model}, data, origins=[1989, 1999, 2009], window=30, horizon=10)
    )
    return [
        [
            f"72 backtest windows of {name}",
            seconds(took),
            "",
            f"{(~scores['converged']).sum() // 10} did not converge",
        ]
    ]


def portfolio() -> Rows:
    rates = mj.forecast(mj.fit(models.LeeCarter(), england((0, 100))), 30, draws=1)["predictions"]["rate"]
    ages = np.random.default_rng(0).integers(20, 90, 1_000_000)
    return _both("A million lives over 30 years", lambda: mj.simulate_portfolio(rates, ages))


def capital() -> Rows:
    def pension(rates: Any) -> xr.DataArray:
        return mj.annuity(rates, 65, 0.02)

    rows = []
    for model in (models.LeeCarter(), models.SmoothTrend()):
        fit = mj.fit(model, hmd("GBRTENW", "male", (60, 100), (1990, 2019)))
        took, risk = timed(partial(mj.one_year_var, fit, pension, progress=False))
        shares = (risk["capital"] / risk["best_estimate"]).to_series()
        note = "Capital for an annuity at 65: " + ", ".join(
            f"`{basis}` {x:.1%}" for basis, x in shares.items()
        )
        rows.append([f"`one_year_var` of {type(model).__name__}, 10,000 scenarios", seconds(took), "", note])
    return rows


def reports() -> Rows:
    country = Path(os.environ["MORTJAX_HMD_DIR"], "GBRTENW")
    rows = []
    for label, source in (("the simulated example", []), ("England and Wales", [country])):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "mortjax", "report", *source, "--out", folder]
            cache = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache"}
            run = partial(subprocess.run, command, env=cache, check=True, capture_output=True)
            rows += _both(f"`mortjax report`, {label}", run, "Warm is with the cache on disk")
    return rows


def processes() -> Rows:
    source = Path(os.environ["MORTJAX_HMD_DIR"], "GBRTENW")
    with tempfile.TemporaryDirectory() as folder:
        forecast = [
            "-m",
            "mortjax",
            "forecast",
            source,
            "--sex",
            "male",
            "--ages",
            "0-100",
            "--years",
            "1961-2011",
        ]
        commands = {
            "`import mortjax`, whole process": ["-c", "import mortjax"],
            "`mortjax --help`": ["-m", "mortjax", "--help"],
            "`mortjax forecast`, England": [*forecast, "--out", folder],
            "`mortjax forecast --method nuts`, England": [*forecast, "--out", folder, "--method", "nuts"],
        }
        cache = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache"}
        run = partial(subprocess.run, env=cache, check=True, capture_output=True)
        return [
            row
            for label, words in commands.items()
            for row in _both(
                label,
                partial(run, [sys.executable, *words]),
                "Warm is with the cache on disk" * ("forecast" in label),
            )
        ]


VOLATILITY = models.StateSpaceLeeCarter(heteroscedastic=True, volatility="period")
CASES: dict[str, Callable[[], Rows]] = {
    "two-stage": lee_carter,
    "checks": checks,
    "kalman": kalman,
    "nuts": nuts_against_numpyro,
    "bootstrap": bootstrap,
    "two-sexes": two_sexes,
    "li-lee-forms": li_lee,
    **{
        f"lcsv-{m}": partial(sampled, "LCSV-H, Denmark,", VOLATILITY, danes, m)
        for m in ("nuts", "gibbs", "pmmh")
    },
    "m7-nuts": partial(sampled, "M7, England at 55-89,", models.M7(), partial(england, (55, 89))),
    "overdispersed-nuts": partial(
        sampled,
        "Negative binomial Lee-Carter, England,",
        models.LeeCarter(family="negative_binomial"),
        partial(england, (0, 100)),
    ),
    "common-age-nuts": partial(
        sampled,
        "Common age effect, six countries,",
        models.CommonAgeEffect(),
        partial(hmd, SIX, "male", (60, 89), (1961, 2010)),
    ),
    **{
        f"dysm-{sex}": partial(
            sampled,
            f"DYSM, twelve countries' {sex}s 1980-1999,",
            models.DYSM(),
            partial(hmd, TWELVE, sex, None, (1980, 1999)),
        )
        for sex in ("female", "male")
    },
    "m2-sweden": partial(random_drift, "SWE", "male", (1930, 1960)),
    "m2-usa": partial(random_drift, "USA", "female", (1950, 1980)),
    "windows-lee-carter": partial(windows, "Lee-Carter", models.LeeCarter()),
    "windows-smooth-trend": partial(windows, "SmoothTrend", models.SmoothTrend()),
    "portfolio": portfolio,
    "capital": capital,
    "processes": processes,
    "reports": reports,
}
