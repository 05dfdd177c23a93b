"""Keep the compiled programs that are in use, and release the others."""

import gc
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

#: A fit and its forecast take from three programs to about ten, for each model and shape of data.
MOST_PROGRAMS = 160
#: Linux allows a process so many memory maps, and XLA crashes without one. A large program takes hundreds.
SHARE_OF_MAPS = 0.5
_FEWEST_PROGRAMS = 16
_RELEASES_BETWEEN_SWEEPS = 32


@dataclass
class Program:
    """One function for one shape of its arguments. JAX frees its code when nothing refers to it."""

    run: Any  # jitted
    lowered: Any = None  # until it is compiled
    executable: Any = None  # compiled for the first arguments, on the default device
    compiling: threading.Lock = field(default_factory=threading.Lock)


_programs: OrderedDict[Hashable, Program] = OrderedDict()  # the least recently used first
_lock = threading.Lock()
_releases = itertools.count(1)


def program_for(key: Hashable, build: Callable[[], Callable[..., Any]]) -> Program:
    """The program with this key. A new one takes the place of those that have gone unused for longest."""
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return program
        while len(_programs) >= MOST_PROGRAMS:
            _release_oldest()
        while len(_programs) > _FEWEST_PROGRAMS and _short_of_maps():
            for _ in range(len(_programs) // 8):
                _release_oldest()
            gc.collect()
        program = _programs[key] = Program(build())
        return program


def release_all() -> None:
    """Let every program go."""
    with _lock:
        _programs.clear()


def _release_oldest() -> None:
    _programs.popitem(last=False)
    if next(_releases) % _RELEASES_BETWEEN_SWEEPS == 0:
        # JAX also keeps a trace of each jax.numpy function for every shape that it has seen, without limit.
        # The public clear_caches would take the programs that are in use too, the user's own among them.
        with suppress(ImportError, AttributeError):
            from jax._src.interpreters.partial_eval import trace_to_jaxpr

            trace_to_jaxpr.cache_clear()


def _short_of_maps() -> bool:
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > SHARE_OF_MAPS * allowed
    except OSError:
        return False
