"""Workers that die, and clusters that have none. Every cluster here is on the loopback address."""

import multiprocessing
import os
import subprocess
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import mortjax as mj
from mortjax.evaluation.backtests.executors import run_tasks

JOB = """
out = "o"
[data]
ages = [60, 64]
years = [2005, 2019]
[grid]
populations = ["a", "fatal", "b", "c"]
[models.lee-carter]
[forecast]
horizon = 3
draws = 50
figures = false
[backtest]
origins = [2016]
horizon = 3
draws = 50
"""
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 100}
FATAL = """
import os, signal
from mortjax.cli import forecasts
from mortjax.evaluation.backtests import windows

def fit(model, data, fit=forecasts.fit, **options):
    if data["population"].item() == "fatal":
        os.kill(os.getpid(), signal.SIGKILL)
    return fit(model, data, **options)

forecasts.fit = windows.fit = fit
"""


@pytest.mark.slow
def test_a_task_that_kills_its_dask_worker_fails_alone(run):
    """With one worker and no second chances, Dask blames the parts that were waiting behind it too."""
    import dask
    from distributed import LocalCluster

    # A local cluster would otherwise close a worker that happens to be down 15 s after an earlier death.
    settings = {"scheduler.allowed-failures": 0, "deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{name}": value for name, value in settings.items()}),
        LocalCluster(n_workers=1, preload=[FATAL], **LOOPBACK) as cluster,
    ):
        result = run(JOB, "--scheduler", cluster.scheduler_address)
    assert result.exit_code == 1 and "fatal: failed. KilledWorker" in result.stderr
    assert pd.read_csv("o/summary.csv")["status"].tolist() == ["done", "failed", "done", "done", "failed"]
    scores = pd.read_csv("o/backtest/scores.csv")
    assert scores["failed"].equals(scores["population"] == "fatal")
    assert scores["failed"].equals(scores["mae"].isna())
    assert scores["problem"].dropna().str.startswith("KilledWorker").all()

    again = run(JOB)  # without the cluster, what failed is tried again
    assert again.exit_code == 0 and "Keeping 3 finished" in again.stderr


@pytest.mark.slow
@pytest.mark.lowest
def test_a_cluster_with_no_workers_is_reported_and_then_given_up(run, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setenv("MORTJAX_WORKER_WAIT", "1.5")
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        result = run(JOB, "--scheduler", cluster.scheduler_address)
    assert result.exit_code == 1
    assert "Warning: The Dask cluster has no workers. Waiting up to 1.5 s" in result.stderr
    assert "Error: The Dask cluster has had no workers for 1.5 s" in result.stderr


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.parametrize("noticed", [False, True], ids=["unnoticed", "noticed"])
@pytest.mark.parametrize("request_", ["submit", "nthreads", "result"])
def test_a_scheduler_that_goes_is_reported(monkeypatch, request_, noticed):
    """It goes just before one of the three requests, which the client makes at once or after it has closed."""
    from distributed import Client, Future, LocalCluster

    owner = Future if request_ == "result" else Client
    send = getattr(owner, request_)

    def send_too_late(*arguments, **options):
        cluster.close()
        if noticed:
            client.close()
        return send(*arguments, **options)

    with (
        LocalCluster(n_workers=int(request_ == "result"), **LOOPBACK) as cluster,
        Client(cluster.scheduler_address, timeout=5) as client,
        pytest.raises(ConnectionError, match="has gone"),
    ):
        monkeypatch.setattr(owner, request_, send_too_late)
        run_tasks(abs, [1], None, None, client)


@pytest.mark.slow
def test_an_error_of_the_task_or_of_saving_it_is_not_blamed_on_the_scheduler(tmp_path):
    from distributed import Client, LocalCluster

    missing = tmp_path / "missing"
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster.scheduler_address) as client:
        with pytest.raises(FileNotFoundError):
            run_tasks(os.listdir, [missing], None, None, client)
        with pytest.raises(FileNotFoundError):
            run_tasks(str, [missing], lambda task, answer: os.listdir(answer), None, client)


def test_a_broken_process_pool_fails_its_windows_and_raises_nothing(small):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os._exit, (1,)) as pool:
        for _ in range(2):  # it breaks under the first call, and is broken before the second
            with pytest.warns(mj.ConvergenceWarning, match="A process of the pool died"):
                scores = mj.backtest(mj.models.LeeCarter(), small, horizon=3, executor=pool)
            assert scores["failed"].all() and scores["mae"].isna().all()


@pytest.mark.parametrize(
    ("srun", "job", "status", "message"),
    [
        ("exit 7", "exec sleep 600", 7, "srun, which runs the workers, ended with status 7"),
        ("exit 0", "exec sleep 600", 1, "ended with status 0 before the job did"),
        ("exec sleep 600", "exit 1", 1, ""),
        ("exec sleep 600", "exit 0", 0, ""),
    ],
)
def test_the_slurm_script_ends_with_the_job_or_with_srun(tmp_path, srun, job, status, message):
    stand_ins = {"srun": srun, "dask": "exec sleep 600", "mortjax": f'[ "$2" = --check ] || {job}'}
    for name, code in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{code}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_NTASKS": "2", "SLURM_JOB_ID": "1", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    script = Path(__file__).parents[2] / "inference" / "slurm.sh"
    # The pipes close only once every process that the script started has ended.
    ended = subprocess.run(
        ["bash", script, "job.toml"],
        cwd=tmp_path,
        env=os.environ | slurm,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert ended.returncode == status and message in ended.stderr


def test_a_class_that_has_been_to_a_local_cluster_still_sees_edits():
    from distributed import Client

    class Own:  # it cannot be imported, so it is sent by value, as a notebook's is
        def value(self):
            return constant

    found = []
    with Client(processes=False, n_workers=1, protocol="tcp", **LOOPBACK) as client:
        for edit in (1, 2):
            constant = edit
            run_tasks(lambda own: own.value(), [Own()], lambda _, x: found.append(x), None, client)
    assert found == [1, 2]
