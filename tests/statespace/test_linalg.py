from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mortjax.statespace.linalg import cholesky, inverse_cholesky, invert_lower


@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 4, 4), (2, 9, 30, 30)])  # the last is split into batches
def test_factors_and_their_derivatives_equal_jaxs(shape):
    rng = np.random.default_rng(0)
    a, change = (x @ x.mT for x in rng.standard_normal((2, *shape)))
    a += np.eye(shape[-1])

    def ours(a):
        return cholesky(a), invert_lower(cholesky(a)), inverse_cholesky(a)

    def theirs(a):
        inverse = jnp.linalg.inv(jnp.linalg.cholesky(a))
        return jnp.linalg.cholesky(a), inverse, inverse

    found, expected = (jax.jit(partial(jax.jvp, jax.vmap(f)))((a,), (change,)) for f in (ours, theirs))
    np.testing.assert_allclose(found, expected, atol=1e-9)
