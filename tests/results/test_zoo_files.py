"""A result of every model, as each earlier format stored it from simulated data. Never write these files again.

``log_priors.json`` holds the log density of each one's parameters and path, as the release of format 2 gave it.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import mortjax as mj
from mortjax.modelling.handlers import given
from mortjax.results.stored import unpack
from mortjax.runtime.compile import precision, take

HERE = Path(__file__).parent
QUICK = ("format_1/zoo/li-lee.nc", "format_1/zoo/renshaw-haberman.nc", "format_2/zoo/smooth-trend-cohort.nc")


def files(pattern):
    names = sorted(path.relative_to(HERE).as_posix() for path in HERE.glob(pattern))
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in names]


@pytest.mark.filterwarnings("ignore::mortjax.ForecastWarning")
@pytest.mark.parametrize("name", files("format_*/zoo/*.nc"))
def test_it_gives_the_fitted_rates_and_the_forecast_that_it_gave(name, tmp_path):
    path = HERE / name
    mj.save(mj.load(path), tmp_path / "again.nc")  # saving it in today's format must not change its model
    stored = mj.load(tmp_path / "again.nc")
    with np.load(path.with_name("fitted_rates.npz")) as fitted:
        np.testing.assert_allclose(
            mj.fitted_rates(stored).mean(("chain", "draw")), fitted[path.stem], rtol=1e-8
        )
    again = mj.forecast(stored, 3, draws=20)
    np.testing.assert_allclose(again["predictions"]["rate"], stored["predictions"]["rate"], rtol=1e-8)


@pytest.mark.parametrize("name", files("format_*/**/*.nc"))
def test_it_keeps_the_priors_that_it_was_made_with(name):
    folder, inside = name.split("/", 1)
    stored = unpack(mj.load(HERE / name))

    def log_prior(draw, cells):
        run = given(stored.model, cells, *draw)
        return run.log_prior() + run.system.steps.path_log_prob(draw.latent.path).sum()

    with precision():
        found = float(jax.jit(log_prior)(take(stored.parts[0].draws.flat(), 0), stored.parts[0].cells))
    assert found == pytest.approx(
        json.loads((HERE / folder / "log_priors.json").read_text())[inside], rel=1e-9
    )
