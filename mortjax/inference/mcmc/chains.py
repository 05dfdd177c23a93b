"""What the samplers share: chains that advance side by side, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mortjax.inference.checkpoint import Arrays
from mortjax.runtime.compile import stack, take, to_host
from mortjax.runtime.parallel import parallel_map

#: Draws in one compiled call. Progress, adaptation and checkpoints happen between calls.
CHUNK = 25


def chunks_of(draws: int) -> int:
    """How many chunks hold this many draws."""
    return -(-draws // CHUNK)


def advance(kernel: Callable, keys: np.ndarray, states: Any, *shared: Any, **options: Any) -> Any:
    """Call a compiled ``kernel(key, state, *shared, **options)`` for each chain, side by side."""
    return stack(
        parallel_map(
            lambda c: to_host(kernel(keys[c], take(states, c), *shared, **options)), range(len(keys))
        )
    )


def collect(outputs: list[Arrays], draws: int) -> Arrays:
    """Join chunks ``(chain, CHUNK, ...)`` into the first ``draws`` of each chain."""
    return {
        name: np.concatenate([chunk[name] for chunk in outputs], axis=1)[:, :draws] for name in outputs[0]
    }
