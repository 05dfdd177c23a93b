"""Compiling a test's own JAX code, which takes far longer than running it."""

import jax

from mortjax.runtime.compile import _compiler_options


def quickly(function, light=True):
    """Compiled whole, under the package's own options; with the least effort if it does ``light`` work."""
    return jax.jit(function, compiler_options=_compiler_options(light))
