"""What mortjax 0.1.0 left behind when it was stopped must resume. Never write the files in ``released`` again.

The data are simulated. Each checkpoint but ``priors`` and ``empty-years`` is from the middle of its run, and
``finished`` is the job's folder.
"""

import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import mortjax as mj
from mortjax.inference.checkpoint import Checkpoint
from tests.toys import Walk

RELEASED = Path(__file__).parent / "released"
SHORT = {"chains": 2, "draws": 50, "warmup": 25}
RUNS = {"nuts": SHORT, "pmmh": SHORT | {"particles": 4}, "gibbs": SHORT, "saem": {"iterations": (4, 6)}}
#: The last drift that each file holds, as that version gave it.
DRIFTS = {
    "nuts": -0.03419405404588472,
    "pmmh": -0.014499560621590071,
    "gibbs": -0.07057696545660531,
    "saem": -0.022516942476329967,
}


def assert_goes_on(draws, last_saved):
    """The first 25 draws are the file's, and the others have their mean, if each half is worth eight draws."""
    np.testing.assert_allclose(draws[-1, 24], last_saved, rtol=1e-6)
    saved, later = draws[:, :25], draws[:, 25:]
    assert abs(later.mean() - saved.mean()) < 4 * saved.std() * np.sqrt(2 / 8) and later.std() > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
@pytest.mark.parametrize("method", RUNS)
@pytest.mark.lowest
def test_a_checkpoint_keeps_its_saved_work_and_goes_on(method, tmp_path, monkeypatch):
    path, save, saves = shutil.copy(RELEASED / f"{method}.npz", tmp_path), Checkpoint.save, []
    monkeypatch.setattr(Checkpoint, "save", lambda *arguments: (saves.append(arguments[1]), save(*arguments)))
    model = mj.models.StateSpaceLeeCarter() if method == "gibbs" else Walk()
    fit = mj.fit(model, mj.read_table(RELEASED / "table.csv"), method, checkpoint=path, **RUNS[method])
    assert saves[0] == (7 if method == "saem" else 3)
    if method != "saem":
        return assert_goes_on(fit["posterior"]["drift"].values, DRIFTS[method])
    np.testing.assert_allclose(fit["trace"]["drift"][5], DRIFTS[method], rtol=1e-6)
    exact = mj.fit(model, mj.read_table(RELEASED / "table.csv"), "mle")
    error = exact["standard_errors"]["drift"].item() / np.sqrt(50)  # of one iteration's paths
    assert fit["posterior"]["drift"].item() == pytest.approx(
        exact["posterior"]["drift"].item(), abs=4 * error
    )


def test_a_jobs_finished_parts_and_windows_are_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "copy"))
    for module in ("cli.forecasts", "evaluation.backtests.windows"):
        monkeypatch.setattr(f"mortjax.{module}.fit", lambda *_, **__: pytest.fail("it was fitted again"))
    assert mj.run_job("job.toml", out="finished")["status"].tolist() == ["done", "done"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_a_checkpoint_of_format_3_goes_on_with_the_trend_that_it_began_with(tmp_path):
    path, data = shutil.copy(RELEASED / "smooth-trend.npz", tmp_path), mj.read_table(RELEASED / "table.csv")
    for _ in range(2):  # the second time from the file that the first one left
        fit = mj.fit(mj.models.SmoothTrend(), data, "nuts", checkpoint=path, **SHORT)
        assert_goes_on(fit["posterior"]["long_run_slope"].values, -0.013958765851503768)
        assert "young_slope_ratio" not in fit["posterior"]
    assert mj.forecast(fit, 3, draws=50)["predictions"]["rate"].notnull().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_a_checkpoint_of_format_3_keeps_the_coordinates_of_its_ar_coefficient(tmp_path):
    path, data = shutil.copy(RELEASED / "var.npz", tmp_path), mj.read_table(RELEASED / "table.csv")
    model = mj.models.LeeCarter(dynamics=mj.models.VAR(intercept=True))
    fit = mj.fit(model, data, "nuts", checkpoint=path, **SHORT)
    assert_goes_on(fit["posterior"]["transition"].values, 0.8078375532223256)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
def test_a_checkpoint_keeps_its_rates_though_its_clip_and_constraints_counted_empty_years(tmp_path):
    path, data = shutil.copy(RELEASED / "empty-years.npz", tmp_path), mj.read_table(RELEASED / "table.csv")
    fit = mj.fit(
        mj.models.LeeCarter(clip=1), data, "nuts", weights={2018: 0, 2019: 0}, checkpoint=path, **SHORT
    )
    assert mj.fitted_rates(fit).values[-1, -1, 0, 1] == pytest.approx(0.006716321153515999, rel=1e-6)


def test_a_finished_window_is_kept_though_its_models_defaults_have_changed(tmp_path, monkeypatch):
    folder, data = (
        shutil.copytree(RELEASED / "windows", tmp_path / "copy"),
        mj.read_table(RELEASED / "table.csv"),
    )
    monkeypatch.setattr(
        "mortjax.evaluation.backtests.windows.fit", lambda *_, **__: pytest.fail("it was fitted again")
    )
    scores = mj.backtest(
        mj.models.SmoothTrend(), data, origins=[2017], horizon=2, draws=50, checkpoint=folder
    )
    assert scores["cells"].tolist() == [3, 3]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning", "ignore::mortjax.ForecastWarning")
def test_work_is_kept_though_its_prior_was_recorded_with_the_scale_first(tmp_path, monkeypatch):
    data, model = mj.read_table(RELEASED / "table.csv"), Walk(priors={"drift": dist.Normal(1.0, 3.0)})
    path, folder = shutil.copy(RELEASED / "priors.npz", tmp_path), tmp_path / "windows"
    fit = mj.fit(model, data, "nuts", checkpoint=path, **SHORT)
    assert fit["posterior"]["drift"].values[-1, -1] == pytest.approx(-0.020947647867122728)
    with pytest.raises(mj.DataError, match="another model"):
        mj.fit(Walk(priors={"drift": dist.Normal(1.0, 2.0)}), data, "nuts", checkpoint=path, **SHORT)

    monkeypatch.setattr(
        "mortjax.evaluation.backtests.windows.fit", lambda *_, **__: pytest.fail("fitted again")
    )
    how = {
        "origins": [2017],
        "horizon": 2,
        "draws": 50,
        "checkpoint": shutil.copytree(RELEASED / "windows", folder),
    }
    assert mj.backtest({"own": (model, {"method": "mle"})}, data, **how)["cells"].tolist() == [3, 3]
