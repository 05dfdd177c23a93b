"""What holds for every model in the catalogue, under every method that it lists."""

import functools
import re
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mortjax as mj
from mortjax.models.catalogue import CATALOGUE

SHORT = {"chains": 2, "draws": 25, "warmup": 25}
OPTIONS = {
    "nuts": SHORT | {"max_depth": 4},
    "gibbs": SHORT | {"thin": 1},
    "pmmh": SHORT | {"thin": 2, "particles": 8},
    "saem": {"iterations": (2, 3), "particles": 8, "paths": 4},
}
# Each pair compiles programs of its own, so the quick run takes the cheaper default methods, and CI the rest too.
COSTLY = ("coherent-trend", "dysm", "jump-lee-carter", "lexis-state-space", "state-space-lee-carter")
# These share Lee-Carter's program, so its other engines, and M7's, stand for theirs.
SIBLINGS = ("cbd", "apc", "renshaw-haberman", "m6", "m7", "m8", "plat", "common-age-effect")


def _too_long(name, method):
    if method == CATALOGUE[name].methods[0]:
        return False
    if name in SIBLINGS:
        return name != "m7" or method in ("saem", "pmmh")
    return (name, method) == ("coherent-trend", "nuts") or (
        method == "pmmh" and not name.startswith(("lee", "state"))
    )


PAIRS = [
    pytest.param(
        name,
        method,
        marks=[pytest.mark.slow] * (method != model.methods[0] or name in COSTLY)
        + [pytest.mark.reproduction] * _too_long(name, method)
        + [pytest.mark.newest] * ((name, method) == ("li-lee", "two_stage")),
    )
    for name, model in CATALOGUE.items()
    for method in model.methods
]


def test_the_manuals_table_is_the_catalogue():
    folder = Path(__file__).parents[1] / "models"
    rows = re.findall(
        r"^\| \[`(\w+)`\]\((.+)\.md\) \| (.+?) \|", (folder / "README.md").read_text(), re.MULTILINE
    )
    assert rows == [
        (type(model).__name__, name, ", ".join(model.methods)) for name, model in CATALOGUE.items()
    ]
    assert all((folder / f"{name}.md").is_file() for name in CATALOGUE)


@functools.cache
def data_for(name):
    if name == "dysm":
        return mj.example_data(ages=(0, 100), years=(2012, 2019))
    if name == "jump-lee-carter":  # the shape of its other tests, so that it is compiled once
        return mj.example_data(ages=(80, 87), years=(2000, 2019))
    if CATALOGUE[name].joint:
        return mj.example_data(ages=(80, 91), years=(1995, 2019), populations=2)
    return mj.example_data(ages=(80, 91), years=(1995, 2019))


@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning", "ignore::mortjax.ModelWarning")
@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning:arviz", "ignore::RuntimeWarning:numpy"
)  # the sd of one draw
@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_contract(name, method, tmp_path):
    data = data_for(name)
    fit, again = (mj.fit(CATALOGUE[name], data, method, seed=3, **OPTIONS.get(method, {})) for _ in range(2))
    xr.testing.assert_identical(again["posterior"], fit["posterior"])
    assert fit.attrs["method"] == method

    criteria = mj.criteria(fit)
    assert np.isfinite(criteria["loglik"])
    assert criteria["n_obs"] == data["deaths"].size
    assert np.isfinite(az.summary(fit, kind="stats")["mean"].astype(float)).all()

    mj.save(fit, tmp_path / "fit.nc")
    loaded = mj.load(tmp_path / "fit.nc")
    assert mj.criteria(loaded).equals(criteria)

    out = mj.forecast(loaded, 3, draws=50)
    rates = out["predictions"]["rate"]
    assert rates.equals(mj.forecast(fit, 3, draws=50)["predictions"]["rate"])
    assert rates.dims == ("chain", "draw", *data["deaths"].dims)
    assert rates["year"].values.tolist() == [2020, 2021, 2022]

    observed = mj.life_expectancy(data, age=80).isel(year=-1)
    forecast = mj.life_expectancy(rates, age=80).isel(year=0).median(["chain", "draw"])
    assert (abs(forecast - observed) < 1).all()

    population = {"population": data["population"].values[0]} if "population" in data.dims else {}
    assert mj.plots.life_expectancy(out, age=80, **population).collections
    plt.close("all")
