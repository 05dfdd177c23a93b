"""Whether a result's file is as it was saved, and whether it keeps to itself.

The checksum covers every byte of the netCDF file, and follows its end, where HDF5 does not look. So damage is found
before HDF5 parses anything. A program that changes the file and saves it again drops the checksum, where it would
have carried an attribute along, stale.
"""

import hashlib
import io
from typing import BinaryIO

import h5py

_MARK = b"mortjax sha256 "
_TRAILER_BYTES = len(_MARK) + 64
_BLOCK_BYTES = 2**20


def append_checksum(file: BinaryIO) -> None:
    """Add the checksum to the end of a finished netCDF file."""
    trailer = _trailer(file, file.seek(0, io.SEEK_END))
    file.write(trailer)


def is_damaged(file: BinaryIO) -> bool:
    """Whether the file has a checksum that it does not match."""
    length = file.seek(0, io.SEEK_END) - _TRAILER_BYTES
    if length <= 0:
        return False
    file.seek(length)
    trailer = file.read()
    # Damage may have reached the mark too, but then there are still that many bytes after HDF5's end.
    has_checksum = trailer.startswith(_MARK) or _stated_length(file) == length
    return has_checksum and trailer != _trailer(file, length)


def _trailer(file: BinaryIO, length: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, length, _BLOCK_BYTES):
        digest.update(file.read(min(_BLOCK_BYTES, length - start)))
    return _MARK + digest.hexdigest().encode()


def _stated_length(file: BinaryIO) -> int:
    """The end-of-file address in HDF5's superblock, whose ninth byte is the version of its layout."""
    file.seek(0)
    head = file.read(48)
    start = 40 if head[8] == 0 else 28
    return int.from_bytes(head[start : start + 8], "little")


def outside_reference(file: h5py.File) -> str:
    """Name the first part of a file that would be read from another file, without following it; or nothing."""

    def judge(name: bytes, link: h5py.h5l.LinkInfo) -> str | None:
        shown = repr(name.decode(errors="replace"))
        if link.type not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
            return f"{shown} is an external link"
        if link.type == h5py.h5l.TYPE_HARD and isinstance(
            item := h5py.h5o.open(file.id, name), h5py.h5d.DatasetID
        ):
            storage = item.get_create_plist()
            if storage.get_external_count():
                return f"{shown} is kept in external storage"
            if storage.get_layout() == h5py.h5d.VIRTUAL:
                return f"{shown} is a virtual dataset"
        return None

    return file.id.links.visit(judge, info=True) or ""
