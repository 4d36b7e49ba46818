"""The models that are linear in the logarithm of the squared shocks."""
