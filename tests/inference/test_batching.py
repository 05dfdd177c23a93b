"""``batching="vmap"`` runs the kernels of ``"threads"``, in few calls to the device."""

import os
import subprocess
import sys
import threading

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj
from mortjax.runtime import compile as runtime
from mortjax.runtime.compile import compiled, recorded_calls
from mortjax.runtime.parallel import batched_by, parallel_map
from tests.toys import Walk

pytestmark = pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
SHORT = {"chains": 2, "draws": 25, "warmup": 0}
slow = pytest.mark.slow


def populations(count):
    return mj.example_data(ages=(70, 72), years=(2000, 2019), populations=count)


@compiled
def _powers(x):
    return x * jnp.arange(1000)


def test_nested_pieces_share_one_call():
    with batched_by("vmap"), recorded_calls() as calls:
        found = parallel_map(lambda i: parallel_map(lambda j: _powers(10.0 * i + j)[1], range(3)), range(4))
    np.testing.assert_array_equal(found, 10 * np.arange(4)[:, None] + np.arange(3))
    assert len(calls) == 1


def test_a_batch_is_sliced_until_it_fits_in_memory(monkeypatch):
    def scarce(numbers, *_, **__):
        if numbers > 2000:
            raise MemoryError

    monkeypatch.setattr(runtime, "require_memory", scarce)
    with batched_by("vmap"), recorded_calls() as calls:
        found = parallel_map(lambda i: _powers(float(i))[2], range(9))
    np.testing.assert_array_equal(found, 2 * np.arange(9))
    assert [len(arrays[0][0]) for _, arrays, _ in calls] == [2] * 5


def test_a_piece_that_raises_stops_the_batch_and_leaves_no_thread():
    def piece(index):
        while index != 2:
            _powers(1.0)
        raise KeyError("the third")

    before = set(threading.enumerate())
    with batched_by("vmap"), pytest.raises(KeyError, match="the third"):
        parallel_map(piece, range(12))
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        (mj.models.LeeCarter(), "two_stage", {}),
        (Walk(counts=True), "mle", {}),
        pytest.param(mj.models.IntegratedLeeCarter(), "moments", {}, marks=slow),
        pytest.param(mj.models.SmoothTrend(), "mle", {}, marks=slow),
        pytest.param(
            Walk(counts=True), "mle", {"likelihood": "particle", "steps": 10, "particles": 8}, marks=slow
        ),
        pytest.param(Walk(counts=True), "saem", {"iterations": 2, "particles": 8}, marks=slow),
        pytest.param(Walk(counts=True), "nuts", SHORT, marks=slow),
        pytest.param(Walk(counts=True), "pmmh", SHORT | {"particles": 8}, marks=slow),
        pytest.param(mj.models.StateSpaceLeeCarter(), "gibbs", SHORT, marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_both_ways_give_the_same_rates(model, method, options):
    # Chains have the same random numbers either way, so short ones agree draw by draw.
    threads, vmap = (
        mj.fit(model, populations(3), method, batching=way, **options) for way in ("threads", "vmap")
    )
    np.testing.assert_allclose(mj.fitted_rates(vmap), mj.fitted_rates(threads), rtol=1e-5)


@pytest.mark.parametrize("method", ["two_stage", pytest.param("mle", marks=slow)])
def test_48_populations_take_at_most_twice_the_calls_of_one(method):
    def calls(data):
        with recorded_calls() as made:
            mj.fit(mj.models.LeeCarter(), data, method, batching="vmap")
        return len(made)

    data = populations(48)
    one = calls(data.isel(population=0))
    assert one <= 30
    assert calls(data) <= 2 * one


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
data, counts = mj.example_data(ages=(70, 72), years=(2000, 2019), populations=48), []
for part in (data.isel(population=[5]), data):
    with recorded_calls() as calls:
        fit = mj.fit(Walk(counts=True), part, "mle", batching="vmap")
    counts.append(len(calls))
    rates = mj.fitted_rates(fit).sel(population=data["population"][5])
    first = rates if len(counts) == 1 else first
assert counts[1] <= 2 * counts[0] <= 60, counts
np.testing.assert_allclose(rates, first, rtol=1e-5)
function, arrays, options = calls[0]
assert len(jax.tree.leaves(jax.jit(lambda: function(*arrays, **options))())[0].sharding.device_set) == 4
"""


@slow
def test_a_batch_is_sharded_over_four_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
