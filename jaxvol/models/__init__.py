"""Models, means and error distributions, in pure JAX."""
