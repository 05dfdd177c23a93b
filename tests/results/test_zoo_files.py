"""A result of every model, as format 1 stored it from simulated data. Never write these files again."""

from pathlib import Path

import numpy as np
import pytest

import mortjax as mj

STORED = Path(__file__).parent / "format_1" / "zoo"
QUICK = ("li-lee", "renshaw-haberman")


@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(p.stem, marks=[pytest.mark.slow] * (p.stem not in QUICK))
        for p in sorted(STORED.glob("*.nc"))
    ],
)
def test_it_gives_the_fitted_rates_and_the_forecast_that_it_gave(name):
    stored = mj.load(STORED / f"{name}.nc")
    with np.load(STORED / "fitted_rates.npz") as fitted:
        np.testing.assert_allclose(mj.fitted_rates(stored).mean(("chain", "draw")), fitted[name], rtol=1e-8)
    again = mj.forecast(stored, 3, draws=20)
    np.testing.assert_allclose(again["predictions"]["rate"], stored["predictions"]["rate"], rtol=1e-8)
