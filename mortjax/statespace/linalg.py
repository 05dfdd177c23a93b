"""Linear algebra on the small matrices inside a scan, where a library call costs more than the work."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

# Up to this size a product is written as a multiply and a sum, which XLA fuses with its neighbours.
SMALL = 8


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` for matrices ``(..., i, k)`` and ``(..., k, j)``."""
    if a.shape[-1] > SMALL:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def matvec(a: Array, x: Array) -> Array:
    """``a @ x`` for matrices ``(..., i, k)`` and vectors ``(..., k)``."""
    if a.ndim == 2 and x.ndim > 1 and a.shape[-1] > SMALL:
        return jnp.matmul(x, a.T, precision="highest")
    return (a * x[..., None, :]).sum(-1)


def cholesky(a: Array) -> Array:
    """Lower Cholesky factor of ``(..., d, d)``."""
    return jnp.sqrt(a) if a.shape[-1] == 1 else jnp.linalg.cholesky(a)


def invert_lower(lower: Array) -> Array:
    """Inverse of lower-triangular ``(..., d, d)``."""
    if lower.shape[-1] == 1:
        return 1 / lower
    return solve_triangular(lower, jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape), lower=True)


def log_diagonal(lower: Array) -> Array:
    """Log-determinant of triangular ``(..., d, d)``."""
    return jnp.log(jnp.abs(jnp.diagonal(lower, axis1=-2, axis2=-1))).sum(-1)


def shrink(scale: Array, information: Array) -> tuple[Array, Array]:
    """Update ``x = scale @ e``, ``e ~ N(0, I)``, by a Gaussian observation with this information on ``x``.

    Returns a square root of the updated covariance of ``e``, and its log-determinant. The matrix that is
    factorised is the identity plus a positive semi-definite one, so it needs no jitter.
    """
    factor = cholesky(jnp.eye(scale.shape[-1]) + matmul(scale.mT, matmul(information, scale)))
    return invert_lower(factor).mT, -log_diagonal(factor)


def standard_normal_log_prob(x: Array) -> Array:
    """Log density of ``N(0, I)`` over the last axis."""
    return -0.5 * (x**2).sum(-1) - 0.5 * x.shape[-1] * jnp.log(2 * jnp.pi)
