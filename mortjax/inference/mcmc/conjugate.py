"""Conjugate draws whose sufficient statistics are read off the program's own density, by differentiating it.

``density`` is that of the path and the data as a function of one site, whose elements it does not couple.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to
from numpyro.distributions.truncated import (
    LeftTruncatedDistribution,
    RightTruncatedDistribution,
    TwoSidedTruncatedDistribution,
)

from mortjax.modelling.priors import Restricted, RootInverseGamma, elementwise

_TRUNCATED = (LeftTruncatedDistribution, RightTruncatedDistribution, TwoSidedTruncatedDistribution)


def _derivatives(density: Callable[[Array], Array], value: Array) -> tuple[Array, Array]:
    return jax.jvp(jax.grad(density), (value,), (jnp.ones_like(value),))


def _refuse(name: str, prior: dist.Distribution, kind: str, allowed: str) -> ValueError:
    return ValueError(
        f"method='gibbs' cannot update {name!r} under a {type(prior).__name__} prior, which is not conjugate for "
        f"{kind}. Give it {allowed}, or use method='nuts', which takes any prior."
    )


def draw_location(
    key: Array, name: str, prior: dist.Distribution, density: Callable[[Array], Array], value: Array
) -> Array:
    """Draw a site in which ``density`` is quadratic, under a normal or truncated normal prior."""
    own = elementwise(prior)
    normal = own.base_dist if isinstance(own, _TRUNCATED) else own
    if type(normal) is not dist.Normal:
        raise _refuse(name, own, "a mean or a coefficient", "a Normal or TruncatedNormal prior")
    slope, curvature = _derivatives(density, value)
    precision = normal.scale**-2 - curvature
    mean, sd = value + (slope + (normal.loc - value) / normal.scale**2) / precision, precision**-0.5
    if own is normal:
        drawn = mean + sd * jax.random.normal(key, value.shape)
    else:
        drawn = dist.TruncatedNormal(
            mean, sd, low=getattr(own, "low", None), high=getattr(own, "high", None)
        ).sample(key)
    if isinstance(prior, Restricted):  # put the pinned elements back
        embed = biject_to(prior.support)
        return embed(embed.inv(drawn))
    return drawn


def draw_scale(
    key: Array, name: str, prior: dist.Distribution, density: Callable[[Array], Array], value: Array
) -> Array:
    """Draw a site in which ``density`` is ``-count log(sigma) - squares / (2 sigma**2)``."""
    own = elementwise(prior)
    if not isinstance(own, RootInverseGamma):
        raise _refuse(name, own, "a standard deviation", "a mortjax.models.RootInverseGamma prior")
    slope, curvature = _derivatives(density, value)
    ratio = jnp.maximum(-(value * slope + value**2 * curvature) / 2, 0.0)  # squares / sigma**2
    count = ratio - value * slope
    return RootInverseGamma(own.concentration + count / 2, own.rate + ratio * value**2 / 2).sample(key)
