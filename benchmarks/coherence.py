"""The figures of models/coherent-trend.md: ``MORTJAX_HMD_DIR=hmd python benchmarks/coherence.py [CASE ...]``."""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from markdown_rows import header, row
from measure import hmd
from sweep_cases import thinned

import mortjax as mj
from mortjax.models import CoherentTrend, SmoothTrend

DRAW = ("chain", "draw")
COUNTRIES = ["GBRTENW", "NLD", "FRATNP", "SWE"]


def nations(years: tuple[int, int]) -> Iterator[xr.Dataset]:
    """Each sex of four countries at pension ages."""
    for country in COUNTRIES:
        for sex in ("female", "male"):
            yield hmd(country, sex, (60, 95), years)


def sexes() -> None:
    """How often men outlive women at 65 after 55 years."""
    shares = []
    for country in [*COUNTRIES, "DNK", "NOR", "USA"]:
        data = hmd(country, ["female", "male"], (0, 90), (1990, 2019))
        for model in (CoherentTrend(), SmoothTrend(cohort=True)):
            years = mj.life_expectancy(mj.forecast(mj.fit(model, data), 55), 65, year=2074)
            shares.append((years.diff("population") > 0).mean().item())
    row(
        "Both sexes of seven countries, fitted to 1990-2019 and forecast 55 years",
        f"Men's life expectancy at 65 passes women's in at most {max(shares[::2]):.1%} of the simulated futures. When "
        f"the sexes are fitted apart by `SmoothTrend(cohort=True)`, it does so in {min(shares[1::2]):.0%} to "
        f"{max(shares[1::2]):.0%}.",
    )


def funds() -> None:
    """Funds of 500 deaths a year over 2000-2009, beside the nation's 1980-2009, against the rates behind them."""
    errors, held = [], []
    for number, nation in enumerate(nations((1980, 2019))):
        past, truth = nation.sel(year=slice(None, 2009)), nation["deaths"] / nation["exposure"]
        for draw, level in enumerate(np.linspace(0.7, 1.1, 10)):
            fund = thinned(past.sel(year=slice(2000, None)), [number, draw], level)
            fit = mj.fit(CoherentTrend(reference="nation"), mj.combine({"nation": past, "fund": fund}))
            years = mj.life_expectancy(mj.forecast(fit, 10), 65).sel(population="fund")
            true = mj.life_expectancy(level * truth, 65).sel(year=years["year"])
            lower, median, upper = years.quantile([0.025, 0.5, 0.975], DRAW)
            errors.append(abs(median - true))
            held.append((lower < true) & (true < upper))
    error, share = np.mean(errors, 0), np.mean(held, 0)
    row(
        "80 simulated funds, each with 500 deaths a year over 2000-2009. Their rates are 0.7 to 1.1 times those of a "
        "nation, which is their reference.",
        f"The mean error in life expectancy at 65 is {error[0]:.2f} years in the first year ahead, {error[4]:.2f} in "
        f"the fifth and {error[9]:.2f} in the tenth. In each of those ten years, the 95% intervals hold the true value "
        f"for {share.min():.0%} to {share.max():.0%} of the funds.",
    )


def regions() -> None:
    """Twenty regions of 500 deaths a year at all ages, fitted together and one by one."""
    nation, levels = hmd("SWE", "female", (0, 90), (1990, 2019)), np.linspace(0.9, 1.1, 20)
    past, future = nation.sel(year=slice(None, 2009)), nation.sel(year=slice(2010, None))
    data = mj.combine({f"region {i}": thinned(past, [i], level) for i, level in enumerate(levels)})
    truth = xr.DataArray(levels, dims="population") * future["deaths"].clip(0.5) / future["exposure"]
    errors, years = [], []
    for model in (CoherentTrend(), SmoothTrend(cohort=True)):
        fit = mj.fit(model, data)
        rates = mj.forecast(fit, 10, draws=200)["predictions"]["rate"]
        errors.append(abs(np.log(rates.median(DRAW) / truth)).mean().item())
        years.append(abs(mj.life_expectancy(rates).median(DRAW) - mj.life_expectancy(truth)).mean().item())
    row(
        "Twenty simulated regions, each with 500 deaths a year, forecast ten years. There are no deaths in "
        f"{(data['deaths'] == 0).mean():.0%} of the cells.",
        f"The mean error in the log rates is {errors[0]:.2f}, against {errors[1]:.2f} for separate fits. The mean "
        f"error in life expectancy is {years[0]:.2f} years, against {years[1]:.2f}.",
    )


CASES = {case.__name__: case for case in (sexes, funds, regions)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("Trial", "Result")
    for chosen in sys.argv[1:] or CASES:
        CASES[chosen]()
