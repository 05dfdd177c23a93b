"""The record of what was recognised and converted while reading, which `describe` shows."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import PurePath

import xarray as xr

from mortjax.errors import DataWarning
from mortjax.readers.options import warn

_NOTES: ContextVar[dict[str, list[str]]] = ContextVar("notes")


@contextmanager
def collected() -> Iterator[dict[str, list[str]]]:
    """Gather the notes made inside the block, by file."""
    notes: dict[str, list[str]] = {}
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def attached(data: xr.Dataset, notes: dict[str, list[str]]) -> xr.Dataset:
    """The data with the notes as an attribute, one to a line and each once."""
    lines = [f"{source}: {message}" for source in notes for message in dict.fromkeys(notes[source])]
    return data.assign_attrs(notes="\n".join(lines)) if lines else data


def note(source: str, message: str, first: bool = False) -> None:
    """Record something about a file. Its folder is left out, since the notes are saved with a fit."""
    messages = _NOTES.get({}).setdefault(PurePath(source).name, [])
    messages.insert(0 if first else len(messages), message)


def caution(source: str, message: str, category: type[Warning] = DataWarning) -> None:
    """Record something that the user must know before using the data, and warn of it."""
    note(source, message)
    warn(f"{source}: {message}", category)
