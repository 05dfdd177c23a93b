"""What the samplers share: chains that advance side by side, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..runtime.compile import compiled, stack, take, to_host
from ..runtime.parallel import parallel_map
from .checkpoint import Arrays

#: Draws in one compiled call. Progress, adaptation and checkpoints happen between calls.
CHUNK = 25


def chunks_of(draws: int) -> int:
    """How many chunks hold this many draws."""
    return -(-draws // CHUNK)


@compiled
def _side_by_side(keys: Any, states: Any, shared: tuple, *, kernel: Callable, options: tuple) -> Any:
    return jax.vmap(lambda key, state: kernel(key, state, *shared, **dict(options)))(keys, states)


def one_accelerator() -> bool:
    """Whether the only device is a GPU or TPU, which is used best by one call for all chains."""
    return jax.default_backend() != "cpu" and jax.local_device_count() == 1


def advance(kernel: Callable, keys: np.ndarray, states: Any, *shared: Any, **options: Any) -> Any:
    """Call a compiled ``kernel(key, state, *shared, **options)`` for each chain, on all cores or devices."""
    if one_accelerator():
        return to_host(_side_by_side(keys, states, shared, kernel=kernel, options=tuple(options.items())))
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
