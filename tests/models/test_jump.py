from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import mortjax as mj
from tests.test_calibration import RANKS, departures


def test_jumps_that_hardly_fade_are_warned_of_without_the_misfit(small):
    model, cells = mj.models.JumpLeeCarter(misfit=False), mj.models.Cells.from_data(small)
    assert "lose much of the trend" in model.cautions(cells, {"persistence": np.array([0.96])})[0]
    assert not model.cautions(cells, {"persistence": np.array([0.5])})


@pytest.mark.slow
def test_a_planted_jump_is_found_and_leaves_the_drift_alone(small):
    struck = small.copy(deep=True)
    struck["deaths"].loc[{"year": 2019}] *= 1.25
    calm, found = (mj.fit(mj.models.JumpLeeCarter(), data)["posterior"] for data in (small, struck))
    assert found["jump"].sel(year=2019) > 0.9 and found["jump"].sel(year=slice(None, 2018)).max() < 0.5
    # Under Lee-Carter, the jump would raise the drift by its size over the number of steps.
    assert abs(found["drift"] - calm["drift"]) < 0.25 * 8 * np.log(1.25) / 19


@pytest.mark.slow
def test_it_finds_the_pandemics_and_carries_on_the_trend(hmd_dir):
    # In France, kappa follows the cohorts born around 1918 as they age, and so holds little of the trend.
    for country, first, struck in [("SWE", 1906, [1918]), ("GBRTENW", 1991, [2020]), ("FRATNP", 1987, [])]:
        data = mj.read_hmd(hmd_dir / country, sex="male", ages=(20, 89), years=(first, first + 29))
        fit = mj.fit(mj.models.JumpLeeCarter(), data)
        jump = fit["posterior"]["jump"]
        assert (jump.sel(year=struck) > 0.9).all() and jump.mean() < 0.15
    central = mj.forecast(fit, 10, 1, parameter_uncertainty=False, path_uncertainty=False)["predictions"]
    past, future = (
        np.log(rate).mean("age").diff("year") for rate in (data["deaths"] / data["exposure"], central["rate"])
    )
    assert abs(future.mean() - past.mean()) < past.std() / np.sqrt(past.size)


@dataclass(frozen=True)
class Anchored(mj.models.JumpLeeCarter):
    """Calibration needs a prior that does not look at the data, as the first year's level does."""

    def prepare(self, cells, data):
        return super().prepare(cells, data) | {"alpha": np.full(cells.n_ages, -3.0)}


@pytest.mark.slow
@pytest.mark.reproduction
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning", "ignore::mortjax.errors.SlipWarning")
def test_true_values_have_uniform_ranks_and_jumps_are_as_common_as_their_probabilities(small):
    model, grid = (
        Anchored(priors={"jump_probability": dist.Beta(4.0, 16.0)}),
        small.isel(age=[0, 1], year=slice(8)),
    )
    grid = grid.assign(exposure=0 * grid["exposure"] + 2e4)
    made = [mj.simulate(model, grid, seed=seed, truth=True) for seed in range(80)]
    data, truth = (xr.concat(parts, "population", data_vars="all") for parts in zip(*made, strict=True))
    # Ranks are uniform only among nearly independent draws, and persistence mixes slowly.
    options = {"chains": 1, "draws": 10 * (RANKS - 1), "warmup": 150, "particles": 8, "thin": 20}
    found = mj.fit(model, data, "pmmh", log_likelihood=False, **options)["posterior"].isel(chain=0)
    for name in ("drift", "sigma_kappa", "jump_mean", "persistence", "sigma_obs"):
        ranks = (found[name].values[::10] < truth[name].values).sum(0)
        assert np.abs(departures(ranks)).max() < 4, name
    chance, jumped = found["jump"].mean("draw").values, truth["jump"].values
    for weight in (1.0, chance):  # by population, since the years of one are not independent
        surprise = (weight * (jumped - chance)).sum(1)
        assert abs(surprise.mean()) < 4 * surprise.std() / np.sqrt(len(surprise))
