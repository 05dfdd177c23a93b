"""Finding the files to read in a path: a file, a folder or a zip download."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from mortjax.errors import DataError
from mortjax.readers import options as limits
from mortjax.readers.options import Options, listing

GRIDS = ("1x1", "lexis", "5x1", "1x5", "5x5", "1x10", "5x10")
_HMD_NAME = re.compile(
    r"(?:(?P<prefix>.*?)[._ -])??(?P<kind>deaths|exposures?|mx|population|[fmb]ltper)"
    r"(?:5|_(?P<grid>\d+x\d+|lexis))?\.(?:txt|csv|xlsx)(?:\.gz)?",
    re.IGNORECASE,
)
_NOT_A_PLACE = re.compile(
    r"stats|deaths?|exposures?|death_rates|population|mx|lt_\w+|\w+_(\d+x\d+|lexis)", re.I
)
# The best way to deaths and exposure first.
_COMBINATIONS = ("deaths exposure", "mx exposure", "deaths population", "mx population", "mx", "ltper")
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DOCUMENTATION = re.compile(r"meta_?data|readme|licen[cs]e|\.(pdf|html?|md)$", re.IGNORECASE)
_DEPTH = 3


class Source(NamedTuple):
    """A file, not yet read."""

    name: str
    open: Callable[[], IO[bytes]]
    place: str | None = None  # the population that its folder or its name stands for

    def read(self) -> bytes:
        """The content, decompressed, and within the limit on size."""
        try:
            with self.open() as stream:
                content = _within_limit(self.name, stream)
            for magic, decompress in _DECOMPRESSORS.items():
                if content.startswith(magic):
                    with decompress(io.BytesIO(content)) as stream:
                        content = _within_limit(self.name, stream)
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
            raise DataError(f"Cannot read {self.name}: {error}. Is it complete, and not encrypted?") from None
        return content


def find_sources(location: str | os.PathLike[str], options: Options) -> list[Source]:
    """The file itself, or those files of a folder or zip that best give deaths and exposure."""
    path = Path(location).expanduser()
    if not path.exists():
        raise DataError(f"There is no file or folder {str(path)!r}.")
    if path.is_dir():
        members = {name: partial(_open_file, path / name) for name in _walk(path)}
        return _choose(path, Path(os.path.abspath(path)).name, members, options)
    if path.suffix.lower() == ".zip":
        return _choose(path, path.stem, _zip_members(path), options)
    match = _HMD_NAME.fullmatch(path.name)
    coded = match and path.name[match.start("kind") - 1] == "."
    return [Source(str(path), partial(_open_file, path), match["prefix"] if match and coded else None)]


def check_unpacked(archive: zipfile.ZipFile, name: str, limit: int) -> None:
    """Refuse an archive by its declared size, which zipfile never reads past."""
    if (size := sum(member.file_size for member in archive.infolist())) > limit:
        raise DataError(
            f"{name} unpacks to {size / 2**20:,.0f} MiB, over the limit of {limit / 2**20:,.0f} MiB. "
            "Save the tables that you need as files of their own, and read those."
        )


def _within_limit(name: str, stream: IO[bytes]) -> bytes:
    """Read in pieces, since asking for the limit at once would reserve that much memory."""
    content = io.BytesIO()
    while content.write(stream.read(2**19)):
        _check_size(name, content.tell())
    return content.getvalue()


def _check_size(name: str, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise DataError(
            f"{name} is over the limit of {limits.MAX_FILE_BYTES / 2**20:,.0f} MiB for one file. "
            "Split it by population, or load it with pandas and pass the DataFrame."
        )


def _open_file(path: Path) -> IO[bytes]:
    _check_size(str(path), path.stat().st_size)
    return path.open("rb")


def _walk(folder: Path, prefix: str = "") -> Iterator[str]:
    for entry in sorted(folder.iterdir()):
        if not entry.is_dir():
            yield prefix + entry.name
        elif prefix.count("/") < _DEPTH and not entry.name.startswith("."):
            yield from _walk(entry, f"{prefix}{entry.name}/")


def _zip_members(path: Path) -> dict[str, Any]:
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, OSError) as error:
        raise DataError(f"Cannot open {path}: {error}. Download it again.") from None
    check_unpacked(archive, str(path), limits.MAX_UNPACKED_BYTES)

    def open_member(member: zipfile.ZipInfo) -> IO[bytes]:
        _check_size(f"{path}/{member.filename}", member.file_size)
        return archive.open(member)

    files = [member for member in archive.infolist() if not member.is_dir()]
    return {member.filename.replace("\\", "/"): partial(open_member, member) for member in files}


def _choose(root: Path, root_name: str, members: dict[str, Any], options: Options) -> list[Source]:
    names = [name for name in sorted(members) if not re.search(r"(^|/)(\.|__MACOSX|InputDB)", name)]
    found: dict[str, list[tuple[str, str | None, Source]]] = defaultdict(list)
    for name in names:
        member = PurePosixPath(name)
        if match := _HMD_NAME.fullmatch(member.name):
            folders = [part for part in member.parent.parts if not _NOT_A_PLACE.fullmatch(part)]
            place = match["prefix"] or (folders[-1] if folders else root_name)
            kind = re.sub(r"^[fmb](?=ltper)|(?<=exposure)s", "", match["kind"].lower())
            grid = "5x1" if "population5" in member.name.lower() else match["grid"] and match["grid"].lower()
            found[place].append((kind, grid, Source(f"{root}/{name}", members[name], place)))
    tables = [name for name in names if not _DOCUMENTATION.search(name)] or names
    if len(tables) == 1 and (not found or (root.suffix.lower() == ".zip" and not tables[0].endswith(".txt"))):
        return [Source(f"{root}/{tables[0]}", members[tables[0]])]
    if not found:
        raise DataError(
            f"{root} has no period files such as Deaths_1x1.txt and Exposures_1x1.txt; it holds "
            f"{listing(names) or 'nothing'}. Name the files to read, if they are called otherwise."
        )
    wanted = [place for place in found if place in (options.places or ())] or list(found)
    return [source for place in wanted for source in _best(found[place], options.grid)]


def _best(files: list[tuple[str, str | None, Source]], grid: str | None) -> list[Source]:
    grids = GRIDS if grid is None else (grid,)
    for combination in _COMBINATIONS:
        for option in grids:
            chosen = [
                file for file in files if file[0] in combination.split() and (file[1] or "1x1") == option
            ]
            if {kind for kind, _, _ in chosen} == set(combination.split()):
                return [source for _, _, source in chosen]
    names = listing(Path(source.name).name for _, _, source in files)
    raise DataError(
        f"{files[0][2].place} has only {names}. It needs both deaths and exposures on the same grid, "
        f"such as Deaths_{grids[0]}.txt and Exposures_{grids[0]}.txt."
    )
