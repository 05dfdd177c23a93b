"""The record of what was recognised and converted while reading, which `describe` shows."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import PurePath

from mortjax.data.reading.options import warn

_NOTES: ContextVar[dict[str, None]] = ContextVar("notes")


@contextmanager
def collected() -> Iterator[dict[str, None]]:
    """Gather the notes made inside the block, in order and each once."""
    notes: dict[str, None] = {}
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def note(source: str, message: str) -> None:
    """Record something about a file. Its folder is left out, since the notes are saved with a fit."""
    _NOTES.get({})[f"{PurePath(source).name}: {message}"] = None


def caution(source: str, message: str) -> None:
    """Record something that the user must know before using the data, and warn of it."""
    note(source, message)
    warn(f"{source}: {message}")
