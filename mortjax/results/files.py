"""Results on disk: netCDF with one group for each of ArviZ's, a format version, and no pickle."""

import io
import os
import sys
from contextlib import nullcontext
from pathlib import Path

import xarray as xr

from ..errors import DataError
from ..runtime.files import atomic_path
from .groups import Result, build, groups, record

FORMAT_VERSION = 1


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
    root = xr.Dataset(attrs={**record(result), "format_version": FORMAT_VERSION, "groups": " ".join(content)})
    tree = xr.DataTree(
        root, children={name: xr.DataTree(data.drop_encoding()) for name, data in content.items()}
    )
    # HDF5 can crash the interpreter after a failed write, so it writes to memory and Python to the disk.
    buffer = io.BytesIO()
    # With a Dask client open, xarray would ask the cluster for a lock on the buffer, and fail.
    with (
        sys.modules["dask"].config.set(scheduler="threads") if "distributed" in sys.modules else nullcontext()
    ):
        tree.to_netcdf(buffer, engine="h5netcdf")
    with atomic_path(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file that ``save`` wrote, under either major version of ArviZ.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    InferenceData or DataTree
        Wholly in memory, so the file may be replaced or removed.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of a file that mortjax.save wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            attrs = {str(key): value for key, value in tree.attrs.items()}
            content = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DataError(
            f"{path} is truncated, damaged or not netCDF ({error}). Restore it from a copy, or fit again."
        ) from error
    version = attrs.pop("format_version", None)
    if version is None or "mortjax_version" not in attrs:
        raise DataError(f"{path} was not written by mortjax.save. Open it with arviz.from_netcdf or xarray.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this mortjax reads up to {FORMAT_VERSION}. Upgrade mortjax."
        )
    order = [name for name in attrs.pop("groups", "").split() if name in content]
    return build({name: content[name] for name in order} | content, attrs)
