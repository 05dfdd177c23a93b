"""The probability of each whole age at death, under each component of the mixture.

Age x takes the mass on ``(x - 1/2, x + 1/2]``. For a last age ``top``, each function returns
``(..., top)``: ages 1 to ``top - 1``, and then the whole upper tail. Parameters are ``(..., 1)``.
No function subtracts two probabilities near one, so small masses keep their relative accuracy.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln
from numpy.polynomial import legendre

BETA_SUPPORT = (75, 110)
_ROOT_2, _ROOT_2PI = np.sqrt(2), np.sqrt(2 * np.pi)


def _edges(top: int) -> np.ndarray:
    return np.arange(top) + 0.5


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _drops(survival: Array) -> Array:
    """Masses from a function that falls to zero beyond the last edge."""
    return survival - jnp.pad(survival[..., 1:], [(0, 0)] * (survival.ndim - 1) + [(0, 1)])


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def normal(mean: Array, log_sd: Array, top: int) -> Array:
    """The masses of a normal distribution."""
    z = (_edges(top) - mean) * jnp.exp(-log_sd)
    below, nearer_tail = z < 0, erfc(jnp.abs(z) / _ROOT_2) / 2
    return _drops(jnp.where(below, -nearer_tail, nearer_tail)) + _drops(below.astype(z.dtype))


@normal.defjvp
def _normal_jvp(top: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (mean, log_sd), (d_mean, d_log_sd) = primals, tangents
    z = (_edges(top) - mean) * jnp.exp(-log_sd)
    density = jnp.exp(-(z**2) / 2) / _ROOT_2PI
    change = _drops(density) * (d_mean * jnp.exp(-log_sd)) + _drops(z * density) * d_log_sd
    return normal(mean, log_sd, top), change


def _skew_density(z: Array, shape: Array) -> Array:
    return jnp.exp(-(z**2) / 2) * erfc(-shape * z / _ROOT_2) / _ROOT_2PI


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def skew_normal(location: Array, log_scale: Array, shape: Array, top: int) -> Array:
    """The masses of a skew-normal distribution, by quadrature of the density in each bin."""
    width = jnp.exp(-log_scale)
    z = (_edges(top) - location) * width
    nodes, weights = _gauss(5)
    bins = sum(w * _skew_density(z[..., :-1] + x * width, shape) for x, w in zip(nodes, weights, strict=True))
    return jnp.concatenate([bins * width, _skew_survival(z[..., -1:], shape)], axis=-1)


@skew_normal.defjvp
def _skew_normal_jvp(top: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The survival function has elementary derivatives, so only the bins' edges are needed."""
    (location, log_scale, shape), (d_location, d_log_scale, d_shape) = primals, tangents
    width, stretch = jnp.exp(-log_scale), 1 + shape**2
    z = (_edges(top) - location) * width
    density, by_shape = _skew_density(z, shape), jnp.exp(-stretch * z**2 / 2) / (np.pi * stretch)
    change = _drops(density) * (d_location * width) + _drops(z * density) * d_log_scale
    return skew_normal(location, log_scale, shape, top), change + _drops(by_shape) * d_shape


def _skew_survival(z: Array, shape: Array) -> Array:
    """The mass above ``z``, from its value at an infinite shape and its derivative in the shape."""
    start = jnp.arcsinh(jnp.abs(shape))
    # The integrand has died out by this point: either factor is down by exp(-24) or more.
    stop = jnp.minimum(jnp.arcsinh(jnp.sqrt(shape**2 + 60 / (z**2 + 1e-30))), start + 24)
    nodes, weights = _gauss(40)
    rise = jnp.exp(start + (stop - start) * nodes)
    cosh = (rise + 1 / rise) / 2
    gap = (stop - start) / np.pi * (weights * jnp.exp(-((z * cosh) ** 2) / 2) / cosh).sum(-1, keepdims=True)
    folded = erfc(jnp.abs(z) / _ROOT_2)
    return jnp.where(shape < 0, jnp.where(z < 0, 1 - folded, 0.0) + gap, jnp.where(z < 0, 1.0, folded) - gap)


def beta(log_a: Array, log_b: Array, top: int) -> Array:
    """The masses of a Beta distribution stretched over ``BETA_SUPPORT``."""
    first, last = BETA_SUPPORT
    a, b, step = jnp.exp(log_a), jnp.exp(log_b), 1 / (last - first)
    log_scale = gammaln(a + b) - gammaln(a) - gammaln(b)
    nodes, weights = _gauss(8)
    x = step * (np.arange(last - first - 1)[:, None] + 0.5 + nodes)
    log_density = log_scale[..., None] + (a[..., None] - 1) * np.log(x) + (b[..., None] - 1) * np.log1p(-x)
    inner = step * (weights * jnp.exp(log_density)).sum(-1)

    def end(near: Array, far: Array) -> Array:
        """The half bin at an end, where the density can be singular: the incomplete beta function's series."""
        h, k = step / 2, np.arange(12)
        series = 1 + jnp.cumprod((near + far + k) / (near + 1 + k) * h, axis=-1).sum(-1, keepdims=True)
        return jnp.exp(log_scale + near * np.log(h) + far * np.log1p(-h)) / near * series

    masses = jnp.concatenate([end(a, b), inner, end(b, a)], axis=-1)
    ages = np.minimum(np.arange(first, last + 1), top)
    return jnp.matmul(masses, (ages[:, None] == np.arange(1, top + 1)).astype(float), precision="highest")
