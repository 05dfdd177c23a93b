"""The map under which a uniform prior is standard normal."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from numpyro.distributions import constraints, transforms


class Probit(transforms.ParameterFreeTransform):
    """From real numbers to the unit interval. Under the logit, mass near an end has a long tail that mixes slowly."""

    codomain = constraints.unit_interval

    def __call__(self, x: Any) -> Array:
        margin = jnp.finfo(jnp.result_type(x, float)).eps
        return jnp.clip(ndtr(x), margin, 1 - margin)

    def _inverse(self, y: Any) -> Array:
        return ndtri(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return norm.logpdf(x)
