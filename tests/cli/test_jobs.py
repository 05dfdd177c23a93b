import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj
from mortjax.cli import forecasts, jobs
from mortjax.cli.jobfile import read_job
from mortjax.runtime.compile import recorded_calls
from tests.runtime.conftest import run as run

SHIPPED = Path(__file__).parents[2] / "inference"
JOB = """
out = "o"
[data]
ages = [60, 69]
years = [2005, 2019]
[grid]
populations = ["=1+1", "a/b"]
sexes = ["female", "male"]
[models.lc]
model = "lee-carter"
[forecast]
horizon = 5
draws = 200
figures = false
"""
BACKTEST = "[backtest]\norigins = [2016]\nhorizon = 3\ndraws = 200\n"


@pytest.fixture
def fits(monkeypatch):
    seen = []

    def fit(model, data, **options):
        seen.append(data)
        return mj.fit(model, data, **options)

    monkeypatch.setattr(forecasts, "fit", fit)
    return seen


def tables(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*.csv")}


@pytest.mark.slow
def test_a_job_runs_as_one_batch_to_the_same_results(run):
    job = JOB.replace('"lee-carter"', '"lee-carter"\nmethod = "mle"')
    assert run(job).exit_code == 0
    with recorded_calls() as calls:
        assert run('batching = "vmap"' + job.replace('"o"', '"batched"')).exit_code == 0
    batches = [jax.tree.leaves(arrays)[0] for _, arrays, options in calls if "in_turn" in options]
    assert len(batches) >= 3 and {len(rows) for rows in batches} == {4}
    for name in tables("o"):
        pd.testing.assert_frame_equal(*(pd.read_csv(Path(out, name)) for out in ("o", "batched")), rtol=1e-5)


def test_a_grid_runs_and_resumes_from_its_whole_parts(run, fits):
    first = run(JOB)
    assert first.exit_code == 0 and "\x1b" not in first.output and "4 done" in first.stderr
    summary = pd.read_csv("o/summary.csv")
    assert summary["population"].tolist() == ["'=1+1 female", "a/b female", "'=1+1 male", "a/b male"]
    before, folders = tables("o"), [Path("o", folder) for folder in summary["folder"]]
    assert len({(folder / "rates.csv").read_bytes() for folder in folders}) == 4

    (folders[0] / "done.json").unlink()
    (folders[1] / "fit.nc").write_bytes(b"cut short")
    (folders[2] / "rates.csv").write_bytes((folders[2] / "rates.csv").read_bytes().replace(b"1", b"2"))
    second = run(JOB)
    assert second.exit_code == 0 and "truncated" in second.stderr
    assert len(fits) == 4 + 3 and tables("o") == before

    for changed in (JOB.replace("horizon = 5", "horizon = 6"), JOB.replace("2005", "2006")):
        refused = run(changed)
        assert refused.exit_code == 2 and "other data, options" in refused.stderr
    assert tables("o") == before


def test_a_models_own_jump_off_reaches_its_forecast_and_its_backtest(run):
    job = JOB.replace('["=1+1", "a/b"]', '["a"]').replace('["female", "male"]', '["male"]') + BACKTEST
    assert run(job.replace("[forecast]", 'jump_off = "observed"\n[forecast]')).exit_code == 0
    assert (
        run(job.replace('"o"', '"all"').replace("[forecast]", '[forecast]\njump_off = "observed"')).exit_code
        == 0
    )
    own, every = tables("o"), tables("all")
    assert [name.name for name in own if own[name] != every[name]] == ["scores.csv"]


def test_one_failure_spares_the_rest_and_sets_the_status(run):
    data = mj.example_data(ages=(60, 69), years=(2005, 2019), populations=["long", "short"])
    table = data.to_dataframe()[["deaths", "exposure"]]
    table.query("population == 'long' or year > 2017").to_csv("t.csv")
    result = run('[data]\nsource = "t.csv"\n' + JOB[JOB.index("[models") :], "--out", "o")
    assert result.exit_code == 1 and "Too few years" in result.stderr
    assert pd.read_csv("o/summary.csv")["status"].tolist() == ["done", "failed"]


@pytest.mark.parametrize("batching", ["threads", pytest.param("vmap", marks=pytest.mark.slow)])
def test_the_summary_keeps_each_parts_own_warnings(run, batching):
    data = mj.example_data(ages=(60, 69), years=(2005, 2019), populations=["a", "b", "months", "no deaths"])
    data["exposure"].loc["months"] *= 12
    data["deaths"].loc["no deaths", :, 60] = 0
    data.to_dataframe()[["deaths", "exposure"]].to_csv("t.csv")
    models = JOB[JOB.index("[models") :].replace('"lee-carter"', '"lee-carter"\nmethod = "mle"')
    job = f'batching = "{batching}"\n[data]\nsource = "t.csv"\n{models}'
    for is_kept in (False, True):
        assert ("Keeping 4 finished" in run(job, "--out", "o").stderr) == is_kept
        cautions = pd.read_csv("o/summary.csv")["cautions"].str
        assert cautions.contains("rates end at age 69").all()
        assert cautions.contains("divide months by 12").tolist() == [False, False, True, False]
        assert cautions.contains("Age 60 .*has no deaths").tolist() == [False, False, False, True]


def test_strict_counts_an_unconverged_fit_as_a_failure(run, monkeypatch):
    monkeypatch.setattr(jobs, "record", lambda fit: {"problem": "It stopped early."})
    assert run(JOB).exit_code == 0
    assert pd.read_csv("o/summary.csv")["status"].eq("unconverged").all()
    assert run(JOB, "--strict").exit_code == 1


def test_a_full_disk_leaves_earlier_results_whole(run, monkeypatch):
    run(JOB.replace(', "male"', ""))
    before = tables("o")

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    result = run(JOB)
    assert result.exit_code == 1 and "No space left" in result.stderr
    assert tables("o") == before and not list(Path("o").rglob(".*"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "[forecast]: Unknown key 'horizn'. Did you mean 'horizon'?"),
        ("[models.lc]", "[model.lc]", "Did you mean 'models'?"),
        ("horizon = 5", 'horizon = "5"', "horizon must be a whole number"),
        ("horizon = 5", "horizon = 0", "at least 1"),
        ("horizon = 5", "horizon = ", "line 12"),
        ("horizon = 5", "ages = [30]", "No age group starts at 30"),
        ('"lee-carter"', '"lee-carter"\noptions = { famly = "poisson" }', "Did you mean 'family'?"),
        ('"lee-carter"', '"lee-carter"\nmethod = "nuts"\nfit = { chain = 2 }', "Did you mean chains"),
        ('"lee-carter"', '"lee-carter"\nfit = { precision = "half" }', "precision"),
        ("[grid]", "age_groups = [60, 65]\n[models.apc]\n[grid]", "[models.apc]: A cohort effect needs"),
        ('"male"', '"mail"', "Unknown sex 'mail'"),
        ("[data]", '[data]\nsource = "nowhere"', "no file or folder"),
        ("[forecast]", "[backtest]\norigins = [2030]\n[forecast]", "[backtest]: The origin 2030"),
    ],
)
def test_the_whole_file_is_checked_before_any_work(run, fits, old, new, message):
    result = run(JOB.replace(old, new))
    assert result.exit_code == 2 and message in result.stderr
    assert not fits and not Path("o").exists()


