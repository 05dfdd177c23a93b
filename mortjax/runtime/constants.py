"""Keep a NumPy constant from carrying one precision into a program of the other."""

import functools
from contextlib import suppress
from typing import Any

import jax
import numpy as np


@functools.cache
def separate_precisions() -> None:
    """Have JAX convert each NumPy array afresh, if it would otherwise reuse a conversion to the other precision.

    JAX 0.10 remembers one by the array's identity alone. A model's constant would then fail to compile in float32
    after a fit in float64, or the other way round. There is no public hook.
    """
    with suppress(ImportError, AttributeError):
        from jax._src import dtypes, literals

        probe, seen = np.ones(2), []
        for double in (True, False):
            with jax.enable_x64(double):
                seen.append(dtypes.canonicalize_value(probe))

        def convert(array: np.ndarray) -> Any:
            return literals.TypedNdArray(np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype)))

        if seen[0].dtype == seen[1].dtype:
            register = getattr(dtypes, "register_canonicalize_value_handler", None)  # not in JAX 0.10.0
            (register or dtypes.canonicalize_value_handlers.__setitem__)(np.ndarray, convert)
