"""Compiled programs on disk, found by their lowered form, so that an edited model never meets a stale one.

JAX's own cache is a setting of the whole process, has no bound, and never repairs an entry.
"""

import functools
import hashlib
import os
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from mortjax.runtime.files import atomic_path, prune

MOST_BYTES = 2**30
_CHECKSUM = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    """Where programs are kept. Nowhere, if JAX's own cache is in use or switched off, or with several devices."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_dir"] is not None:
        return None
    return platformdirs.user_cache_path("mortjax") / "jax" if jax.local_device_count() == 1 else None


def load_or_compile(lowered: Any, options: dict[str, Any]) -> Any:
    """The executable for ``lowered`` under the compiler's ``options``. Trouble with the disk only costs time."""
    folder = cache_folder()
    if folder is None or "callback" in (
        text := lowered.as_text()
    ):  # a callback is an address in this process
        return lowered.compile()
    path = folder / hashlib.sha256(f"{_machine()} {sorted(options.items())} {text}".encode()).hexdigest()
    with suppress(Exception):
        saved = path.read_bytes()
        if _is_private(folder) and hashlib.sha256(saved[_CHECKSUM:]).digest() == saved[:_CHECKSUM]:
            with suppress(OSError):
                path.touch()
            return deserialize_and_load(saved[_CHECKSUM:], lowered.in_tree, lowered.out_tree)
    executable = lowered.compile()
    with suppress(Exception):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        code = serialize(executable)[0]
        with atomic_path(path) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
        prune(folder, MOST_BYTES)
    return executable


def _is_private(folder: Path) -> bool:
    """Whether only this user can have written there, since an entry is code that will be run."""
    status = folder.stat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@functools.cache
def _machine() -> str:
    """All else that decides the machine code. Nodes of a cluster may share a home folder and not a processor."""
    device, features = jax.devices()[0], platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, version("jaxlib"), platform.python_version(), device.client.platform_version
    return repr((*versions, device.device_kind, platform.machine(), features, os.environ.get("XLA_FLAGS")))
