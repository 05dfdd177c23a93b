"""Stopping work early. Work that is told to stop raises, so that half of it can never pass for a result."""

import contextvars
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")


class Cancelled(BaseException):
    """Nobody waits for this thread's work any more. It is no ``Exception``, so nothing records it as a failure."""


class Terminated(SystemExit):
    """SIGTERM has come, and this work has saved its checkpoint."""

    def __init__(self, status: int = 128 + signal.SIGTERM) -> None:
        super().__init__(status)


@dataclass
class _Signals:
    """What has reached the main thread."""

    interrupted: bool = False
    deferring: bool = False
    terminated: bool = False


_signals = _Signals()
_events: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("cancel", default=())


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def raise_if_cancelled() -> None:
    """Stop here if Ctrl-C was pressed, or if the caller that shared out this work has gone."""
    if _signals.interrupted and _on_main_thread():
        raise KeyboardInterrupt
    for event in _events.get():
        if event.is_set():
            raise Cancelled


def run_until(cancelled: threading.Event, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call ``function``, which raises ``Cancelled`` at its next step once the event is set."""
    token = _events.set((*_events.get(), cancelled))
    try:
        raise_if_cancelled()
        return function(*arguments)
    finally:
        _events.reset(token)


def _on_sigint(*_: Any) -> None:
    again, _signals.interrupted = _signals.interrupted, True
    if again or not _signals.deferring:
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """See that Ctrl-C ends the block with ``KeyboardInterrupt``.

    Python drops one that lands in a callback of the garbage collector, which JAX has, and libraries turn others
    into errors of their own. A program that handles SIGINT itself is left alone.
    """
    if not _on_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    try:
        signal.signal(signal.SIGINT, _on_sigint)
        yield
    except Exception:
        raise_if_cancelled()
        raise
    else:
        raise_if_cancelled()
    finally:
        _signals.interrupted = False
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Keep a first Ctrl-C until the block ends. An import or a trace that is cut short can spoil later ones."""
    if not _on_main_thread():
        yield
        return
    with interruptible():
        before, _signals.deferring = _signals.deferring, True
        try:
            yield
        finally:
            _signals.deferring = before
        raise_if_cancelled()


def terminated() -> bool:
    """Whether SIGTERM has come within ``deferring_sigterm``."""
    return _signals.terminated


@contextmanager
def deferring_sigterm() -> Iterator[None]:
    """Let SIGTERM end the process only once the current chunk is saved. Python allows that on the main thread."""
    if not _on_main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: setattr(_signals, "terminated", True))
    try:
        yield
        if terminated():
            raise Terminated
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
        _signals.terminated = False
