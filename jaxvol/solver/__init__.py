"""Constrained optimisation of any objective, on NumPy or JAX. It knows no model."""
