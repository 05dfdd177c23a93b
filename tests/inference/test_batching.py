"""``batching="vmap"`` runs the engines' pure functions as one batch, with the results of ``"threads"``."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj
from mortjax.inference import checkpoint, fitting, job
from mortjax.results.groups import groups
from mortjax.runtime import rows
from tests.toys import Walk

pytestmark = pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
SHORT = {"chains": 2, "draws": 50, "warmup": 125}
slow = pytest.mark.slow


def populations(count, first=2000):
    return mj.example_data(ages=(70, 72), years=(first, 2019), populations=count)


@pytest.fixture
def stacked(monkeypatch):
    """The number of distinct members in each stack that an engine has finished."""
    sizes, moved = [], job.Job.moved

    def spy(self, arrays, *axes):
        if self.cells.stacked and type(arrays).__name__ == "Draws" and axes == (0, 2):
            sizes.append(len(np.unique(self.key(), axis=0)))
        return moved(self, arrays, *axes)

    monkeypatch.setattr(job.Job, "moved", spy)
    return sizes


def assert_agree(first, second):
    """Chains have the same random numbers either way, so short ones agree draw by draw."""
    assert first.attrs["problem"][:30] == second.attrs["problem"][:30]
    for name, group in groups(first).items():
        if name != "prepared":  # whose constants may lie in another order
            # Errors and draws rest on differences of gradients, which magnify rounding.
            share = 1e-3 if name in ("uncertainty", "standard_errors") else 1e-5
            # The two draws next to the median tie in the folded R-hat, so rounding ranks them.
            for variable in set(group.data_vars) - {"r_hat"}:
                expected = group[variable].astype(float)
                scale = np.nanmax(np.abs(expected.values), initial=1e-3)
                np.testing.assert_allclose(
                    groups(second)[name][variable], expected, atol=share * scale, err_msg=variable
                )


@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        (Walk(counts=True), "mle", {}),
        pytest.param(mj.models.SmoothTrend(), "mle", {}, marks=slow),
        pytest.param(Walk(), "mle", {"likelihood": "particle", "steps": 10, "particles": 8}, marks=slow),
        pytest.param(Walk(), "saem", {"iterations": (3, 8), "particles": 8, "start": "cold"}, marks=slow),
        pytest.param(
            mj.models.LexisStateSpace(1),
            "saem",
            {"iterations": (3, 8), "particles": 8},
            marks=slow,
        ),
        pytest.param(Walk(), "nuts", SHORT, marks=slow),
        pytest.param(Walk(), "pmmh", SHORT, marks=slow),
        pytest.param(mj.models.StateSpaceLeeCarter(), "gibbs", SHORT, marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore::mortjax.ModelWarning")
def test_both_ways_give_the_same_result(model, method, options, stacked):
    assert_agree(
        *(mj.fit(model, populations(3), method, batching=way, **options) for way in ("threads", "vmap"))
    )
    assert stacked == [3]


def test_a_population_that_fails_is_named_and_the_others_stay_a_batch(stacked):
    data = populations(4)
    data["deaths"][1, 2:] = np.nan
    data["deaths"][2, 5, 1] = np.nan
    with pytest.warns(mj.DataWarning, match="Country 2 could not be fitted.*Too few years"):
        fits = [
            mj.fit(Walk(counts=True), data, "mle", batching=way, on_error="skip")
            for way in ("threads", "vmap")
        ]
    assert_agree(*fits)
    assert stacked == [3]


def test_a_member_whose_likelihood_is_not_finite_leaves_its_batch(stacked, monkeypatch):
    def spoilt(self, members, whole=fitting.Fitting.job):
        found = whole(self, members)
        for array in found.cells.counts[:2] + found.cells.counts[3:]:
            array[np.asarray(found.stream) == 1] = np.nan
        return found

    monkeypatch.setattr(fitting.Fitting, "job", spoilt)
    with pytest.warns(
        mj.DataWarning, match="Country 2 could not be fitted.*not finite where the search starts"
    ):
        fit = mj.fit(Walk(counts=True), populations(4), "mle", batching="vmap", on_error="skip")
    assert stacked[-1] == fit["posterior"].sizes["population"] == 3


def test_a_batch_is_halved_until_it_fits_in_memory(monkeypatch):
    sizes, call = [], rows._one_call

    def scarce(arrays, *shared, **options):
        sizes.append(rows._count(arrays))
        if sizes[-1] > 8:
            raise MemoryError
        return call(arrays, *shared, **options)

    data = populations(27)
    monkeypatch.setattr(rows, "_one_call", scarce)
    found = mj.fit(mj.models.LeeCarter(), data, batching="vmap")
    assert sorted(sizes) == [8, 8, 8, 8, 16, 16, 32]
    monkeypatch.undo()
    assert_agree(mj.fit(mj.models.LeeCarter(), data), found)


@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        (mj.models.LeeCarter(), "two_stage", {}),
        pytest.param(mj.models.LeeCarter(family="gaussian"), "mle", {}, marks=slow),
        pytest.param(Walk(), "nuts", {"chains": 1, "draws": 1000}, marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_python_calls_and_threads_do_not_grow_with_the_populations(model, method, options, monkeypatch):
    def calls(count):
        data, made = mj.example_data(ages=(70, 72), years=(2000, 2019), populations=count), []
        fit = mj.fit(model, data, method, batching="vmap", **options)
        sys.setprofile(lambda frame, event, _: made.append(1) if event == "call" else None)
        try:
            mj.fit(model, data, method, batching="vmap", **options)
        finally:
            sys.setprofile(None)
        return len(made), int((~fit["diagnostics"]["converged"]).sum())

    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    (few, _), (many, warned) = calls(16), calls(64)
    # An optimiser may take a step more for its slowest member, and a warning is put in words for each that needs one.
    assert many <= 1.05 * few + 100 * warned


@slow
def test_a_batch_that_is_stopped_resumes_to_the_same_draws_either_way(tmp_path, monkeypatch, stacked):
    def run(way, path=None):
        return mj.fit(Walk(), populations(3), "nuts", batching=way, checkpoint=path, **SHORT)

    save = checkpoint.Checkpoint.save
    for folder, way in (
        (tmp_path / "batch", "vmap"),
        (tmp_path / "alone", "threads"),
        (tmp_path / "uneven", "vmap"),
    ):
        folder.mkdir()
        with monkeypatch.context() as patch:
            patch.setattr(
                checkpoint.Checkpoint, "save", lambda *a: (save(*a), os.kill(os.getpid(), signal.SIGTERM))
            )
            for _ in range(3):
                with pytest.raises(SystemExit, match="143"):
                    run("vmap", folder)
        assert [int(np.load(path)["done"]) for path in folder.iterdir()] == [6] * 3
        if folder.name == "uneven":
            (folder / "checkpoint.1.npz").unlink()
        assert_agree(run("threads"), run(way, folder))
    assert stacked == [3, 2]


def test_a_backtests_windows_are_fitted_as_one_batch(stacked):
    data, options = populations(2, 1996), {"origins": [2015, 2017], "window": 20, "horizon": 2, "draws": 50}
    threads, vmap = (
        mj.backtest((Walk(counts=True), {"method": "mle"}), data, batching=way, **options)
        for way in ("threads", "vmap")
    )
    pd.testing.assert_frame_equal(vmap, threads, rtol=1e-5)
    assert stacked == [4]


def test_windows_that_fail_as_a_batch_are_fitted_alone_with_a_warning(monkeypatch):
    def scores(way):
        model = Walk(counts=True), {"method": "mle"}
        return mj.backtest(
            model, populations(2, 1996), origins=[2015], window=20, horizon=2, draws=50, batching=way
        )

    monkeypatch.setattr(job.Job, "stacked", lambda _: {}["kernel"])
    with pytest.warns(RuntimeWarning, match="2 fits of Walk failed as a batch.*kernel.*one by one"):
        alone = scores("vmap")
    pd.testing.assert_frame_equal(alone, scores("threads"))


def test_a_window_that_fails_or_has_no_maximum_spoils_no_other():
    data = populations(4)
    data["deaths"][1, :15] = np.nan
    data["deaths"][2] = np.where(np.arange(20)[:, None] == np.arange(3), 1.0, 0.0)
    options = {"origins": [2014], "horizon": 3, "draws": 50, "by": "population"}
    with pytest.warns(UserWarning):
        threads, vmap = (
            mj.backtest(mj.models.LeeCarter(), data, batching=way, **options).set_index("population")
            for way in ("threads", "vmap")
        )
    names = data["population"].values
    assert vmap.loc[names, "converged"].tolist() == [True, False, False, True]
    pd.testing.assert_frame_equal(vmap.loc[names[[0, 3]]], threads.loc[names[[0, 3]]], rtol=1e-6)


def test_bootstrap_refits_agree():
    fit = mj.fit(mj.models.LeeCarter(), populations(3).isel(population=0))
    xr.testing.assert_allclose(
        *(mj.bootstrap(fit, 3, batching=way)["posterior"]["kappa"] for way in ("threads", "vmap")), atol=1e-8
    )


def test_an_unknown_way_is_refused():
    with pytest.raises(ValueError, match=r"batching.*vmap"):
        mj.fit(mj.models.LeeCarter(), populations(3), batching="pmap")


SHARDED = """
import jax, numpy as np
import mortjax as mj
from mortjax.runtime.compile import recorded_calls
from tests.toys import Walk

assert jax.local_device_count() == 4
data = mj.example_data(ages=(70, 72), years=(2000, 2019), populations=7)
with recorded_calls() as calls:
    fit = mj.fit(Walk(), data, "mle", batching="vmap")
alone = mj.fit(Walk(), data.isel(population=5), "mle", batching="vmap")
np.testing.assert_allclose(mj.fitted_rates(fit).isel(population=5), mj.fitted_rates(alone), rtol=1e-5)
batches = [jax.tree.leaves(arrays)[0] for _, arrays, options in calls if "in_turn" in options]
assert len(batches) >= 3 and all(len(rows.sharding.device_set) == 4 for rows in batches)
"""


@slow
def test_a_batch_is_sharded_over_four_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
