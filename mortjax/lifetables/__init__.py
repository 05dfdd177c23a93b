"""The one closed table behind every value: pure functions of NumPy or JAX arrays whose last axis is age."""
