"""Results on disk: netCDF with one group for each of ArviZ's, a format version, a checksum and no pickle."""

import io
import os
import sys
from contextlib import nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import xarray as xr

from mortjax.errors import DataError
from mortjax.results.groups import Result, build, groups, record
from mortjax.results.integrity import append_checksum, is_damaged, outside_reference
from mortjax.runtime.files import atomic_path
from mortjax.runtime.memory import require_memory

#: ``legacy`` says how the earlier versions differ.
FORMAT_VERSION = 3
_RESTORE = "Restore it from a copy, or fit again."


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a fit or a forecast to a netCDF file, which is replaced only once the new one is whole.

    Parameters
    ----------
    result : InferenceData or DataTree
        From ``fit``, ``bootstrap``, ``forecast`` or ``load``.
    path : str or path
        Missing folders are made.
    """
    content = groups(result)
    attrs = {**record(result), "format_version": FORMAT_VERSION, "groups": " ".join(content)}
    tree = xr.DataTree(
        _seed_as_text(xr.Dataset(attrs=attrs)),
        children={name: xr.DataTree(_seed_as_text(data.drop_encoding())) for name, data in content.items()},
    )
    # HDF5 can crash the interpreter after a failed write, so it writes to memory and Python to the disk.
    buffer = io.BytesIO()
    # With a Dask client open, xarray would ask the cluster for a lock on the buffer, and fail.
    with (
        sys.modules["dask"].config.set(scheduler="threads") if "distributed" in sys.modules else nullcontext()
    ):
        tree.to_netcdf(buffer, engine="h5netcdf")
    append_checksum(buffer)
    with atomic_path(path) as scratch, buffer.getbuffer() as whole:
        scratch.write_bytes(whole)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file that ``save`` wrote, under either major version of ArviZ.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    InferenceData or DataTree
        Wholly in memory, so the file may be replaced or removed.

    Raises
    ------
    DataError
        If the file does not match its checksum, or if any part of it would be read from another file.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of a file that mortjax.save wrote.")
    with path.open("rb") as file:  # once, so that the file that is read is the one that was checked
        attrs, content = _read(file, path)
    version = attrs.pop("format_version", None)
    if not isinstance(version, Integral) or "mortjax_version" not in attrs:
        raise DataError(f"{path} was not written by mortjax.save. Open it with arviz.from_netcdf or xarray.")
    if int(version) > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this mortjax reads up to {FORMAT_VERSION}. Upgrade mortjax."
        )
    order = [name for name in attrs.pop("groups", "").split() if name in content]
    return build({name: content[name] for name in order} | content, attrs)


def _read(file: BinaryIO, path: Path) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    if is_damaged(file):
        raise DataError(
            f"{path} is damaged: it does not match the checksum that it was saved with. {_RESTORE}"
        )
    try:
        with h5py.File(file, "r") as opened:
            if reference := outside_reference(opened):
                raise DataError(
                    f"{path} is refused: {reference}, so reading it could pull in another file on this machine. "
                    "mortjax.save never writes that. Ask for the file as mortjax saved it."
                )
        file.seek(0)
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            require_memory(
                tree.nbytes / 8,
                f"The result in {path}",
                "Open it with xarray, which reads on demand.",
                copied=False,
            )
            content = {
                name: _seed_as_number(node.to_dataset().load()) for name, node in tree.children.items()
            }
            return dict(_seed_as_number(tree.to_dataset()).attrs), content
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a file without a checksum can be damaged in any way
        raise DataError(f"{path} is truncated, damaged or not netCDF ({error}). {_RESTORE}") from error


def _seed_as_text(data: xr.Dataset) -> xr.Dataset:
    """NumPy takes seeds of any size, and makes its own of 128 bits, but netCDF has no integer beyond 64."""
    seed = data.attrs.get("seed", 0)
    return data if isinstance(seed, Integral) and int(seed) < 2**64 else data.assign_attrs(seed=str(seed))


def _seed_as_number(data: xr.Dataset) -> xr.Dataset:
    seed = data.attrs.get("seed")
    return data.assign_attrs(seed=int(seed)) if isinstance(seed, str) and seed.isdecimal() else data
