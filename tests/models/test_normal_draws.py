"""The package's normal draws against JAX's and SciPy's."""

import jax
import numpy as np
import pytest
from scipy.special import erfinv

from jaxvol.models import normal_draws

pytestmark = pytest.mark.usefixtures("float64")


def test_the_draws_are_those_of_jax():
    key = jax.random.key(0)
    ours = jax.jit(normal_draws.normal, static_argnums=1)(key, 1_000_000)
    np.testing.assert_allclose(ours, jax.random.normal(key, (1_000_000,)), rtol=1e-14)


def test_the_quantile_is_right_in_all_three_ranges():
    # For these k the square of 1 − 2^-k is exact, or so nearly that its rounding does not show.
    tail = 1 - 2.0 ** -np.r_[1:27, 45:54]
    u = np.r_[-tail, np.linspace(-0.9, 0.9, 101), tail]
    np.testing.assert_allclose(jax.jit(normal_draws.quantile)(u), 2**0.5 * erfinv(u), rtol=1e-14)
