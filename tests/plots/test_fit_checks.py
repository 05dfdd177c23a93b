import numpy as np
import pytest
import scipy.stats
from matplotlib import pyplot

import mortjax as mj

DATA = mj.example_data(ages=(60, 69), years=(2005, 2019), populations=["$a{$", "b"])


@pytest.fixture(scope="module")
def fit():
    yield mj.fit(mj.models.LeeCarter(), DATA)
    pyplot.close("all")


@pytest.mark.parametrize(("by", "at"), [("age", {"year": 2010}), ("year", {"age": 65})])
def test_fitted_rates_lie_in_a_band_of_poisson_noise(fit, by, at):
    ax, cut = (
        mj.plots.fitted(fit, by, *at.values(), population="b", level=0.8),
        DATA.sel(population="b", **at),
    )
    rates = mj.fitted_rates(fit).sel(population="b", **at).values.ravel()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), cut["deaths"] / cut["exposure"])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), rates)
    x, y = ax.collections[-1].get_paths()[0].vertices.T
    upper = np.array([y[x == place].max() for place in cut[by].values]) * cut["exposure"].values
    mean = rates * cut["exposure"].values
    error = np.sqrt(0.09 / 1000 * mean) / scipy.stats.norm.pdf(1.28)  # of a quantile of 1,000 draws
    assert (np.abs(upper - scipy.stats.poisson.ppf(0.9, mean)) < 1 + 4 * error).all()


def test_choices_are_checked_and_names_stay_text(fit):
    mj.plots.fitted(fit, "year", population="$a{$").figure.canvas.draw()
    with pytest.raises(ValueError, match="population="):
        mj.plots.fitted(fit)
    with pytest.raises(ValueError, match="from 2005 to 2019"):
        mj.plots.fitted(fit, at=65, population="b")


def test_the_pit_histogram_shows_overdispersion(fit):
    noise = np.random.default_rng(0).lognormal(0, 0.5, DATA["deaths"].shape)
    noisy = mj.fit(mj.models.LeeCarter(), DATA.assign(deaths=DATA["deaths"] * noise))
    for result, population, least, most in ((fit, None, 0, 1.5), (noisy, "b", 2.5, 10)):
        heights = np.array([bar.get_height() for bar in mj.plots.pit(result, population=population).patches])
        assert heights.mean() == pytest.approx(1)
        assert least < heights[[0, -1]].mean() < most
