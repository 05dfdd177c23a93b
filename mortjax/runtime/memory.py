"""Refuse a request that cannot fit in memory before any work is done on it."""

from pathlib import Path

import psutil

CHUNK_BYTES = 2**25


def memory_limit() -> int:
    """Bytes that this process may use: the machine's memory, or its container's limit if that is lower."""
    limit = psutil.virtual_memory().total
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(numbers: float, what: str, cure: str) -> None:
    """Raise ``MemoryError`` if ``numbers`` float64 values, and a working copy of them, cannot be held."""
    size = 8.0 * numbers
    if size > CHUNK_BYTES and 2 * size > (limit := memory_limit()):
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, and as much again to work on, "
            f"but there are {limit / 1e9:,.1f} GB of memory. {cure}"
        )
