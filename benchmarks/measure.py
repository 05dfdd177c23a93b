"""Clocks and data that the benchmarks share."""

import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import xarray as xr

import mortjax as mj

jax.config.update("jax_enable_compilation_cache", False)  # or a first call would not compile


def hmd(countries: str | Sequence[str], sex: Any, ages: Any, years: Any) -> xr.Dataset:
    """Read countries from the folder in ``MORTJAX_HMD_DIR``."""
    folder = Path(os.environ["MORTJAX_HMD_DIR"])
    source = folder / countries if isinstance(countries, str) else [folder / name for name in countries]
    return mj.read_hmd(source, sex=sex, ages=ages, years=years)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def warm(work: Callable[[], Any], budget: float = 1.0) -> float:
    """The median seconds of a call that has run before, over as many as fit in ``budget`` seconds."""
    times = [timed(work)[0]]
    while sum(times) < budget:
        times.append(timed(work)[0])
    return statistics.median(times)


def race(*works: Callable[[], Any], rounds: int = 25) -> list[float]:
    """The warm seconds of each piece of work. They take turns, so that a change in the machine's pace hits all."""
    laps = [[warm(work, 0.2) for work in works] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*laps, strict=True)]


def peak_gigabytes() -> float:
    """This process's highest resident memory so far."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def seconds(value: float) -> str:
    """A time to two or three digits."""
    if value < 1:
        return f"{value * 1e3:.3g} ms"
    return f"{value:.1f} s" if value < 20 else f"{value:.0f} s"


def times(ratio: float) -> str:
    """A ratio to two digits."""
    return f"{float(f'{ratio:.2g}'):g}x"
