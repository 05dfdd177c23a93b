"""Maximise a function by L-BFGS on the device, in coordinates that its curvature has whitened.

The curvature is a difference of gradients, since a second derivative would take longer to compile than it saves.
A position is ``n`` parameters followed by any number of coordinates whose curvature is known to be one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mortjax.inference.optimise.search import LINES, Ascent, Found, LineSearches, Point, search
from mortjax.inference.optimise.whitening import RIDGE, Whitening
from mortjax.runtime.compile import in_double, take, to_host
from mortjax.runtime.parallel import on_threads, workers

#: After a move of fewer standard errors than this, the curvature is taken to be as it was.
_SHORT_MOVE = 0.3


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

    def ascend(self, whitening: Whitening, flat: float) -> tuple[np.ndarray, Point]:
        """From the centre of ``whitening`` to where no whitened slope is above ``flat``."""
        size = len(whitening.centre)
        ascent, none = Ascent.start(size, self.memory), np.zeros((0, size))
        while not ascent.done:
            ascent = self._search(ascent, _lines(none, none), whitening, flat)[0]
        point = Point(float(ascent.point.value), ascent.point.gradient.astype(float), ascent.point.memory)
        return ascent.white.astype(float), point

    def follow(self, whitening: Whitening, bases: np.ndarray, directions: np.ndarray, **how: Any) -> Found:
        """Evaluate along ``LineSearches``, given as rows. ``whitening`` only says which compiled search to use."""
        bases, count = np.broadcast_to(bases, directions.shape), len(directions)
        pieces = max(-(-count // min(self.budget, LINES)), min(workers(), count // 16), 1)
        ascent = Ascent.start(len(whitening.centre), self.memory)

        def piece(rows: np.ndarray) -> Found:
            found = self._search(ascent, _lines(bases[rows], directions[rows], **how), whitening, np.inf)[1]
            return take(found, slice(len(rows)))

        parts = on_threads(piece, np.array_split(np.arange(count), pieces))
        return Found(*(np.concatenate(arrays, dtype=float) for arrays in zip(*parts, strict=True)))

    def _search(
        self, ascent: Ascent, lines: LineSearches, whitening: Whitening, flat: float
    ) -> tuple[Ascent, Found]:
        limits, options = (np.int32(self.budget), np.float64(flat)), tuple(self.options.items())
        return to_host(
            search(ascent, lines, whitening, limits, self.arrays, function=self.function, options=options)
        )


def _lines(
    bases: np.ndarray,
    directions: np.ndarray,
    floor: float = -np.inf,
    shrink: float = 0.7,
    tries: int = 1,
    near: bool = False,
) -> LineSearches:
    bases_padded, directions_padded = (
        np.pad(rows, ((0, LINES - len(rows)), (0, 0))) for rows in (bases, directions)
    )
    return LineSearches(
        bases_padded,
        directions_padded,
        np.int32(len(bases)),
        np.float64(floor),
        np.float64(shrink),
        np.int32(tries),
        np.bool_(near),
    )


class Optimum(NamedTuple):
    whitening: Whitening  # centred on the best position found
    value: float
    shortfall: float  # what a Newton step would still gain; infinite at a saddle point
    objective: Objective  # with the memory of that position

    def follow(self, bases: np.ndarray, directions: np.ndarray, **how: Any) -> Found:
        """Evaluate the objective along lines, as ``Objective.follow`` does."""
        return self.objective.follow(self.whitening, bases, directions, **how)


#: Whitens afresh at the centre of a whitening, and says whether that is a saddle point.
Measure = Callable[[Objective, Whitening], tuple[Whitening, bool]]


def first_whitening(start: np.ndarray, n: int, scales: np.ndarray | None = None) -> Whitening:
    """Axes along the parameters, with the lengths ``scales (n,)`` or else short enough for any difference."""
    dense = np.eye(len(start), n) * (1e-3 * (1 + np.abs(start[:n])) if scales is None else scales)
    return Whitening(start, dense, (np.arange(len(start)) >= n).astype(float))


def maximise(
    objective: Objective,
    whitening: Whitening,
    tolerance: float,
    rounds: int,
    refresh: Callable[[np.ndarray], tuple[Objective, np.ndarray]] | None = None,
    measure: Measure | None = None,
    rough: Measure | None = None,
) -> Optimum:
    """Alternate between measuring the curvature and ascending, until a Newton step would gain under ``tolerance``.

    ``refresh`` may replace the objective and the position after each ascent. ``measure`` may take the place of
    differences along every axis. Given a ``rough`` one, the first ascent goes by that, and stops early.
    """
    if not in_double():
        tolerance = max(tolerance, 0.05)
    size, is_saddle, moved, point = len(whitening.centre), False, np.inf, None
    for attempt in range(rounds + 1):
        if point is None:
            point = objective.ascend(whitening, np.inf)[1]
        if not np.isfinite(point.value):
            raise FloatingPointError(
                "The likelihood or its gradient is not finite where the search starts. Fit fewer, more recent "
                "years or other ages, and check the priors and fixed values. A model of your own can give "
                "starting values in start(self, cells)."
            )
        objective, is_rough = replace(objective, memory=point.memory), False
        if rough is not None and attempt == 0:
            whitening, is_rough = rough(objective, whitening)[0], True
        elif moved > _SHORT_MOVE or is_saddle:
            (whitening, is_saddle), moved = (measure or _measure)(objective, whitening), 0.0
        shortfall = 0.5 * (whitening.pullback(point.gradient) ** 2).sum()
        if (shortfall < tolerance and not is_saddle and attempt) or attempt == rounds or not size:
            break
        white, point = objective.ascend(whitening, 0.03 if is_rough else 0.1 * np.sqrt(tolerance / size))
        # An ascent that gets nowhere was misled by the curvature.
        position, moved = whitening(white), moved + (np.linalg.norm(white) or np.inf)
        if refresh is not None:
            (objective, position), point, moved = refresh(position), None, np.inf
        whitening = whitening._replace(centre=position)
    assert point is not None
    return Optimum(whitening, point.value, np.inf if is_saddle else shortfall, objective)


def _measure(objective: Objective, whitening: Whitening) -> tuple[Whitening, bool]:
    """Whiten afresh by differencing the gradient along the present axes; also say if it is a saddle point."""
    centre, dense, diagonal = whitening
    n, step = dense.shape[1], 1e-3 if in_double() else 0.3
    if not n:
        return whitening, False
    # A step to where the function is not finite is tried again, shorter and the other way.
    directions = np.vstack([np.zeros(len(centre)), step * dense.T])
    lengths, _, gradients = objective.follow(whitening, centre, directions, shrink=-0.2, tries=3, near=True)
    ended = lengths[1:] != 0
    products = np.zeros_like(dense)
    products[:, ended] = (gradients[0] - gradients[1:][ended]).T / (step * lengths[1:][ended])
    # The other coordinates follow the parameters to their conditional maximum, unless they are held.
    coupling = products[n:] * (diagonal[n:, None] != 0)
    information = dense.T @ products - coupling.T @ coupling
    dense = np.concatenate([dense[:n], dense[n:] - coupling])
    return whiten(whitening._replace(dense=dense), information)


def whiten(whitening: Whitening, information: np.ndarray) -> tuple[Whitening, bool]:
    """Turn and stretch the axes along which ``information (n, n)`` was measured; also say if it is a saddle point."""
    dense, n = whitening.dense, len(information)
    if not n:
        return whitening, False
    information, ridge = (information + information.T) / 2, RIDGE * dense[:n].T @ dense[:n]
    scale = np.sqrt(np.abs(np.diag(information)) + np.diag(ridge))
    information, ridge = (matrix / np.outer(scale, scale) for matrix in (information, ridge))
    heights, axes = np.linalg.eigh(information)
    is_saddle = bool((heights < -1e-2 - (axes * (ridge @ axes)).sum(0)).any())
    heights, axes = np.linalg.eigh((axes * np.abs(heights)) @ axes.T + ridge)
    # The symmetric root, since rounding alone decides the eigenvectors of a matrix that is nearly white.
    dense = (dense / scale) @ (axes / np.sqrt(np.maximum(heights, 1e-12))) @ axes.T
    return whitening._replace(dense=np.ascontiguousarray(dense)), is_saddle
