import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mortjax as mj
from mortjax.evaluation.backtests.scores import SCORES

DATA = mj.example_data(ages=(60, 69), years=(2005, 2019), sex="male")


def table(log_densities):
    rows = [
        pd.DataFrame(dict.fromkeys(SCORES, -values)).assign(model=name, age=range(len(values)))
        for name, values in log_densities.items()
    ]
    return pd.concat(rows).assign(scale="log_rate", cells=1)


@pytest.fixture(scope="module")
def fits():
    return {
        "real": mj.fit(mj.models.LeeCarter(), DATA),
        "tripled": mj.fit(mj.models.LeeCarter(), DATA.assign(deaths=3 * DATA["deaths"])),
    }


def test_weights_maximise_the_log_score():
    rng = np.random.default_rng(0)
    outcomes = rng.normal(2 * (rng.random(3000) < 0.3))
    logs = {name: stats.norm.logpdf(outcomes, mean) for name, mean in (("b", 0), ("a", 2), ("far", 50))}
    best = optimize.minimize_scalar(
        lambda w: -np.log(w * np.exp(logs["a"]) + (1 - w) * np.exp(logs["b"])).sum(), bounds=(0, 1)
    ).x
    assert mj.stacking_weights(table(logs)).to_dict() == pytest.approx(
        {"b": 1 - best, "a": best, "far": 0}, abs=1e-4
    )


def test_a_row_that_one_model_lacks_counts_for_none():
    logs = {"a": np.array([0, -900, -900, np.nan]), "b": np.array([-900, 0, 0, 0.0])}
    assert mj.stacking_weights(table(logs))["a"] == pytest.approx(1 / 3, abs=1e-6)


def test_ensemble_shares_out_whole_paths(fits, tmp_path):
    out = mj.ensemble_forecast(fits, {"real": 0.75, "tripled": 0.25, "unused": 0}, 5, draws=200)
    mj.save(out, tmp_path / "ensemble.nc")
    rates = mj.load(tmp_path / "ensemble.nc")["predictions"]["rate"]
    assert rates.shape == (1, 200, 5, 10) and (rates["model"] == "tripled").sum() == 50
    high = rates > 1.7 * mj.fitted_rates(fits["real"]).values[0, 0, -1]
    assert (high == (rates["model"] == "tripled")).all()
    alive = np.cumprod((2 - rates.values) / (2 + rates.values), axis=-1)  # deaths fall at mid-year
    lived = 0.5 + alive.sum(-1) - alive[..., -1] / 2
    np.testing.assert_allclose(mj.life_expectancy(out, closure="truncate"), lived)


def test_ensemble_refusals(fits):
    with pytest.raises(ValueError, match="both a fit and a weight"):
        mj.ensemble_forecast(fits, {"real": 1}, 5)
    with pytest.raises(ValueError, match="not negative"):
        mj.ensemble_forecast(fits, {"real": 2, "tripled": -1}, 5)
    earlier = mj.fit(mj.models.LeeCarter(), DATA.assign_coords(year=DATA["year"] - 1))
    with pytest.raises(mj.DataError, match="last year"):
        mj.ensemble_forecast({"real": fits["real"], "earlier": earlier}, {"real": 1, "earlier": 1}, 5)
