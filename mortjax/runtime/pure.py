"""Arrays and control flow for pure functions that run in two ways.

Inside a compiled function they are JAX's, so that ``vmap`` makes a batch of them. Outside they are NumPy's and
Python's, so that a lone fit compiles only its heavy parts.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

State = TypeVar("State")


class _Thread(threading.local):
    tracing = False


#: Says whether this thread is inside a compiled function.
thread = _Thread()


@jax.tree_util.register_static
class Label(str):
    """Text that a compiled function can return."""


class _Linalg:
    """``jax.numpy.linalg``, without the two ways in which LAPACK hangs: a large batch, and an infinite entry."""

    def __getattr__(self, name: str) -> Any:
        function = getattr(jnp.linalg, name)
        if name == "norm" or jax.default_backend() != "cpu":
            return function

        def guarded(*matrices: Any, **options: Any) -> Any:
            finite = jnp.stack([jnp.isfinite(matrix).all() for matrix in matrices]).all()
            in_turn = jax.custom_batching.sequential_vmap(functools.partial(function, **options))
            found = in_turn(*(jnp.where(finite, matrix, 0) for matrix in matrices))
            return jax.tree.map(lambda array: jnp.where(finite, array, jnp.nan), found)

        return guarded


class _Arrays:
    def __getattr__(self, name: str) -> Any:
        if not thread.tracing:
            return getattr(np, name)
        return _Linalg() if name == "linalg" else getattr(jnp, name)


#: ``jax.numpy`` inside a compiled function, and ``numpy`` outside.
xp: Any = _Arrays()


def put(array: Any, index: Any, values: Any) -> Any:
    """A copy of ``array`` with ``values`` at ``index``."""
    if thread.tracing:
        return jnp.asarray(array).at[index].set(values)
    array = np.array(array)
    array[index] = values
    return array


def while_loop(unfinished: Callable[[State], Any], advance: Callable[[State], State], state: State) -> State:
    """Apply ``advance`` while ``unfinished``. In a batch, a member that has finished waits unchanged."""
    if not thread.tracing:
        while unfinished(state):
            state = advance(state)
        return state

    def keeping_types(old: State) -> State:
        return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), advance(old), old)

    return jax.lax.while_loop(unfinished, keeping_types, jax.tree.map(jnp.asarray, state))


def when(condition: Any, change: Callable[[State], State], state: State) -> State:
    """``change(state) if condition else state``. Unlike ``lax.cond``, a batch skips it if no member needs it."""
    if not isinstance(condition, jax.core.Tracer):
        return change(state) if condition else state
    first: tuple[Any, State] = condition, state
    return while_loop(lambda pair: pair[0], lambda pair: (False, change(pair[1])), first)[1]


def choose(condition: Any, first: State, second: State) -> State:
    """``first if condition else second``, for pytrees."""
    return when(condition, lambda _: first, second)


def stack(trees: list[Any]) -> Any:
    """Stack pytrees of one structure along a new leading axis."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)
