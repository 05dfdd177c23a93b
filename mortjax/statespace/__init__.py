"""State-space inference in pure JAX, with no mortality in it."""
