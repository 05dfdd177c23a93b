"""The figures of models/coherent-trend.md: ``MORTJAX_HMD_DIR=hmd python benchmarks/coherence.py [CASE ...]``."""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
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
    for country in [*COUNTRIES, "DNK", "NOR", "USA"]:
        data, shares = hmd(country, ["female", "male"], (0, 90), (1990, 2019)), []
        for model in (CoherentTrend(), SmoothTrend(cohort=True)):
            years = mj.life_expectancy(mj.forecast(mj.fit(model, data), 55), 65, year=2074)
            shares.append((years.diff("population") > 0).mean().item())
        print(f"{country}: {shares[0]:.1%} of paths, and {shares[1]:.1%} when the sexes are fitted apart")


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
    print("Mean error in life expectancy at 65, one to ten years ahead:", np.mean(errors, 0).round(2))
    print("Share of 95% intervals that hold it:", np.mean(held, 0).round(2))


def regions() -> None:
    """Twenty regions of 500 deaths a year at all ages, fitted together and one by one."""
    nation, levels = hmd("SWE", "female", (0, 90), (1990, 2019)), np.linspace(0.9, 1.1, 20)
    past, future = nation.sel(year=slice(None, 2009)), nation.sel(year=slice(2010, None))
    data = mj.combine({f"region {i}": thinned(past, [i], level) for i, level in enumerate(levels)})
    truth = xr.DataArray(levels, dims="population") * future["deaths"].clip(0.5) / future["exposure"]
    print(f"{(data['deaths'] == 0).mean():.0%} of the cells have no deaths")
    for model in (CoherentTrend(), SmoothTrend(cohort=True)):
        fit = mj.fit(model, data)
        rates = mj.forecast(fit, 10, draws=200)["predictions"]["rate"]
        error = abs(np.log(rates.median(DRAW) / truth)).mean()
        years = abs(mj.life_expectancy(rates).median(DRAW) - mj.life_expectancy(truth)).mean()
        print(
            f"{type(model).__name__}: mean error {error:.3f} in log rates and {years:.2f} in life expectancy; "
            f"converged: {mj.criteria(fit)['converged']}"
        )


CASES = {case.__name__: case for case in (sexes, funds, regions)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for chosen in sys.argv[1:] or CASES:
        CASES[chosen]()
