"""Run pieces of work as one batch: their calls to the device are collected and made as one ``vmap``.

Each piece is ordinary host code on a thread of its own, so an engine is written once, for one population or chain.
When every piece is waiting for the device, the calls that differ only in their arrays are stacked and sharded.
"""

import contextvars
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from mortjax.runtime.cancellation import (
    Cancelled,
    Terminated,
    deferring_interrupts,
    raise_if_cancelled,
    run_until,
)
from mortjax.runtime.compile import collector, compiled, in_double, precision, stack, take, to_host

#: The others wait this long for a piece that neither calls the device nor ends. It may need a lock that they hold.
_PATIENCE_SECONDS = 10.0
_POLL_SECONDS = 0.1


def _together(arrays: tuple, *, function: Callable[..., Any], options: tuple, in_turn: bool = False) -> Any:
    def one(own: tuple) -> Any:
        return function(*own, **dict(options))

    if in_turn:
        return jax.lax.map(one, arrays)
    run = jax.vmap(one)
    if jax.local_device_count() > 1:  # each device runs its own loops, and waits for no other
        mesh, rows = jax.sharding.Mesh(jax.local_devices(), "batch"), jax.P("batch")
        run = jax.shard_map(run, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return run(arrays)


#: One call of ``function`` for all rows of ``arrays``: ``in_turn``, or side by side over the devices.
for_rows = compiled(_together, guarded=True)


class _Call(NamedTuple):
    key: Hashable  # equal for calls that can be stacked
    function: Callable[..., Any]
    arrays: tuple
    options: tuple
    double: bool
    result: Future


class Batch:
    """The pieces that share calls, those of nested maps too."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._busy = 1  # threads that are at work on the host
        self._waiting: list[_Call] = []
        self._closed = False
        self._ranks: dict[Hashable, int] = {}  # in the order first seen
        self._rows: dict[Hashable, int] = {}  # of the program that is compiled
        self._too_many: dict[Hashable, int] = {}  # rows that did not fit in memory

    def __call__(self, key: Hashable, function: Callable[..., Any], arrays: tuple, options: tuple) -> Any:
        """A piece's call to a compiled function. It returns NumPy arrays once the batch has run."""
        call = _Call(key, function, arrays, options, in_double(), Future())
        with self._changed:
            if self._closed:
                raise Cancelled
            self._ranks.setdefault(key, len(self._ranks))
            self._waiting.append(call)
            self._add_busy(-1)
        return call.result.result()

    def _add_busy(self, count: int) -> None:
        with self._changed:
            self._busy += count
            self._changed.notify()

    def fork(self, pieces: Sequence[Callable[[], Any]]) -> list[Any]:
        """From one piece, run these in its place. If one fails, the others are cancelled."""
        failed, left = threading.Event(), len(pieces)

        def run(piece: Callable[[], Any]) -> Any:
            nonlocal left
            try:
                return run_until(failed, piece)
            except BaseException as error:
                if not isinstance(error, Terminated):  # after SIGTERM, each stops once it has saved its chunk
                    failed.set()
                raise
            finally:
                with self._changed:
                    left -= 1
                    self._add_busy(-1 if left else 0)  # the last one hands back to the caller

        self._add_busy(len(pieces) - 1)
        futures = [_start(run, piece) for piece in pieces]
        if errors := [error for future in futures if (error := future.exception())]:
            raise min(errors, key=lambda error: isinstance(error, Cancelled))
        return [future.result() for future in futures]

    def serve(self, work: Callable[[], Any]) -> Any:
        """Run ``work`` as the first piece, and make every piece's calls on this thread until it ends."""

        def first() -> Any:
            collector.set(self)
            return run_until(cancelled, work)

        cancelled, calls = threading.Event(), []
        with deferring_interrupts():
            whole = _start(first)
            whole.add_done_callback(lambda _: self._add_busy(-1))
            try:
                while calls := self._next_calls(whole):
                    self._make(calls)
            finally:
                cancelled.set()
                with self._changed:
                    self._closed = True
                for call in (*calls, *self._waiting):
                    if not call.result.done():
                        call.result.set_exception(Cancelled())
        return whole.result()

    def _next_calls(self, whole: Future) -> list[_Call]:
        """Those to the function that was called first, so that pieces that lag catch up with the others."""
        waited = 0.0
        with self._changed:
            while not self._waiting or (self._busy and waited < _PATIENCE_SECONDS):
                raise_if_cancelled()
                if whole.done():
                    return []
                waited = 0.0 if self._changed.wait(_POLL_SECONDS) else waited + _POLL_SECONDS
            key = min((call.key for call in self._waiting), key=self._ranks.__getitem__)
            calls = [call for call in self._waiting if call.key == key]
            self._waiting = [call for call in self._waiting if call.key != key]
            self._busy += len(calls)
        return calls

    def _make(self, calls: list[_Call]) -> None:
        """Make calls of one kind, in slices that fit in memory. A short slice is padded, to reuse the program."""
        key, function, _, options, double, _ = calls[0]
        devices = jax.local_device_count()
        while calls:
            if key not in self._too_many:
                self._rows[key] = max(self._rows.get(key, 0), len(calls))
            rows = devices * -(-self._rows[key] // devices)
            now = calls[:rows]
            arrays = stack([now[i].arrays for i in np.arange(rows) % len(now)])
            try:
                with precision("float64" if double else "float32"):
                    results = to_host(for_rows(arrays, function=function, options=options))
            except Exception as error:
                if rows > devices and (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
                    self._too_many[key], self._rows[key] = rows, rows // 2
                    continue
                for call in now:
                    call.result.set_exception(error)
            else:
                for row, call in enumerate(now):
                    call.result.set_result(take(results, (row, ...)))
            calls = calls[rows:]


def _start(function: Callable[..., Any], *arguments: Any) -> Future:
    """Call ``function`` on a new thread, in this one's context and precision."""
    future: Future = Future()
    double = in_double()

    def run() -> None:
        try:
            with jax.enable_x64(double):
                future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(run,)).start()
    return future
