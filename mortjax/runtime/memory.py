"""Refuse a request that cannot fit in memory before any work is done on it."""

from collections.abc import Iterator

import psutil

from mortjax.runtime import cgroups

CHUNK_BYTES = 2**25


def _limits(on_device: bool) -> Iterator[tuple[float, str]]:
    """The bytes left under each limit on this process, and where that limit is."""
    process = psutil.Process()
    held = process.memory_info()
    yield psutil.virtual_memory().total - held.rss, "on this machine"
    yield cgroups.memory_left(held.rss), "under the memory limit of this job or container"
    if psutil.LINUX:
        for resource, used, flag in (
            (psutil.RLIMIT_AS, held.vms, "-v"),
            (psutil.RLIMIT_DATA, held.data, "-d"),
        ):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - used, f"under ulimit {flag}"
    if on_device:
        import jax  # reading and saving files should not have to wait for it

        for device in jax.local_devices():
            if "bytes_limit" in (stats := device.memory_stats() or {}):
                yield stats["bytes_limit"] - stats.get("bytes_in_use", 0), f"on the device {device}"


def require_memory(
    numbers: float, what: str, cure: str, *, on_device: bool = False, copied: bool = True
) -> None:
    """Raise ``MemoryError`` if ``numbers`` float64 values, and a working copy if they are ``copied``, cannot be held.

    With ``on_device`` they are inside one compiled call, so they must also fit in an accelerator's own memory.
    """
    size = 8.0 * numbers
    if size <= CHUNK_BYTES:
        return
    left, where = min(_limits(on_device))
    if (1 + copied) * size > left:
        again = " and as much again to work on," if copied else ""
        raise MemoryError(
            f"{what} would take {_gigabytes(size)},{again} "
            f"but only {_gigabytes(max(left, 0))} of memory are left {where}. {cure}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB"
