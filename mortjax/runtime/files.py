"""Atomic writes: a file is either as it was or complete."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .cancellation import raise_if_cancelled


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, and move it into place once the block has written it."""
    target = Path(path).expanduser()
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            raise_if_cancelled()  # a thread that outlives its caller must not overwrite the next run's files
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            f"Could not write {target}: {error.strerror or error}. Any earlier file there is unchanged. "
            "Free some disk space or choose another folder."
        ) from error
