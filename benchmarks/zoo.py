"""Each model by its default method: first call, warm call, memory, a baseline, and growth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from measure import hmd, peak_gigabytes, seconds, timed, times, warm

import mortjax as mj
from mortjax.data.selection import split_populations
from mortjax.models.catalogue import CATALOGUE

COLUMNS = (
    "Model",
    "Method",
    "First",
    "Warm",
    "Peak memory",
    "Baseline",
    "Its time / ours",
    "Ten times the",
    "Time",
    "Memory",
)
SIX = ["AUT", "BEL", "CZE", "DNK", "SWE", "CHE"]
#: For the models that are linear: whether there is an alpha, the age terms in c = x - mean x, and the cohort's.
LINEAR: dict[str, tuple[bool, Callable[[np.ndarray], list], Callable[[np.ndarray], Any] | None]] = {
    "cbd": (False, lambda c: [c**0, c], None),
    "apc": (True, lambda c: [c**0], lambda c: c**0),
    "m6": (False, lambda c: [c**0, c], lambda c: c**0),
    "m7": (False, lambda c: [c**0, c, c**2], lambda c: c**0),
    "m8": (False, lambda c: [c**0, c], lambda c: c[-1] - c),
    "plat": (True, lambda c: [c**0, c, np.maximum(-c, 0)], lambda c: c**0),
}


def pystmomo_lee_carter(data: xr.Dataset) -> Callable[[], Any]:
    """The Poisson Lee-Carter fit of pyStMoMo, to each population in turn."""
    import pystmomo

    tables = [
        (
            (one["deaths"].values.T, one["exposure"].values.T),
            {"ages": one["age"].values, "years": one["year"].values},
        )
        for one in split_populations(data).values()
    ]
    return lambda: [pystmomo.lc().fit(*arrays, **labels) for arrays, labels in tables]


def statsmodels_glm(name: str, data: xr.Dataset) -> Callable[[], Any]:
    """The same linear model as a Poisson regression."""
    import statsmodels.api as sm

    alpha, terms, cohort = LINEAR[name]
    years, ages = data["deaths"].shape
    c = np.arange(ages) - (ages - 1) / 2
    blocks = [np.kron(np.eye(years), term[:, None]) for term in terms(c)] + [
        np.tile(np.eye(ages), (years, 1))
    ] * alpha
    if cohort is not None:
        born = (np.arange(years)[:, None] - np.arange(ages) + ages - 1).ravel()
        blocks.append(np.eye(years + ages - 1)[born] * np.tile(cohort(c), years)[:, None])
    deaths, exposure = (data[name].values.ravel() for name in ("deaths", "exposure"))
    return lambda: sm.GLM(deaths, np.hstack(blocks), sm.families.Poisson(), exposure=exposure).fit()


def _sizes(name: str) -> tuple[xr.Dataset, str, list[tuple[xr.Dataset, dict[str, Any]]]]:
    """The data, what grows, and the data and options at both ends of the growth."""
    if CATALOGUE[name].joint:
        counts = (3, 30) if name == "coherent-trend" else (6, 60)
        grown = [(mj.example_data(ages=(60, 89), populations=n), {}) for n in counts]
        return hmd(SIX, "male", (60, 89), (1961, 2010)), "populations", grown
    if name == "lexis-state-space":
        data = hmd("SWE", "male", (0, 90), (1930, 1960))
        return data, "particles", [(data, {"particles": n}) for n in (35, 350)]
    if name == "dysm":
        data, short = hmd("SWE", "male", None, (1980, 1999)), {"chains": 2, "draws": 100, "warmup": 200}
        return (
            data,
            "populations",
            [(data, short), (xr.concat([data] * 10, "population", data_vars="all"), short)],
        )
    short = {"chains": 2, "draws": 200, "warmup": 200} if CATALOGUE[name].methods[0] == "nuts" else {}
    grown = [(hmd("SWE", "male", (55, 89), (2020 - n, 2019)), short) for n in (15, 150)]
    return hmd("GBRTENW", "male", (55, 89), (1961, 2011)), "years", grown


def row(name: str) -> list[list[str]]:
    """Measure one model of the catalogue."""
    model, (data, grows, ends) = CATALOGUE[name], _sizes(name)
    first = timed(lambda: mj.fit(model, data))[0]
    ours, memory = warm(lambda: mj.fit(model, data)), peak_gigabytes()
    growth = []
    for sized, options in ends:
        if "population" not in sized.dims or model.joint:  # separate populations share the program of one
            mj.fit(model, sized, **options)
        growth.append((warm(lambda d=sized, o=options: mj.fit(model, d, **o)), peak_gigabytes()))
    if name in LINEAR:
        label, baseline = "GLM", statsmodels_glm(name, data)
    else:
        label, baseline = "pyStMoMo", pystmomo_lee_carter(data.sel(age=slice(100)))
        baseline()
    cells = [f"`{name}`", model.methods[0], seconds(first), seconds(ours), f"{memory:.2f} GB", label]
    (small, low), (large, high) = growth
    return [[*cells, times(warm(baseline) / ours), grows, times(large / small), times(high / low)]]
