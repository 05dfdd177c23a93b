import gc
import os
import sys
import threading
from collections import OrderedDict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.interpreters.partial_eval import trace_to_jaxpr

from mortjax.runtime import disk_cache, programs
from mortjax.runtime.compile import compile_ahead, compiled_lightly
from mortjax.runtime.parallel import parallel_map

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps"),
    pytest.mark.newest,
]


def maps():
    gc.collect()
    return Path("/proc/self/maps").read_bytes().count(b"\n")


@pytest.fixture
def compilations(monkeypatch):
    """Count compilations, and keep the other tests' programs out of reach."""
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    monkeypatch.setattr(disk_cache, "cache_folder", lambda: None)
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@compiled_lightly
def wave(x):
    return jnp.sin(x) + 1


@pytest.mark.slow  # it empties JAX's cache of traces, which would slow the quick tests after it
def test_maps_and_traces_level_off_while_a_shape_in_steady_use_is_compiled_once(compilations, monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 20)
    users_own, steady, seen = jax.jit(lambda x: x + 2), np.zeros(1, "f"), {}
    wave(steady), users_own(steady)
    compilations.clear()
    for size in range(2, 122):
        np.testing.assert_array_equal(wave(np.zeros(size, "f")), np.ones(size))
        assert wave(steady).item() == 1 and users_own(steady).item() == 2
        if size in (2, 20, 61, 121):
            seen[size] = maps()
    assert len(compilations) == 120
    assert seen[121] - seen[61] < seen[20] - seen[2]  # sixty more shapes cost less than the first eighteen
    assert trace_to_jaxpr.cache_info().currsize < 120


def test_programs_are_freed_when_maps_run_short_and_come_back_when_needed(compilations, monkeypatch):
    monkeypatch.setattr(programs, "_FEWEST_PROGRAMS", 7)
    live = jax.devices()[0].client.live_executables
    for size in range(1, 9):
        wave(np.zeros(size, "f"))
    gc.collect()
    held = len(live())
    monkeypatch.setattr(programs, "SHARE_OF_MAPS", 0.0)
    compilations.clear()
    for size in (9, 8, 1):
        np.testing.assert_array_equal(wave(np.zeros(size, "f")), np.ones(size))
    assert len(compilations) == 2 and len(live()) <= held


def test_two_threads_compile_a_shape_once(compilations, two_threads):
    wave(np.zeros(1, "f"))
    compilations.clear()
    parallel_map(wave, [np.zeros(2, "f")] * 4)
    assert len(compilations) == 1


@pytest.mark.lowest
def test_the_cache_on_disk_is_used_mended_bounded_and_not_needed(compilations, monkeypatch, tmp_path):
    def compiles(factor=2):
        compilations.clear()
        assert compiled_lightly(lambda x: factor * x)(np.float32(2)) == 2 * factor
        return bool(compilations)

    folder = tmp_path / "cache"
    monkeypatch.setattr(disk_cache, "cache_folder", lambda: folder)
    assert compiles() and not compiles()
    (entry,) = folder.iterdir()
    for damage in (lambda whole: whole[: len(whole) // 2], lambda whole: b"", lambda whole: whole[::-1]):
        entry.write_bytes(damage(entry.read_bytes()))
        assert compiles() and not compiles()

    monkeypatch.setattr(disk_cache, "MOST_BYTES", 1.5 * entry.stat().st_size)
    os.utime(entry, (0, 0))
    assert compiles(3) and not compiles(3)  # an edited function of the same name
    assert not entry.exists()

    folder.chmod(0o777)  # others could have planted code there
    assert compiles(3)
    folder = next(folder.iterdir()) / "under a file"
    assert compiles() and compiles()


def test_programs_compiled_ahead_are_not_run_then_nor_compiled_again(compilations):
    inputs, results = [np.zeros(size, "f") for size in (2, 3)], []
    wave(np.zeros(1, "f"))  # the first program of a process also tries out the compiler's flags
    compilations.clear()
    threads = set(threading.enumerate())
    compile_ahead(*(lambda x=x: results.append(wave(x)) for x in inputs))
    for thread in set(threading.enumerate()) - threads:
        thread.join()
    assert len(compilations) == 2 and not results
    assert [wave(x).tolist() for x in inputs] == [[1, 1], [1, 1, 1]]
    assert len(compilations) == 2


def test_an_error_in_compiling_ahead_is_met_by_the_first_call(compilations, monkeypatch):
    def refuse(*_):
        raise MemoryError("no room")

    with monkeypatch.context() as patch:
        patch.setattr("mortjax.runtime.compile.load_or_compile", refuse)
        compile_ahead(lambda: wave(np.zeros(2, "f")))
        with pytest.raises(MemoryError, match="no room"):
            wave(np.zeros(2, "f"))
    assert wave(np.zeros(2, "f")).tolist() == [1, 1]


@pytest.mark.parametrize("enabled", [True, False])
def test_a_trace_leaves_the_garbage_collector_as_it_was_even_if_it_fails(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            compiled_lightly(lambda x: 1 / 0)(np.float32(1))
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