@pytest.mark.parametrize("file", ["o", "o/forecast", "o/forecast/lc/1_1_male", "o/backtest/male"])
def test_a_file_in_the_place_of_a_folder_fails_the_check(run, file):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text("mine")
    result = run(JOB + BACKTEST, "--check")
    assert result.exit_code == 2 and f"{file} is a file, not a folder" in result.stderr
    Path(file).unlink()
    before = set(Path().rglob("*"))
    assert run(JOB + BACKTEST, "--check").exit_code == 0 and set(Path().rglob("*")) == before


def test_a_forecast_that_cannot_fit_in_memory_is_refused_before_its_fit(run, fits):
    result = run(JOB.replace("draws = 200", f"draws = {10**12}"))
    assert result.exit_code == 1 and "Lower draws= or horizon=" in result.stderr and not fits


def test_there_is_a_sound_job_for_each_engine():
    shipped = {path.stem: read_job(path) for path in SHIPPED.glob("*.toml")}
    assert set(shipped) == {"two_stage", "moments", "mle", "saem", "gibbs", "pmmh", "nuts"}
    for name, job in shipped.items():
        assert {part.engine["method"] or part.model.methods[0] for part in job.parts} == {name}


@pytest.mark.slow
@pytest.mark.reproduction
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(run):
    from distributed import Client, LocalCluster
    from distributed.diagnostics.plugin import SchedulerPlugin

    class Killer(SchedulerPlugin):
        """Once a first part is finished, kill a worker that is in the middle of another."""

        killed = None

        def start(self, scheduler):
            self.scheduler = scheduler

        def transition(self, key, start, finish, *_, **__):
            busy = [worker for worker in self.scheduler.workers.values() if worker.processing]
            if finish == "memory" and busy and not self.killed:
                self.killed = busy[0].pid
                os.kill(self.killed, signal.SIGKILL)

    job, killer = JOB.replace("[2005", "[2002") + BACKTEST, Killer()
    assert run(job, "--out", "here").exit_code == 0
    how = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **how) as cluster:
        killer.start(cluster.scheduler)
        cluster.scheduler.add_plugin(killer)
        assert run(job, "--out", "there", "--scheduler", cluster.scheduler_address).exit_code == 0
        with Client(cluster) as client:
            assert (mj.run_job("job.toml", out="again", executor=client)["status"] == "done").all()
    assert killer.killed
    assert len(tables("here")) == 11 and tables("here") == tables("there") == tables("again")


@pytest.mark.slow
@pytest.mark.parametrize(
    "stop",
    [
        signal.SIGKILL,
        *(pytest.param(one, marks=pytest.mark.reproduction) for one in (signal.SIGTERM, signal.SIGINT)),
    ],
)
def test_a_killed_job_resumes_to_the_same_draws(tmp_path, stop):
    job = JOB.replace('"lee-carter"', '"lee-carter"\nmethod = "nuts"\nfit = { chains = 2, draws = 1000 }')
    (tmp_path / "job.toml").write_text(job)
    command = [sys.executable, "-m", "mortjax", "run", "job.toml"]
    how = {"cwd": tmp_path, "env": os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **how) as process:
        next(line for line in process.stderr if "[1/4]" in line)
        process.send_signal(stop)
    assert process.returncode != 0 and not (tmp_path / "o/summary.csv").exists()
    subprocess.run(command, check=True, **how)
    subprocess.run([*command, "--out", "unbroken"], check=True, **how)
    assert tables(tmp_path / "o") == tables(tmp_path / "unbroken")
    for path in (tmp_path / "o").rglob("fit.nc"):
        unbroken = mj.load(tmp_path / "unbroken" / path.relative_to(tmp_path / "o"))
        xr.testing.assert_identical(mj.load(path)["posterior"]["kappa"], unbroken["posterior"]["kappa"])
