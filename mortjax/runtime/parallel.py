"""Spread independent pieces of work over the cores and the JAX devices of this process."""

import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from mortjax.runtime.cancellation import (
    Cancelled,
    Terminated,
    deferring_interrupts,
    raise_if_cancelled,
    run_until,
)
from mortjax.runtime.cgroups import cpu_quota
from mortjax.runtime.compile import in_double, wait_for_tracing

Item = TypeVar("Item")
Result = TypeVar("Result")

#: How long a caller that is interrupted waits for its threads. One in a long compiled call stops after that call.
_GRACE_SECONDS = 1.0

_threads = contextvars.ContextVar("threads", default=1)
_batching = contextvars.ContextVar("batching", default="auto")

BATCHINGS = ("auto", "vmap", "threads")


@contextmanager
def batched_by(way: str) -> Iterator[None]:
    """Choose how work is shared out inside the block. ``"auto"`` keeps a choice that was made around it."""
    token = _batching.set(_batching.get() if way == "auto" else way)
    try:
        yield
    finally:
        _batching.reset(token)


def vectorised() -> bool:
    """Whether pieces of work run as one batch, which suits any device but a CPU."""
    way = _batching.get()
    return jax.default_backend() != "cpu" if way == "auto" else way == "vmap"


def running() -> int:
    """How many pieces of work are running at once, this thread's among them. A batch counts as one."""
    return 1 if vectorised() else _threads.get()


def nested() -> bool:
    """Whether this thread is running one of several pieces of work."""
    return _threads.get() > 1


def workers() -> int:
    """How many pieces run at once from here: one a device, or one a core on a lone CPU device."""
    if nested() or vectorised():
        return 1
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _quota()))


_quota = functools.cache(cpu_quota)


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return ``[function(item) for item in items]``, computed on one thread for each core or device.

    Compiled code releases the interpreter lock, so threads use every core. A nested call, or one under ``"vmap"``,
    runs in order on its caller's thread and device. The precision carries over. If a piece fails or the caller is
    interrupted, the other pieces are cancelled.
    """
    items = list(items)
    count = min(workers(), len(items))
    if count <= 1:
        results = []
        for item in items:
            raise_if_cancelled()
            results.append(function(item))
        return results
    devices, double, cancelled = jax.local_devices(), in_double(), threading.Event()
    failed: list[int] = []

    def run(index: int) -> Result:
        if failed and index > failed[0]:
            raise Cancelled
        _threads.set(count)
        # With one device the default is left alone, since naming it would compile everything again.
        device = devices[index % len(devices)] if len(devices) > 1 else None
        try:
            with jax.enable_x64(double), jax.default_device(device):
                return run_until(cancelled, function, items[index])
        except BaseException:
            failed.append(index)
            raise

    pool = ThreadPoolExecutor(count)
    futures: list[Future[Result]] = []
    with (
        serial_blas(),
        deferring_interrupts(),
    ):  # Ctrl-C is raised between waits, never inside the pool's locks
        try:
            for index in range(len(items)):
                futures.append(pool.submit(contextvars.copy_context().run, run, index))
            return [_result(future) for future in futures]
        except Terminated:  # each piece that is running stops by itself, once it has saved its chunk
            pool.shutdown(cancel_futures=True)
            raise
        except BaseException:
            cancelled.set()
            wait([future for future in futures if not future.cancel()], _GRACE_SECONDS)
            wait_for_tracing()
            raise
        finally:
            cancelled.set()
            pool.shutdown(wait=False)


def _result(future: Future[Result]) -> Result:
    """Wait in short spells, and look for Ctrl-C between them."""
    while True:
        raise_if_cancelled()
        try:
            future.exception(timeout=0.1)
        except TimeoutError:
            continue
        return future.result()


_blas_lock = threading.Lock()
_blas_users: list[Any] = []
_blas = functools.cache(ThreadpoolController)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread a call: on small matrices its own threads only fight ours for the cores."""
    with _blas_lock:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_users.pop()
            if not _blas_users:
                limit.restore_original_limits()
