"""Random numbers that are a pure function of a key, and the same on the host as inside a compiled function.

They come from Threefry, as JAX's do. On the host it is NumPy, since JAX would compile a program for each shape.
"""

import math
from typing import Any

import jax
import numpy as np
import scipy.special
from jax.extend.random import threefry2x32_p

from mortjax.runtime.pure import thread, xp

_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def seeded(seed: int) -> np.ndarray:
    """The key ``(2,)`` of a seed of any size."""
    return np.random.SeedSequence(seed).generate_state(2)


@np.errstate(over="ignore")
def _threefry(key: Any, purpose: int, counters: Any) -> Any:
    """A new key ``(..., 2)`` for each of ``counters``, which broadcast against the leading axes of ``key``."""
    words = xp.broadcast_arrays(key[..., 0], key[..., 1], np.uint32(purpose), xp.asarray(counters, np.uint32))
    if thread.tracing:
        return xp.stack(threefry2x32_p.bind(*words), -1)
    first, second, x, y = (word[()] for word in words)  # a lone key is quicker in scalars
    schedule = first, second, first ^ second ^ _PARITY
    x, y = x + first, y + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x += y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x += schedule[group % 3]
        y += schedule[(group + 1) % 3] + group
    return np.stack([x, y], -1)


def fold(key: Any, *numbers: Any) -> Any:
    """Keys ``(..., 2)`` that depend on ``key (..., 2)`` and on all of ``numbers``."""
    for number in numbers:
        key = _threefry(key, 0, number)
    return key


def split(key: Any, count: int) -> Any:
    """Independent keys ``(..., count, 2)``."""
    return _threefry(key[..., None, :], 1, np.arange(count))


def normals(key: Any, shape: tuple[int, ...]) -> Any:
    """Standard normal draws ``(..., *shape)``."""
    size = math.prod(shape)
    bits = split(key, -(-size // 2))
    bits = bits.reshape(*key.shape[:-1], size + size % 2)[..., :size]
    uniform = ((bits >> 9).astype(float) + 0.5) / 2**23  # exact in float32 too
    return normal_quantile(uniform).reshape(*key.shape[:-1], *shape)


def normal_quantile(probability: Any) -> Any:
    """The inverse of the standard normal distribution function."""
    return (jax.scipy.special if thread.tracing else scipy.special).ndtri(probability)
