"""One function over the rows of some arrays: as one call to the devices, on threads, or in chunks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mortjax.runtime.compile import compiled, take, to_host
from mortjax.runtime.memory import CHUNK_BYTES
from mortjax.runtime.parallel import parallel_map, vectorised
from mortjax.runtime.pure import stack, thread

#: Of a chunk, by default.
MOST_ROWS = 100


def _count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _mesh() -> jax.sharding.Mesh:
    return jax.sharding.Mesh(jax.local_devices(), "batch")


def _together(rows: tuple, shared: tuple, *, function: Callable, options: tuple, in_turn: bool) -> Any:
    def run(rows: tuple, shared: tuple) -> Any:
        def one(row: tuple) -> Any:
            return function(*row, *shared, **dict(options))

        return jax.lax.map(one, rows) if in_turn else jax.vmap(one)(rows)

    if in_turn or jax.local_device_count() == 1:
        return run(rows, shared)
    split = jax.P("batch")  # each device runs its own loops, and waits for no other
    sharded = jax.shard_map(run, mesh=_mesh(), in_specs=(split, jax.P()), out_specs=split, check_vma=False)
    return sharded(rows, shared)


_one_call = compiled(_together, guarded=True)


def map_rows(function: Callable[..., Any], rows: tuple, *shared: Any, **options: Any) -> Any:
    """``function(*row, *shared, **options)`` for each of ``rows``, in one call. The result stays on the devices.

    Under ``"threads"`` the rows take turns, so that a loop in one does not wait for that in another.
    """
    count, together, devices = _count(rows), vectorised(), jax.local_device_count()
    spare = -count % devices if together else 0
    if spare:
        rows = take(to_host(rows), np.arange(count + spare) % count)
    if together and devices > 1:  # arrays from the host and from the last call then share one program
        rows = jax.device_put(rows, jax.NamedSharding(_mesh(), jax.P("batch")))
    statics = {"function": function, "options": tuple(sorted(options.items())), "in_turn": not together}
    found = _one_call(rows, shared, **statics)
    return take(to_host(found), slice(count)) if spare else found


def side_by_side(function: Callable[..., Any], rows: tuple, *shared: Any, **options: Any) -> Any:
    """The same for a ``compiled`` function whose rows are costly, so that under ``"threads"`` they share the cores."""

    def one(row: tuple) -> Any:
        return to_host(function(*row, *shared, **options))

    if thread.tracing:
        return jax.vmap(one)(rows)
    if vectorised() and _count(rows) > 1:
        return to_host(map_rows(function, rows, *shared, **options))
    return stack(parallel_map(lambda index: one(take(rows, index)), range(_count(rows))))


def in_chunks(function: Callable[[Any], Any], rows: Any, numbers: float = 1.0, most: int = MOST_ROWS) -> Any:
    """Apply a batched ``function`` to the leading axis of a pytree, in bounded memory.

    A row needs about ``numbers`` values of working space. Chunks have one size, of ``most`` rows or fewer, so
    they share one program. The last is padded.
    """
    count = _count(rows)
    size = 1 if count == 1 else int(np.clip(CHUNK_BYTES // (8 * numbers), 1, most))
    if thread.tracing:
        if count <= size:
            return function(rows)
        chunks = -(-count // size)
        index = np.minimum(np.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)
        found = jax.lax.map(function, take(rows, index))
        return jax.tree.map(lambda part: part.reshape(index.size, *part.shape[2:])[:count], found)

    def compute(start: int) -> Any:
        result = to_host(function(take(rows, np.minimum(np.arange(start, start + size), count - 1))))
        return take(result, slice(count - start))

    first = compute(0)
    whole = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), first)

    def store(start: int) -> None:
        parts = compute(start) if start else first
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(parts), strict=True):
            target[start : start + size] = part

    parallel_map(store, range(0, count, size))
    return whole
