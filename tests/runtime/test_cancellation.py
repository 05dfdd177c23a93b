import contextlib
import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import mortjax as mj
from mortjax.evaluation.backtests.executors import run_tasks
from mortjax.inference import checkpoint
from mortjax.inference.driver import iterate
from mortjax.inference.job import Job
from mortjax.results.groups import groups
from mortjax.runtime import cancellation, compile
from mortjax.runtime.cancellation import interruptible, raise_if_cancelled
from mortjax.runtime.files import atomic_path
from mortjax.runtime.parallel import parallel_map

PATIENCE = 60  # only so that a broken test ends

pytestmark = pytest.mark.usefixtures("two_threads")


@pytest.mark.parametrize("own_pool", [False, True])
def test_ctrl_c_does_not_wait_for_a_busy_thread_which_then_writes_nothing(ctrl_c, tmp_path, own_pool):
    release, ended, seen = threading.Event(), threading.Event(), []

    def work(task):
        if task == 0:
            try:
                ctrl_c()
                assert release.wait(PATIENCE)
                with atomic_path(tmp_path / "late") as scratch:
                    scratch.write_text("half done")
            finally:
                ended.set()

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            run_tasks(work, [0, 1], lambda task, _: seen.append(task), None, pool if own_pool else None)
        assert not ended.is_set()
        release.set()
        assert ended.wait(PATIENCE)
    assert 0 not in seen and not list(tmp_path.iterdir())


def test_a_failure_cancels_the_running_pieces_and_starts_no_more():
    started, stopped, seen = threading.Event(), threading.Event(), []

    def piece(index):
        seen.append(index)
        if index == 0:
            assert started.wait(PATIENCE)
            raise ZeroDivisionError
        started.set()
        try:
            while not stopped.wait(0.01):
                raise_if_cancelled()
        finally:
            stopped.set()

    with pytest.raises(ZeroDivisionError):
        parallel_map(piece, range(6))
    assert stopped.wait(PATIENCE) and sorted(seen) == [0, 1]


def test_after_sigterm_every_running_population_saves_its_chunk(tmp_path):
    both, first_saved = threading.Barrier(2, timeout=PATIENCE), threading.Event()

    def piece(index):
        def advance(state, _):
            both.wait()
            signal.raise_signal(signal.SIGTERM)
            while not cancellation.terminated():
                first_saved.wait(0.01)
            if index:
                assert first_saved.wait(PATIENCE)
                threading.Event().wait(0.1)  # time for the caller to cancel this piece, which it must not
            return state, None

        try:
            saved = checkpoint.Checkpoint.of(tmp_path, index, {}, ())
            job = Job(None, SimpleNamespace(stacked=False), None, checkpoints=(saved,))
            iterate(job, advance, checkpoint.Progress(0, np.zeros(1), []), 5)
        finally:
            first_saved.set()

    with pytest.raises(SystemExit, match="143"), cancellation.deferring_sigterm():
        parallel_map(piece, range(3))
    assert {path.name for path in tmp_path.iterdir()} == {"checkpoint.npz", "checkpoint.1.npz"}


@pytest.mark.parametrize("becomes", [None, ValueError])
def test_an_interrupt_that_a_library_drops_or_disguises_still_arrives(ctrl_c, becomes):
    with pytest.raises(KeyboardInterrupt), interruptible():
        with contextlib.suppress(KeyboardInterrupt):
            ctrl_c()
        if becomes:
            raise becomes
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    raise_if_cancelled()


@pytest.mark.parametrize(("presses", "traces"), [(1, ["begun", "ended"]), (2, ["begun", "begun", "ended"])])
def test_ctrl_c_lets_a_compilation_end_unless_it_is_pressed_twice(ctrl_c, presses, traces):
    seen = []

    @compile.compiled
    def double(x):
        seen.append("begun")
        for _ in range(presses if len(seen) == 1 else 0):
            ctrl_c()
        seen.append("ended")
        return 2 * x

    with pytest.raises(KeyboardInterrupt):
        double(np.float32(1))
    assert double(np.float32(2)) == 4 and seen == traces


GRID = '[data]\nages = [60, 67]\nyears = [2000, 2019]\n[grid]\npopulations = ["a", "b", "c"]\n'
FORECAST = "[forecast]\nhorizon = 3\ndraws = 100\nfigures = false\n"
JOBS = {
    "optimiser": "[models.smooth-trend]\n" + FORECAST,
    "sampler": '[models.state-space-lee-carter]\nmethod = "nuts"\nfit = { chains = 2, draws = 50, warmup = 75 }\n'
    + FORECAST,
    "backtest": "[models.smooth-trend]\n[backtest]\norigins = [2015, 2016]\nwindow = 15\nhorizon = 3\ndraws = 100\n",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.reproduction] * (kind == "optimiser")) for kind in JOBS]
)
def test_a_job_interrupted_at_any_moment_resumes_to_the_results_of_an_unbroken_run(
    run, ctrl_c, monkeypatch, kind
):
    """A moment is a count of compiled calls, so it falls inside the work however fast the machine is."""
    job, find = GRID + JOBS[kind], compile.program_for
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0.0)

    def run_until_call(moment, out):
        calls = itertools.count()

        def counted(*arguments):
            if next(calls) == moment:
                ctrl_c()
            return find(*arguments)

        monkeypatch.setattr(compile, "program_for", counted)
        return run(job, "--out", out).exit_code, next(calls)

    status, calls = run_until_call(None, "unbroken")
    assert status == 0
    expected = [path for path in Path("unbroken").rglob("*") if path.suffix in (".csv", ".nc")]
    assert len(expected) >= 2
    # One moment in each quarter of the job.
    for moment in ((np.arange(4) + np.random.default_rng(0).uniform(size=4)) * calls / 4).astype(int):
        assert run_until_call(moment, str(moment))[0] == 130
        assert run_until_call(None, str(moment))[0] == 0
        for path in expected:
            resumed = Path(str(moment), *path.parts[1:])
            if path.suffix == ".csv":
                assert resumed.read_bytes() == path.read_bytes(), resumed
            else:
                found = groups(mj.load(resumed))
                for name, group in groups(mj.load(path)).items():
                    xr.testing.assert_identical(found[name], group)
