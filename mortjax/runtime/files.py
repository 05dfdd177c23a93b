"""Atomic writes: a file is either as it was or complete."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mortjax.runtime.cancellation import raise_if_cancelled


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, and move it into place once the block has written it."""
    target = Path(path).expanduser()
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    with _explained(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            _flush([scratch])
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def atomic_folder(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, and move all the files that the block writes there into ``folder``, or none."""
    with _explained(folder), tempfile.TemporaryDirectory(".partial", ".", folder) as name:
        new, old = Path(name, "new"), Path(name, "old")
        new.mkdir()
        old.mkdir()
        yield new
        names = sorted(path.name for path in new.iterdir())
        _flush([new / name for name in names])
        with ExitStack() as undo:
            for name in names:
                target = folder / name
                if target.is_file():
                    target.replace(old / name)
                    undo.callback((old / name).replace, target)
                (new / name).replace(target)
                undo.callback(target.unlink)
            undo.pop_all()


def prune(folder: Path, most: int) -> None:
    """Delete the files in ``folder`` that were least recently used, until the rest take ``most`` bytes or fewer."""
    files = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.is_file()]
    for status, path in sorted(files, key=lambda file: -max(file[0].st_atime, file[0].st_mtime)):
        most -= status.st_size
        if most < 0:
            Path(path).unlink(missing_ok=True)


def _flush(paths: list[Path]) -> None:
    for path in paths:
        with path.open("rb+") as written:
            os.fsync(written.fileno())
    raise_if_cancelled()  # a thread that outlives its caller must not overwrite the next run's files


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = (
            error.__cause__ if isinstance(error.__cause__, OSError) else error
        )  # that of a write within this one
        raise OSError(
            f"Could not write {target}: {cause.strerror or cause}. Any earlier file there is unchanged. "
            "Free some disk space or choose another folder."
        ) from cause
