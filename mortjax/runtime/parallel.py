"""Spread independent pieces of work over the cores and the JAX devices of this process."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from .compile import in_double, take, to_host
from .memory import CHUNK_BYTES

Item = TypeVar("Item")
Result = TypeVar("Result")

_inside = contextvars.ContextVar("inside_spread", default=False)
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("abandoned", default=None)


def abandoned() -> bool:
    """Whether the caller that spread this work has failed or been interrupted."""
    event = _abandoned.get()
    return event is not None and event.is_set()


def nested() -> bool:
    """Whether this thread is running one of several pieces of work."""
    return _inside.get()


def workers() -> int:
    """How many pieces run at once from here: one a device, or one a core on a lone CPU device."""
    if nested():
        return 1
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return len(devices)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return ``[function(item) for item in items]``, computed on threads, with the devices taken in turn.

    Compiled code releases the interpreter lock, so threads use every core. The precision carries over.
    A nested call runs in order on its caller's thread and device.
    """
    items = list(items)
    count = min(workers(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    devices, double, stop = jax.local_devices(), in_double(), threading.Event()

    def run(index: int) -> Result:
        _inside.set(True)
        _abandoned.set(stop)
        # With one device the default is left alone, since naming it would compile everything again.
        device = devices[index % len(devices)] if len(devices) > 1 else None
        with jax.enable_x64(double), jax.default_device(device):
            return function(items[index])

    with serial_blas(), ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(contextvars.copy_context().run, run, index) for index in range(len(items))]
        try:
            return [future.result() for future in futures]
        except BaseException:
            stop.set()
            pool.shutdown(cancel_futures=True)
            raise


def in_chunks(function: Callable[[Any], Any], rows: Any, numbers: float = 1.0, most: int = 100) -> Any:
    """Apply a batched, compiled ``function`` to the leading axis of a pytree, in bounded memory.

    A row needs about ``numbers`` values of working space. Chunks have one size, of ``most`` rows or fewer, so
    they share one program. The last is padded.
    """
    count = len(jax.tree.leaves(rows)[0])
    size = 1 if count == 1 else int(np.clip(CHUNK_BYTES // (8 * numbers), 1, most))

    def compute(start: int) -> Any:
        result = to_host(function(take(rows, np.minimum(np.arange(start, start + size), count - 1))))
        return take(result, slice(count - start))

    first = compute(0)
    whole = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), first)

    def store(start: int) -> None:
        parts = compute(start) if start else first
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(parts), strict=True):
            target[start : start + size] = part

    spread(store, range(0, count, size))
    return whole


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
