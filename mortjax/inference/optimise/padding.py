"""Empty years after the data, so that series of about one length share the optimiser's compiled programs.

The path's further steps integrate out, and the further parameters are held at zero. So no result changes.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mortjax.inference.job import Job
from mortjax.inference.optimise.objective import Objective
from mortjax.inference.optimise.search import Found, Point
from mortjax.inference.optimise.whitening import Whitening
from mortjax.runtime.pure import put


class Padding:
    """Carries the vectors and paths of a job to those of ``job.padded``, and back."""

    def __init__(self, job: Job) -> None:
        self.job, self._steps = job.padded, job.outline.shape[0]
        own, longer = job.outline.sizes, self.job.outline.sizes
        #: Which elements of a padded vector are the job's own.
        self.own = np.concatenate(
            [np.zeros(0, bool), *(np.arange(n) < k for k, n in zip(own, longer, strict=True))]
        )

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        """Vectors ``(..., size)``, padded."""
        return put(np.zeros((*rows.shape[:-1], len(self.own))), (..., self.own), rows)

    def paths(self, paths: Any) -> Any:
        """Paths ``(..., steps, states)``, padded with their last step. A scalar is left as it is."""
        if not np.ndim(paths):
            return paths
        return paths[..., np.minimum(np.arange(self.job.outline.shape[0]), self._steps - 1), :]

    def trimmed(self, paths: Any) -> Any:
        """The inverse of ``paths``."""
        return paths[..., : self._steps, :] if np.ndim(paths) else paths

    def whitening(self, whitening: Whitening) -> Whitening:
        """The same axes, none of which moves a further parameter."""
        centre, dense, diagonal = whitening
        return Whitening(self.vectors(centre), self.vectors(self.vectors(dense.T).T), self.vectors(diagonal))


@dataclass(frozen=True, kw_only=True)
class PaddedObjective(Objective):
    """An objective whose arrays are padded, seen in the job's own coordinates. Its memory holds paths and scalars."""

    padding: Padding

    @classmethod
    def of(cls, plain: Objective, job: Job) -> Objective:
        """The twin of an objective whose only array is the job's cells."""
        if job.padded is job:
            return plain
        return cls(
            plain.function,
            (job.padded.arrays,),
            plain.options,
            plain.budget,
            plain.memory,
            padding=Padding(job),
        )

    @property
    def _inner(self) -> Objective:
        memory = jax.tree.map(self.padding.paths, self.memory)
        return Objective(self.function, self.arrays, self.options, self.budget, memory)

    def ascend(self, whitening: Whitening, flat: Any) -> tuple[np.ndarray, Point]:
        white, (value, gradient, memory) = self._inner.ascend(self.padding.whitening(whitening), flat)
        own = self.padding.own
        return white[own], Point(value, gradient[own], jax.tree.map(self.padding.trimmed, memory))

    def follow(self, whitening: Whitening, bases: Any, directions: Any, *others: Any, **how: Any) -> Found:
        bases, directions = map(self.padding.vectors, (bases, directions))
        found = self._inner.follow(self.padding.whitening(whitening), bases, directions, *others, **how)
        return found._replace(gradients=found.gradients[:, self.padding.own])
