from functools import partial

import numpy as np
import pytest
from matplotlib import pyplot

import mortjax as mj
from mortjax.results.groups import build, groups, record

NAME = r"$\bad{ =1+1 Österreich$"
DATA = mj.example_data(ages=(60, 69), years=(2005, 2019), populations=[NAME, "_other"])
ONE = DATA.sel(population=NAME)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def out():
    return mj.forecast(mj.fit(mj.models.LeeCarter(), DATA), 5, draws=200)


def extent(collection):
    """The lower and upper edge of a band."""
    x, y = collection.get_paths()[0].vertices.T
    return [[pick(y[x == at]) for at in np.unique(x)] for pick in (min, max)]


def test_life_expectancy_fan_holds_the_data_and_the_quantiles(out):
    ax = mj.plots.life_expectancy(out, 65, population=NAME, levels=[0.9])
    draws = mj.life_expectancy(out, 65).sel(population=NAME)
    observed, median = ax.lines
    np.testing.assert_allclose(observed.get_ydata(), mj.life_expectancy(ONE, 65))
    np.testing.assert_allclose(median.get_ydata(), draws.median(("chain", "draw")))
    np.testing.assert_allclose(extent(ax.collections[0]), draws.quantile([0.05, 0.95], ("chain", "draw")))
    ax.figure.canvas.draw()  # would fail if the name were read as mathematics
    assert NAME in ax.get_title("left").replace(r"\$", "$")


def test_rate_fans_go_into_given_axes(out):
    _, given = pyplot.subplots()
    assert mj.plots.rates(out, [60, 69], population=NAME, ax=given) is given
    np.testing.assert_allclose(given.lines[0].get_ydata(), (ONE["deaths"] / ONE["exposure"]).sel(age=69))
    assert [text.get_text() for text in given.get_legend().get_texts()] == ["69", "60"]
    with pytest.raises(ValueError, match="population="):
        mj.plots.rates(out)


def test_other_data_are_drawn_in_the_forecasts_ages():
    grouped = mj.group_ages(ONE.sel(age=slice(67)), [60, 64])
    out = mj.forecast(mj.fit(mj.models.LeeCarter(), grouped), 5, draws=50)
    for plot in (mj.plots.rates, partial(mj.plots.life_expectancy, closure="truncate")):
        own, other = (plot(out, 64, data=data).lines[0].get_ydata() for data in (None, ONE))
        np.testing.assert_allclose(other, own)
    with pytest.raises(mj.DataError, match="ages 60-63"):
        mj.plots.rates(out, data=ONE.sel(age=slice(62, None)))
    with pytest.warns(mj.DataWarning, match="data= is male"):
        mj.plots.rates(out, data=ONE.assign_coords(sex="male"))


def test_parameters_have_a_line_for_each_population(out):
    axes = mj.plots.parameters(out)
    assert [ax.get_title("left") for ax in axes] == ["alpha", "beta", "kappa"]
    np.testing.assert_allclose(
        [line.get_ydata() for line in axes[2].lines], out["posterior"]["kappa"].squeeze()
    )
    assert len(axes[2].get_legend().get_texts()) == 2
    axes[0].figure.canvas.draw()
    with pytest.raises(ValueError, match="alpha"):
        mj.plots.parameters(out, "drift")


def test_volatility_is_a_standard_deviation(out):
    with pytest.raises(ValueError, match="no volatility"):
        mj.plots.volatility(out)
    posterior = groups(out)["posterior"]
    path = 0 * posterior["kappa"]
    fit = build(groups(out) | {"posterior": posterior.assign(log_volatility=path + np.log(4))}, record(out))
    np.testing.assert_allclose(mj.plots.volatility(fit, population=NAME).lines[0].get_ydata(), 2)


def test_heat_map_tells_missing_from_zero_and_keeps_group_widths():
    data = mj.from_arrays(
        [[0, 5], [np.nan, 8], [30, 40]], np.full((3, 2), 1e3), ages=[0, "1-4", "5+"], years=[1, 2]
    )
    (mesh,) = mj.plots.lexis(data).collections
    assert mesh.get_coordinates()[:, 0, 1].tolist() == [0, 1, 5, 9]
    colours = mesh.to_rgba(mesh.get_array())
    assert colours[0, 0].tolist() == [1, 1, 1, 1] and colours[1, 0].tolist() == [0.75, 0.75, 0.75, 1]
    (mesh,) = mj.plots.lexis(data, "improvement").collections
    assert mesh.get_array()[2, 1] == pytest.approx(-100 / 3)


@pytest.mark.parametrize(
    ("by", "corner"), [("year", [2005, 60]), ("cohort", [1945, 60]), ("age", [60, 2005])]
)
def test_residual_maps(out, by, corner):
    (mesh,) = mj.plots.residuals(out, by, population=NAME).collections
    np.testing.assert_allclose(mesh.get_array(), mj.residuals(out).sel(population=NAME).T)
    assert mesh.get_coordinates()[0, 0].tolist() == corner


def test_skill_and_coverage():
    model = mj.models.LeeCarter()
    models = {"z": model, NAME: (model, {"jump_off": "observed"})}
    scores = mj.backtest(models, mj.example_data(ages=(60, 69)), window=15, horizon=5, level=0.8, draws=200)
    means = scores.groupby(["model", "horizon"])[["crps", "coverage"]].mean()
    ax = mj.plots.skill(scores, reference="z")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 1 - means["crps"][NAME] / means["crps"]["z"])
    ax.figure.canvas.draw()
    first, _, nominal = mj.plots.coverage(scores).lines
    np.testing.assert_allclose(first.get_ydata(), means["coverage"]["z"])
    assert nominal.get_ydata()[0] == 0.8
    with pytest.raises(ValueError, match="by='age'"):
        mj.plots.skill(scores, by="age")
