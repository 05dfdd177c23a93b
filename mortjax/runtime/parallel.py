"""Spread independent pieces of work over the cores and the JAX devices of this process."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from .compile import in_double

Item = TypeVar("Item")
Result = TypeVar("Result")

_inside = contextvars.ContextVar("inside_spread", default=False)
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("abandoned", default=None)


def abandoned() -> bool:
    """Whether the caller that spread this work has failed or been interrupted."""
    event = _abandoned.get()
    return event is not None and event.is_set()


def workers() -> int:
    """How many pieces run at once from here: one a device, or one a core on a lone CPU device."""
    if _inside.get():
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

    with ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(contextvars.copy_context().run, run, index) for index in range(len(items))]
        try:
            return [future.result() for future in futures]
        except BaseException:
            stop.set()
            pool.shutdown(cancel_futures=True)
            raise
