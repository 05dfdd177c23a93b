"""The limits that Slurm and containers set through Linux's control groups, of version 1 or 2."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_left(held: float, process: Path = PROCESS) -> float:
    """Bytes left under the tightest limit, for a process that holds ``held``. Infinite if there is none."""
    left = math.inf
    for folder in _folders("memory", process):
        # The group's own count of its use includes cached files, which the kernel gives back on demand.
        used = re.search(r"^(?:anon|total_rss) (\d+)$", _text(folder / "memory.stat"), re.MULTILINE)
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(ValueError):  # no such file, or "max"
                left = min(left, int(_text(folder / name)) - max(held, int(used[1]) if used else 0))
    return left


def cpu_quota(process: Path = PROCESS) -> float:
    """How many cores' worth of time the tightest quota allows. Infinite if there is none."""
    cores = math.inf
    for folder in _folders("cpu", process):
        words = " ".join(
            _text(folder / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        )
        with suppress(ValueError):  # no such files, or "max"
            quota, period = map(int, words.split())
            if quota > 0:
                cores = min(cores, quota / period)
    return cores


def _folders(controller: str, process: Path) -> Iterator[Path]:
    """The process's group and those above it. Slurm sets its limits on the job, some levels above the task."""
    groups = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(process / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind, options = system.split(" ")[0], system.split(" ")[-1].split(",")
        if kind in groups and (kind == "cgroup2" or controller in options):
            root, point = (field.replace(r"\040", " ") for field in mount.split(" ")[3:5])
            # A container sees only its own branch, at the top of the mount.
            own = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            yield from (Path(point, level) for level in (own, *own.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
