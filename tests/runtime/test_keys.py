"""Random numbers on the host, against JAX's Threefry and the normal distribution."""

import jax
import numpy as np
import scipy.stats

from mortjax.runtime import keys
from mortjax.runtime.compile import compiled, precision


def test_the_host_has_the_numbers_of_jax():
    key = keys.seeded(2**70 + 5)
    np.testing.assert_array_equal(keys.fold(key, 3, 9), jax.random.fold_in(jax.random.fold_in(key, 3), 9))
    with precision():
        inside = compiled(lambda key: keys.normals(keys.fold(key, 4), (3, 5)))(key)
    np.testing.assert_allclose(keys.normals(keys.fold(key, 4), (3, 5)), inside, rtol=1e-12)


def test_streams_are_normal_and_independent():
    count, draws = 20_001, keys.normals(keys.fold(keys.seeded(0), np.arange(6)), (20_001,))
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 1e-4
    rows = np.vstack([draws, np.roll(draws[0], 1)])
    for series in (rows, rows**2):
        assert np.abs(np.corrcoef(series) - np.eye(len(rows))).max() < 4.5 / np.sqrt(count)
