"""A function to maximise, and the two things that the device does with it: ascend, and evaluate along lines."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from mortjax.inference.optimise.search import Ascent, Found, LineSearches, Point, search
from mortjax.inference.optimise.whitening import Whitening
from mortjax.runtime.compile import take, to_host
from mortjax.runtime.parallel import parallel_map, workers
from mortjax.runtime.pure import put, thread, while_loop, xp

#: The lines in one call from the host, which are padded so that all calls share one program.
_LINES = 256


@dataclass(frozen=True)
class Objective:
    """``function(position, memory, near, *arrays, **options) -> Point``, to be compiled into the search.

    One call to the device makes about ``budget`` evaluations at most, so that the host can notice a signal.
    """

    function: Callable[..., Point]
    arrays: tuple
    options: Mapping[str, Any]
    budget: int
    memory: Any = field(default=())

    def ascend(self, whitening: Whitening, flat: Any) -> tuple[Any, Point]:
        """From the centre of ``whitening`` to where no whitened slope is above ``flat``."""
        size = len(whitening.centre)
        none = _lines(np.zeros((1, size)), np.zeros((1, size)), np.zeros(1, bool), tries=0)
        ascent = while_loop(
            lambda ascent: ~ascent.done,
            lambda ascent: self._search(ascent, none, whitening, flat)[0],
            Ascent.start(size, self.memory),
        )
        value, gradient, memory = ascent.point
        return ascent.white.astype(float), Point(value.astype(float), gradient.astype(float), memory)

    def follow(
        self,
        whitening: Whitening,
        bases: Any,
        directions: Any,
        only: Any = True,
        slopes: bool = True,
        **how: Any,
    ) -> Found:
        """Evaluate along ``LineSearches``, given as rows, or along ``only`` some of them.

        ``whitening`` just says which compiled search to use. Without ``slopes``, a batch compiles no gradient.
        """
        bases, only = xp.broadcast_to(bases, directions.shape), xp.broadcast_to(only, len(directions))
        ascent = Ascent.start(len(whitening.centre), self.memory)

        def piece(rows: np.ndarray) -> Found:
            lines = _lines(bases[rows], directions[rows], only[rows], **how)
            return take(self._search(ascent, lines, whitening, np.inf, slopes)[1], slice(len(rows)))

        if thread.tracing:
            return piece(np.arange(len(directions)))
        found, count = Found(np.zeros(len(only)), np.zeros(len(only)), np.zeros(directions.shape)), only.sum()
        if not count:
            return found
        pieces = max(-(-count // min(self.budget, _LINES)), min(workers(), count // 16))
        parts = parallel_map(piece, np.array_split(np.flatnonzero(only), pieces))
        return Found(*(put(a, only, np.concatenate(x)) for a, *x in zip(found, *parts, strict=True)))

    def _search(
        self, ascent: Ascent, lines: LineSearches, whitening: Whitening, flat: Any, slopes: bool = True
    ) -> tuple[Ascent, Found]:
        limits, options = (np.int32(self.budget), xp.asarray(flat, float)), tuple(self.options.items())
        function = self.function
        if thread.tracing:
            function, options = _traced_once(function, options, slopes), ()
        return to_host(
            search(ascent, lines, whitening, limits, self.arrays, function=function, options=options)
        )


@functools.lru_cache(maxsize=4)
def _traced_once(function: Callable[..., Point], options: tuple, slopes: bool) -> Callable[..., Point]:
    """For a batch, whose program calls the objective in several places."""
    if slopes:
        return jax.jit(functools.partial(function, **dict(options)))
    whole = _traced_once(function, options, True)
    return lambda position, *others: whole(position, *others)._replace(gradient=xp.zeros_like(position))


def _lines(
    bases: Any,
    directions: Any,
    wanted: Any,
    floor: Any = -np.inf,
    shrink: float = 0.7,
    tries: int = 1,
    near: bool = False,
) -> LineSearches:
    rows = [bases, directions, wanted]
    if not thread.tracing:
        rows = [put(np.zeros((_LINES, *x.shape[1:]), x.dtype), slice(len(x)), x) for x in rows]
    how = xp.asarray(floor, float), np.float64(shrink), np.int32(tries), np.bool_(near)
    return LineSearches(rows[0], rows[1], rows[2], *how)
