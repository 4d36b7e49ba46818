import numpy as np


def assert_means(posterior, expected, rounding=0.0):
    """Within four simulation errors, and the rounding of the expected values."""
    error = (posterior.std_dev / np.sqrt(posterior.ess)).fillna(0)
    np.testing.assert_array_less((posterior.params - expected).abs(), 4 * error + rounding + 1e-15)
