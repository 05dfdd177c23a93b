"""Tables and figures on disk. Names from users' data stay text in both."""

import errno
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from mortjax.data.selection import split_populations
from mortjax.data.writing import file_names
from mortjax.plots import canvas
from mortjax.runtime.files import atomic_path

_DPI = 130


def prepare(folder: str | Path) -> Path:
    """Make the folder for results, and find out now whether it can be written."""
    path = Path(folder).expanduser()
    check_writable(path)
    path.mkdir(parents=True, exist_ok=True)
    return path


def check_writable(folder: Path) -> None:
    """Refuse a folder that could not be made or written, and leave nothing behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        if not nearest.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, f"{nearest} is a file, not a folder")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(f"Cannot write results to {folder}: {error.strerror}. Choose another folder.") from None


def wrote(names: list[str], folder: Path, figures: tuple[str, ...]) -> str:
    """What was written, and which files that start like the ``figures`` are older. Those may be the user's own."""
    left = sorted({path.name for start in figures for path in folder.glob(f"{start}*.png")} - set(names))
    older = f"\nNot from this run, and left as they were: {', '.join(left)}" * bool(left)
    return f"Wrote {', '.join(names)} to {folder}{older}"


def suffixes(names: Iterable[str]) -> dict[str, str]:
    """What tells each name's files from the others': nothing, if it is alone."""
    safe = file_names(names)
    return {name: f"_{stem}" if len(safe) > 1 else "" for name, stem in safe.items()}


@contextmanager
def drawing(path: Path, written: list[str]) -> Iterator[Any]:
    """Yield a figure that needs no display, then save it and add its name to ``written``."""
    figure = Figure(figsize=canvas.SIZE, layout="constrained")
    yield figure
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=_DPI, format=path.suffix[1:] or "png")
    written.append(path.name)


def write_heat_maps(data: xr.Dataset, path: Path) -> list[str]:
    """A Lexis heat map for each population."""
    from mortjax.plots.heat_maps import lexis

    written: list[str] = []
    for name, suffix in suffixes(split_populations(data)).items():
        with drawing(path.with_stem(path.stem + suffix), written) as figure:
            lexis(data, population=name, ax=figure.subplots())
    return written
