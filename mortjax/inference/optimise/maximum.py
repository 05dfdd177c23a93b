"""Maximise a function by L-BFGS on the device, in coordinates that its curvature has whitened.

The curvature is a difference of gradients, since a second derivative would take longer to compile than it saves.
A position is ``n`` parameters followed by any number of coordinates whose curvature is known to be one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.search import Found, Point
from mortjax.inference.optimise.whitening import RIDGE, Whitening
from mortjax.runtime.compile import in_double
from mortjax.runtime.pure import thread, when, while_loop, xp

#: After a move of fewer standard errors than this, the curvature is taken to be as it was.
_SHORT_MOVE = 0.3


class Optimum(NamedTuple):
    whitening: Whitening  # centred on the best position found
    value: Any
    shortfall: Any  # what a Newton step would still gain; infinite at a saddle point
    objective: Objective  # with the memory of that position

    def follow(self, bases: Any, directions: Any, **how: Any) -> Found:
        """Evaluate the objective along lines, as ``Objective.follow`` does."""
        return self.objective.follow(self.whitening, bases, directions, **how)


def first_whitening(start: Any, n: int, scales: np.ndarray | None = None) -> Whitening:
    """Axes along the parameters, with the lengths ``scales (n,)`` or else short enough for any difference."""
    dense = np.eye(len(start), n) * (1e-3 * (1 + xp.abs(start[:n])) if scales is None else scales)
    return Whitening(start, dense, (np.arange(len(start)) >= n).astype(float))


class Climb(NamedTuple):
    """The state of a ``Maximiser``."""

    whitening: Whitening
    point: Point  # at its centre
    flat: Any = np.float64(np.inf)  # the slope at which the next ascent stops; infinite if it only evaluates
    moved: Any = np.float64(np.inf)  # since the curvature was measured, in standard errors
    is_saddle: Any = np.False_
    shortfall: Any = np.float64(np.inf)
    ascents: Any = np.int32(0)
    done: Any = np.False_


@dataclass(frozen=True)
class Maximiser:
    """Alternates between measuring the curvature and ascending, until a Newton step would gain under ``tolerance``.

    Attributes
    ----------
    refresh : callable, optional
        After each ascent, from its position to the objective's new memory and a new position.
    measure : callable, optional
        ``(objective, whitening, rough) -> (whitening, is_saddle)``, in place of differences along every axis.
    rough : bool
        Whether that measure may be rough for the first ascent, which then stops early.
    """

    objective: Objective
    tolerance: float
    rounds: int
    refresh: Callable[[Any], tuple[Any, Any]] | None = None
    measure: Callable[[Objective, Whitening, Any], tuple[Whitening, Any]] | None = None
    rough: bool = False

    def __call__(self, whitening: Whitening) -> Optimum:
        """All the steps, from the centre of ``whitening``."""
        return self.finish(while_loop(lambda climb: ~climb.done, self.step, self.init(whitening)))

    def init(self, whitening: Whitening) -> Climb:
        """Before the first evaluation."""
        return Climb(whitening, Point(np.float64(-np.inf), 0 * whitening.centre, self.objective.memory))

    def step(self, climb: Climb) -> Climb:
        """Ascend, or just evaluate, and then measure the curvature if that is due."""
        ascending = xp.isfinite(climb.flat)
        white, point = self._at(climb).ascend(climb.whitening, climb.flat)
        climb = when(ascending, lambda climb: self._move(climb, white), climb._replace(point=point))
        return when(self.refresh is None or ~ascending, self._judge, climb)

    def finish(self, climb: Climb) -> Optimum:
        """Where the steps have ended."""
        shortfall = xp.where(climb.is_saddle, np.inf, climb.shortfall)
        return Optimum(climb.whitening, climb.point.value, shortfall, self._at(climb))

    def _at(self, climb: Climb) -> Objective:
        return replace(self.objective, memory=climb.point.memory)

    def _move(self, climb: Climb, white: Any) -> Climb:
        position, distance = climb.whitening(white), xp.linalg.norm(white)
        # An ascent that gets nowhere was misled by the curvature.
        climb = climb._replace(
            moved=climb.moved + xp.where(distance, distance, np.inf), ascents=climb.ascents + 1
        )
        if self.refresh is not None:
            memory, position = self.refresh(position)
            climb = Climb(climb.whitening, climb.point._replace(memory=memory), ascents=climb.ascents)
        return climb._replace(whitening=climb.whitening._replace(centre=position))

    def _judge(self, climb: Climb) -> Climb:
        tolerance = self.tolerance if in_double() else max(self.tolerance, 0.05)
        finite, size = xp.isfinite(climb.point.value), len(climb.whitening.centre)
        if not thread.tracing and not finite:
            raise FloatingPointError(
                "The likelihood or its gradient is not finite where the search starts. Fit fewer, more recent "
                "years or other ages, and check the priors and fixed values. A model of your own can give "
                "starting values in start(self, cells)."
            )
        rough = self.rough & (climb.ascents == 0)

        def measure(climb: Climb) -> Climb:
            whitening, is_saddle = (self.measure or _measure)(self._at(climb), climb.whitening, rough)
            return climb._replace(
                whitening=whitening, is_saddle=is_saddle & ~rough, moved=xp.where(rough, np.inf, 0.0)
            )

        climb = when(finite & ((climb.moved > _SHORT_MOVE) | climb.is_saddle), measure, climb)
        shortfall = 0.5 * (climb.whitening.pullback(climb.point.gradient) ** 2).sum()
        enough = (shortfall < tolerance) & ~climb.is_saddle & (climb.ascents > 0)
        # A batch cannot raise. Its member ends in NaN, and is then fitted alone for the error.
        centre = xp.where(finite, climb.whitening.centre, np.nan)
        return climb._replace(
            whitening=climb.whitening._replace(centre=centre),
            flat=xp.where(rough, 0.03, 0.1 * np.sqrt(min(tolerance, 1.0) / max(size, 1))),
            shortfall=shortfall,
            done=enough | ~finite | (climb.ascents == self.rounds) | (size == 0),
        )


def _measure(objective: Objective, whitening: Whitening, _: Any) -> tuple[Whitening, Any]:
    """Whiten afresh by differencing the gradient along the present axes; also say if it is a saddle point."""
    centre, dense, diagonal = whitening
    n, step = dense.shape[1], 1e-3 if in_double() else 0.3
    if not n:
        return whitening, np.False_
    # A step to where the function is not finite is tried again, shorter and the other way.
    directions = xp.vstack([np.zeros(len(centre)), step * dense.T])
    lengths, _, gradients = objective.follow(whitening, centre, directions, shrink=-0.2, tries=3, near=True)
    ended = lengths[1:] != 0
    products = xp.where(ended, (gradients[0] - gradients[1:]).T, 0) / (step * xp.where(ended, lengths[1:], 1))
    # The other coordinates follow the parameters to their conditional maximum, unless they are held.
    coupling = products[n:] * (diagonal[n:, None] != 0)
    information = dense.T @ products - coupling.T @ coupling
    dense = xp.concatenate([dense[:n], dense[n:] - coupling])
    return whiten(whitening._replace(dense=dense), information)


def whiten(whitening: Whitening, information: Any) -> tuple[Whitening, Any]:
    """Turn and stretch the axes along which ``information (n, n)`` was measured; also say if it is a saddle point."""
    dense, n = whitening.dense, len(information)
    if not n:
        return whitening, np.False_
    information, ridge = (information + information.T) / 2, RIDGE * dense[:n].T @ dense[:n]
    scale = xp.sqrt(xp.abs(xp.diag(information)) + xp.diag(ridge))
    information, ridge = (matrix / xp.outer(scale, scale) for matrix in (information, ridge))
    heights, axes = xp.linalg.eigh(information)
    is_saddle = (heights < -1e-2 - (axes * (ridge @ axes)).sum(0)).any()
    heights, axes = xp.linalg.eigh((axes * xp.abs(heights)) @ axes.T + ridge)
    # The symmetric root, since rounding alone decides the eigenvectors of a matrix that is nearly white.
    dense = (dense / scale) @ (axes / xp.sqrt(xp.maximum(heights, 1e-12))) @ axes.T
    return whitening._replace(dense=dense), is_saddle
