"""Draws of a program's sites and path."""

from typing import NamedTuple

import jax
import numpy as np

from mortjax.modelling.model import Values
from mortjax.runtime.compile import take
from mortjax.statespace.system import Latent


class Draws(NamedTuple):
    """Values of a program's sample sites and of its path, with the same leading axes."""

    values: Values
    latent: Latent

    def reshape(self, old: int, new: tuple[int, ...]) -> "Draws":
        """Replace the first ``old`` axes by the shape ``new``."""
        return jax.tree.map(lambda leaf: np.reshape(leaf, new + np.shape(leaf)[old:]), self)

    def flat(self) -> "Draws":
        """Merge the axes of chains and draws."""
        return self.reshape(2, (int(np.prod(self.latent.path.shape[:2])),))

    def thinned(self, most: int) -> "Draws":
        """At most this many along the first axis, evenly spaced."""
        held = len(self.latent.path)
        return take(self, np.linspace(0, held - 1, min(most, held)).astype(int))

    def mean(self) -> "Draws":
        """The mean over the first axis, which is kept."""
        return jax.tree.map(lambda leaf: leaf.mean(axis=0, keepdims=True, dtype=float), self)
