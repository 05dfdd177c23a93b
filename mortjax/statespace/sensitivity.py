"""First-order changes in what the smoother finds, when its dynamics and observations change.

Differentiating through the smoother would cost several times its own work. These closed forms reuse its results.

Shapes: ``N`` steps, ``d`` states. A ``change`` is a difference of two ``Steps``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mortjax.statespace.dynamics import Steps
from mortjax.statespace.linalg import matmul, matvec
from mortjax.statespace.recursions import accumulate, lagged
from mortjax.statespace.smoother import Smoother


@jax.custom_jvp
def derivative_only(x: Array) -> Array:
    """Zeros with the derivative of ``x``, whose own value is then never computed."""
    return jnp.zeros_like(x)


derivative_only.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


class Peak(NamedTuple):
    """The most probable path under a smoother. All are ``(N, d)``."""

    path: Array
    innovations: Array
    costate: Array  # the slope, in each state, of the log density from that step on

    @classmethod
    def of(cls, smoother: Smoother) -> "Peak":
        path, innovations = smoother.draw()
        score, information = smoother.onward
        return cls(path, innovations, score - matvec(information, path - smoother.reference))

    def _push(self, change: Steps) -> Array:
        """How far each step's own change moves its state."""
        carried = matvec(change.transition, lagged(self.path))
        return carried + change.intercept + matvec(change.scale, self.innovations)

    def rise(self, change: Steps) -> Array:
        """The change in the peak's height. That the peak also moves adds nothing, to first order."""
        return (self.costate * self._push(change)).sum()

    def shift(self, smoother: Smoother, scale: Array, change: Steps, score: Array) -> Array:
        """The change in the path, when the observations' score there changes by ``score (N, d)`` as well."""
        intercept = self._push(change) + matvec(scale, matvec(change.scale.mT, self.costate))
        score += lagged(matvec(change.transition.mT, self.costate), reverse=True)
        return smoother.linear_response(intercept, score)


def log_det_rise(smoother: Smoother, scale: Array, change: Steps, information: Array) -> Array:
    """The change in ``smoother.log_det.sum()``, when the observations' information ``(N, d, d)`` changes too."""
    covariance = accumulate(smoother.loop, matmul(smoother.spread, smoother.spread.mT))
    passed = matmul(smoother.onward.information, smoother.loop)
    by_transition = -matmul(passed, lagged(covariance))
    by_scale = -matmul(by_transition, matmul(passed.mT, scale)) - matmul(smoother.root, smoother.gain).mT
    return (by_transition * change.transition + by_scale * change.scale - covariance * information / 2).sum()
