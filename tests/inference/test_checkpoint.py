import multiprocessing
import os
import signal
import time
import warnings

import numpy as np
import pytest

import mortjax as mj
from mortjax.inference import checkpoint
from mortjax.inference.engines import pmmh
from mortjax.results.groups import groups
from tests.toys import Walk, walk_data

pytestmark = pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")

SHORT = {"chains": 2, "draws": 100, "warmup": 125}
RUNS = {"nuts": SHORT, "pmmh": SHORT | {"particles": 4}, "gibbs": SHORT, "saem": {"iterations": (4, 6)}}


def run(method, path=None, **changes):
    model = mj.models.StateSpaceLeeCarter() if method == "gibbs" else Walk()
    return mj.fit(model, changes.pop("data", walk_data()), method, checkpoint=path, **RUNS[method] | changes)


def chunks_done(path):
    with np.load(path) as saved:
        return int(saved["done"])


def assert_same(a, b):
    for name, group in groups(a).items():
        assert groups(b)[name].equals(group), name


@pytest.mark.slow
@pytest.mark.parametrize("method", RUNS)
def test_sigterm_saves_and_the_run_resumes_to_the_same_draws(method, tmp_path, monkeypatch):
    path, save = tmp_path / "run.npz", checkpoint.Checkpoint.save
    monkeypatch.setattr(
        checkpoint.Checkpoint, "save", lambda *a: (save(*a), os.kill(os.getpid(), signal.SIGTERM))
    )
    stops = []
    for _ in range(3):  # each attempt saves after its first chunk, is signalled, and ends after the next
        with pytest.raises(SystemExit, match="143"):
            run(method, path)
        stops.append(chunks_done(path))
    monkeypatch.undo()
    assert stops == [2, 4, 6]
    assert_same(run(method, path), run(method))


def long_run(path):
    checkpoint.SECONDS_BETWEEN_SAVES = 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return run("nuts", path, draws=10_000)


@pytest.mark.slow
def test_a_run_killed_at_any_moment_resumes_to_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", checkpoint.SECONDS_BETWEEN_SAVES)
    path = tmp_path / "run.npz"
    process = multiprocessing.get_context("spawn").Process(target=long_run, args=(path,))
    process.start()
    while process.is_alive() and not path.exists():
        time.sleep(0.01)
    time.sleep(np.random.default_rng(0).uniform(0, 0.3))
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert 0 < chunks_done(path) < 405
    assert_same(long_run(path), long_run(None))


def as_version_1(path, *without):
    with np.load(path) as saved:
        arrays = {name: array for name, array in saved.items() if name not in without}
    np.savez(path, **arrays | {"version": 1})


def test_pmmh_keeps_its_particles_when_the_pilot_would_now_choose_more(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    first = run("pmmh", path, particles=None)
    assert first["diagnostics"]["particles"] < 16
    monkeypatch.setattr(pmmh, "variance", lambda _: 0.25)  # for which the pilot chooses 16
    resumed = run("pmmh", path, particles=None)
    assert resumed["diagnostics"]["particles"] == first["diagnostics"]["particles"]
    assert resumed["posterior"].equals(first["posterior"])


def test_a_version_1_checkpoint_of_pmmh_resumes_without_a_number_of_particles(tmp_path):
    path = tmp_path / "run.npz"
    first = run("pmmh", path)
    with np.load(path) as saved:
        added = [name for name in saved if name.startswith("state/")][-2:]
        assert saved[added[0]] == 4
    as_version_1(path, *added)
    assert_same(run("pmmh", path), first)


def test_a_version_1_checkpoint_resumes_under_another_default_acceptance_rate(tmp_path):
    path = tmp_path / "run.npz"
    first = run("nuts", path)
    with pytest.raises(mj.DataError, match="another target_accept"):
        run("nuts", path, target_accept=0.7)
    as_version_1(path)
    assert_same(run("nuts", path), first)
    assert_same(run("nuts", path, target_accept=0.7), first)


def test_another_runs_checkpoint_and_a_damaged_one_are_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    run("nuts", path)
    before = path.read_bytes()
    for changes, message in [
        ({"seed": 1}, "another seed"),
        ({"draws": 50}, "another draws"),
        ({"data": walk_data(seed=1)}, "other data"),
    ]:
        with pytest.raises(mj.DataError, match=message):
            run("nuts", path, **changes)
    assert path.read_bytes() == before
    path.write_bytes(before[: len(before) // 2])
    with pytest.raises(mj.DataError, match=r"truncated.*Delete it"):
        run("nuts", path)
