"""Maximum likelihood with random effects integrated out by Laplace's method.

The curvature in the effects is a difference of gradients along axes that whiten it. Second differences at the same
points give the gradient of its log determinant, so no higher derivative is compiled. These searches, one within
another, are the host's, so such a model's populations are not stacked.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from mortjax.inference.job import Job
from mortjax.inference.optimise.marginal import joint_objective
from mortjax.inference.optimise.maximum import Maximiser, Optimum, first_whitening
from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.point import around
from mortjax.inference.optimise.search import Found, Point
from mortjax.inference.optimise.uncertainty import matched
from mortjax.inference.optimise.whitening import Whitening
from mortjax.modelling.handlers import CENTRED
from mortjax.results.outcome import Outcome
from mortjax.runtime.compile import in_double, take

_MOST_ROUNDS, _WHITE_ENOUGH = 9, 1e-6
#: An effect is sampled in its centred form if the data make it this many times as precise as its prior does.
_WELL_INFORMED = 10.0


class Conditional(NamedTuple):
    """The normal approximation to the effects, given the other parameters."""

    vector: np.ndarray  # with the effects at their mode
    root: np.ndarray  # (effects, effects), of their covariance
    path: Any  # the memory of the joint objective there
    log_volume: float = 0.0


@dataclass(frozen=True)
class Integrated:
    """The likelihood of the other parameters, in the form that a ``Maximiser`` takes."""

    joint: Objective
    is_effect: np.ndarray
    memory: Conditional

    def mode(self, parameters: np.ndarray, near: Conditional) -> tuple[Conditional, Point]:
        """The effects' mode at these ``parameters``, by a search from ``near`` and along its axes."""
        vector = near.vector.copy()
        vector[~self.is_effect] = parameters
        whitening = self._whitening(vector, near.root)
        white, point = replace(self.joint, memory=near.path).ascend(whitening, 1e-6 if in_double() else 1e-2)
        return near._replace(vector=whitening(white), path=point.memory), point

    def _whitening(self, vector: np.ndarray, root: np.ndarray) -> Whitening:
        dense = np.zeros((len(vector),) * 2)
        dense[np.ix_(self.is_effect, self.is_effect)] = root
        return Whitening(vector, dense, np.zeros(len(vector)))

    def evaluate(self, parameters: np.ndarray, near: Conditional) -> Point:
        """The integral and its gradient."""
        effects, step, count = self.is_effect, 0.1 if in_double() else 0.5, len(near.root)
        for attempt in range(_MOST_ROUNDS):
            near, point = self.mode(parameters, near)
            whitening = self._whitening(near.vector, near.root)
            moves = step * whitening.dense.T[effects]
            lines = np.vstack([0 * moves[0], moves, -moves])
            found = replace(self.joint, memory=near.path).follow(whitening, near.vector, lines)
            if not np.isfinite(found.values).all():
                near = near._replace(root=near.root / 10)
                continue
            centre, (above, below) = found.gradients[0], np.split(found.gradients[1:], 2)
            coupling = (below - above) / (2 * step)
            information = coupling[:, effects] @ near.root
            heights, axes = np.linalg.eigh((information + information.T) / 2)
            heights = np.maximum(np.abs(heights), 1e-6)
            near = near._replace(root=near.root @ (axes / np.sqrt(heights)) @ axes.T)
            # The gradient is right only along white axes. Rounding may keep them from getting as white as they could.
            if np.abs(heights - 1).max() < (_WHITE_ENOUGH if in_double() else 0.1) * 10 ** max(
                attempt - 3, 0
            ):
                break
        else:
            return Point(-np.inf, np.zeros(len(parameters)), self.memory)
        log_volume = np.linalg.slogdet(near.root)[1] + count / 2 * np.log(2 * np.pi)
        rise = ((above + below - 2 * centre) / step**2).sum(0) / 2  # of the log volume, in every coordinate
        gradient = (centre + rise)[~effects] - (rise[effects] @ near.root) @ coupling[:, ~effects]
        return Point(point.value + log_volume, gradient, near._replace(log_volume=log_volume))

    def ascend(self, whitening: Whitening, flat: float) -> tuple[np.ndarray, Point]:
        """As ``Objective.ascend``."""
        best = np.zeros(len(whitening.centre)), self.evaluate(whitening.centre, self.memory)

        def downhill(white: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            point = self.evaluate(whitening(white), best[1].memory)
            if point.value > best[1].value:
                best = white.copy(), point
            return -max(point.value, best[1].value - 1e6), -whitening.pullback(point.gradient)

        if np.abs(whitening.pullback(best[1].gradient)).max(initial=0.0) > flat:
            options = {"gtol": flat, "ftol": 1e-13, "maxfun": 100}
            scipy.optimize.minimize(downhill, best[0], jac=True, method="L-BFGS-B", options=options)
        return best

    def follow(
        self,
        whitening: Whitening,
        bases: np.ndarray,
        directions: np.ndarray,
        only: Any = True,
        slopes: bool = True,
        floor: float = -np.inf,
        shrink: float = 0.7,
        tries: int = 1,
        near: bool = False,
    ) -> Found:
        """As ``Objective.follow``."""

        def along(base: np.ndarray, direction: np.ndarray, wanted: bool) -> tuple[float, float, np.ndarray]:
            point = Point(0.0, 0 * direction, ())
            for length in shrink ** np.arange(tries * wanted):
                point = self.evaluate(base + length * direction, self.memory)
                if point.value > floor:
                    return length, point.value, point.gradient
            return 0.0, point.value, point.gradient

        rows = map(
            along,
            np.broadcast_to(bases, directions.shape),
            directions,
            np.broadcast_to(only, len(directions)),
        )
        return Found(*map(np.array, zip(*rows, strict=True)))


def integrated_maximum(job: Job) -> Optimum:
    """The maximum over the parameters alone. Its objective is an ``Integrated``."""
    is_effect, joint = np.isin(job.site_names, job.outline.effects), joint_objective(job)
    objective: Any = Integrated(
        joint, is_effect, Conditional(job.start, 0.1 * np.eye(is_effect.sum()), joint.memory)
    )
    start = job.start[~is_effect]
    return Maximiser(objective, 1e-4, rounds=8)(first_whitening(start, len(start), np.full(len(start), 0.1)))


def around_maximum(job: Job, optimum: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """Whole vectors, the estimate and then draws; and the axes ``(size, size)`` of their standard errors."""
    objective: Any = optimum.objective
    top, is_effect, axes = objective.memory, objective.is_effect, optimum.whitening.principal_axes()
    draws = around(job, optimum.whitening.centre, axes, optimum.follow, optimum.value, each=False)[1:]
    vectors = np.array([objective.mode(draw, top)[0].vector for draw in draws])
    vectors[:, is_effect] += matched(job.normals((len(draws) // 2, len(top.root)), 5)) @ top.root.T
    whole = np.zeros((len(is_effect),) * 2)
    whole[np.ix_(~is_effect, ~is_effect)], whole[np.ix_(is_effect, is_effect)] = axes, top.root
    return np.vstack([top.vector, vectors]), whole


def suitably_centred(job: Job) -> Job:
    """The job for a sampler. A non-centred effect has no funnel where data are weak, and a centred one where strong."""
    if not job.outline.effects:
        return job
    job.require_alone()
    try:
        top: Any = integrated_maximum(job).objective.memory
    except FloatingPointError:
        return job
    strong, names = np.zeros(len(top.vector), bool), job.site_names
    strong[np.isin(names, job.outline.effects)] = (np.linalg.pinv(top.root) ** 2).sum(0) > _WELL_INFORMED
    shapes = dict(job.outline.sites)
    centred = {CENTRED + name: strong[names == name].reshape(shapes[name]) for name in job.outline.effects}
    guess = take(job.constrain(top.vector[None]), 0) if strong.any() else None
    return replace(job, cells=replace(job.cells, constants=job.cells.constants | centred), guess=guess)


def flagged(job: Job, outcome: Outcome) -> Outcome:
    """The outcome of an engine that maximises over any random effects, with that as its problem."""
    if not job.outline.effects:
        return outcome
    return outcome._replace(
        problem=f"This engine maximises over the random effect {job.outline.effects[0]!r}, and does not integrate it "
        "out, so its variance is wrong. Use method='nuts', or method='mle' without particles."
    )
