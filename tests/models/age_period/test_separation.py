"""Li-Lee and Renshaw-Haberman keep their maxima, and forecast from terms that do not cancel."""

import numpy as np
import pytest

import mortjax as mj
from mortjax.models import LeeCarter, LiLee, RenshawHaberman

CENTRAL = {"draws": 1, "parameter_uncertainty": False, "path_uncertainty": False}
COUNTRIES = ["AUT", "CHE", "GBRTENW", "DEUTW", "DNK", "FIN", "FRATNP", "ITA", "NLD", "NOR", "ESP", "SWE"]
pytestmark = pytest.mark.filterwarnings("ignore:The likelihood has several maxima")


def central(fit, horizon):
    return mj.forecast(fit, horizon, **CENTRAL)["predictions"]["rate"][0, 0]


def test_li_lee_forecasts_the_pooled_trend_where_its_terms_cancel(hmd_dir):
    codes = ("AUT", "BEL", "CZE", "DNK", "SWE", "CHE")
    data = mj.read_hmd([hmd_dir / code for code in codes], sex="male", ages=(60, 89), years=(1961, 2010))
    fit = mj.fit(LiLee(), data)
    assert (mj.explanation_ratios(fit)["R_C"] < 0).any()
    rates, last = np.log(central(fit, 300)), np.log(mj.fitted_rates(fit)[0, 0, :, -1])
    assert float(np.abs(rates.isel(year=0) - last).max()) < 0.05
    pooled = mj.fit(LeeCarter(), data.sum("population"))["posterior"].isel(chain=0, draw=0)
    pace = rates.diff("year").isel(year=-1)
    assert float(np.abs(pace - pooled["beta"] * pooled["drift"]).max()) < 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* refits found no finite maximum")  # the maximum lies far along a ridge
def test_renshaw_haberman_and_its_bootstrap_forecast_what_happened(hmd_dir, tmp_path):
    data = mj.read_hmd(hmd_dir / "GBRTENW", sex="male", ages=(0, 90), years=(1980, 2019))
    fit = mj.fit(RenshawHaberman(clip=3), data.sel(year=slice(2009)))
    assert float(np.ptp(fit["posterior"]["gamma"].values)) > 10
    mj.save(fit, tmp_path / "fit.nc")
    for result in (mj.load(tmp_path / "fit.nc"), mj.bootstrap(fit, 5)):
        found = mj.life_expectancy(mj.forecast(result, 10)).median(("chain", "draw"))
        assert float(np.abs(found - mj.life_expectancy(data)).max()) < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ModelWarning")
@pytest.mark.reproduction
def test_on_the_leaderboard_both_are_about_as_good_as_lee_carter(hmd_dir):
    models = {"lc": LeeCarter(), "ll": LiLee(), "rh": RenshawHaberman(clip=3)}
    design = {"origins": [1989, 1999, 2009], "window": 30, "scale": ["log_rate", "life_expectancy"]}
    for sex in ("female", "male"):
        data = mj.read_hmd([hmd_dir / c for c in COUNTRIES], sex=sex, ages=(0, 90), years=(1960, 2019))
        scores = mj.backtest(models, data, draws=200, **design)
        errors = scores.query("scale == 'log_rate'").groupby("model")["mae"].mean()
        assert errors["ll"] < 1.1 * errors["lc"] and errors["rh"] < 1.2 * errors["lc"]
        assert scores.query("scale == 'life_expectancy' and model == 'rh' and warning == ''")["mae"].max() < 3
