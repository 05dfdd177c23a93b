"""Linear algebra on the small matrices inside a scan, where a library call costs more than the work."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.lax.linalg import triangular_solve

# Up to this size a product is written as a multiply and a sum, which XLA fuses with its neighbours.
SMALL = 12
# The most work, as matrices times d**3, that jaxlib does on the calling thread.
_ONE_THREAD = 199_999


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` for matrices ``(..., i, k)`` and ``(..., k, j)``."""
    if a.shape[-1] > SMALL:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def matvec(a: Array, x: Array) -> Array:
    """``a @ x`` for matrices ``(..., i, k)`` and vectors ``(..., k)``."""
    if a.ndim == 2 and x.ndim > 1 and (a.shape[-1] > SMALL or (len(a) > SMALL and a.shape[-1] > 2)):
        return jnp.matmul(x, a.T, precision="highest")
    return (a * x[..., None, :]).sum(-1)


def _matrixwise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Apply a LAPACK ``function`` over any leading axes, those of ``vmap`` too, in batches that stay on one thread.

    jaxlib hands a larger batch to XLA's thread pool and waits for it, which hangs for good when every thread
    of the pool is waiting likewise, as it is when chains run side by side.
    """

    @custom_vmap
    def apply(matrices: Array) -> Array:
        d = matrices.shape[-1]
        batch = max(_ONE_THREAD // d**3, 1)
        if matrices.size <= batch * d * d or jax.default_backend() != "cpu":
            return function(matrices)
        return jax.lax.map(function, matrices.reshape(-1, d, d), batch_size=batch).reshape(matrices.shape)

    apply.def_vmap(lambda _size, _batched, matrices: (apply(matrices), True))
    return apply


def _solve(lower: Array) -> Array:
    return triangular_solve(
        lower, jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape), left_side=True, lower=True
    )


_factor = _matrixwise(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False))
_invert = _matrixwise(_solve)


@jax.custom_jvp
def cholesky(a: Array) -> Array:
    """Lower Cholesky factor of symmetric ``(..., d, d)``."""
    return jnp.sqrt(a) if a.shape[-1] == 1 else _factor(a)


@jax.custom_jvp
def invert_lower(lower: Array) -> Array:
    """Inverse of lower-triangular ``(..., d, d)``."""
    return 1 / lower if lower.shape[-1] == 1 else _invert(lower)


@jax.custom_jvp
def inverse_cholesky(a: Array) -> Array:
    """``invert_lower(cholesky(a))``, with a cheaper derivative."""
    return invert_lower(cholesky(a))


def lower_half(a: Array) -> Array:
    """The lower-triangular matrix that adds to its own transpose to give the symmetric ``a``."""
    d = a.shape[-1]
    return a * (np.tri(d) - np.eye(d) / 2).astype(a.dtype)


def _relative_change(inverse: Array, change: Array) -> Array:
    """``L^-1 dL`` for a Cholesky factor ``L`` with this inverse, when its matrix changes."""
    return lower_half(matmul(inverse, matmul(change, inverse.mT)))


cholesky.defjvps(lambda change, lower, _: matmul(lower, _relative_change(invert_lower(lower), change)))
invert_lower.defjvps(lambda change, inverse, _: -matmul(inverse, matmul(jnp.tril(change), inverse)))
inverse_cholesky.defjvps(lambda change, inverse, _: -matmul(_relative_change(inverse, change), inverse))


def diagonal(a: Array) -> Array:
    """That of ``(..., d, d)``. The derivative of ``jnp.diagonal`` would be a loop over its elements."""
    return jnp.where(np.eye(a.shape[-1], dtype=bool), a, 0).sum(-1)


def log_diagonal(lower: Array) -> Array:
    """Log-determinant of triangular ``(..., d, d)``."""
    return jnp.log(jnp.abs(diagonal(lower))).sum(-1)


def shrink(scale: Array, information: Array) -> Array:
    """Update ``x = scale @ e``, ``e ~ N(0, I)``, by a Gaussian observation with this information on ``x``.

    Returns a triangular square root of the updated covariance of ``e``. The matrix that is
    factorised is the identity plus a positive semi-definite one, so it needs no jitter.
    """
    return inverse_cholesky(jnp.eye(scale.shape[-1]) + matmul(scale.mT, matmul(information, scale))).mT


def standard_normal_log_prob(x: Array) -> Array:
    """Log density of ``N(0, I)`` over the last axis."""
    return -0.5 * (x**2).sum(-1) - 0.5 * x.shape[-1] * jnp.log(2 * jnp.pi)
