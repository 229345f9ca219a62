"""Models written in JAX, NumPyro or PyMC."""
