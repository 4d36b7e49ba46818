"""The one recursion behind simulations and forecasts gives the same paths on NumPy and on JAX."""

import numpy as np
import pytest

from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_paths, dependence
from jaxvol.runtime.programs import call
from tests.multivariate import plain
from tests.multivariate.plain import RHO

THETA = np.array([0.1, 0.8])


def normal_paths(dynamics, theta, target, first_q, noise):
    return dcc_paths.simulate(dynamics, theta, target, first_q, noise, dependence.by_factor)


@pytest.mark.parametrize("corrected", [False, True])
def test_numpy_and_jax_agree_from_any_first_q(corrected):
    noise = np.random.default_rng(0).standard_normal((30, 3, 4))
    arguments = Dynamics(corrected), THETA, RHO, np.eye(3) + RHO, noise
    on_host, compiled = normal_paths(*arguments), call(normal_paths, *arguments, static=1)
    for own, other in zip(on_host, compiled, strict=True):
        assert isinstance(own, np.ndarray)
        np.testing.assert_allclose(own, other, rtol=0, atol=1e-12)


def test_the_recursion_starts_from_the_first_q():
    noise = np.random.default_rng(0).standard_normal((30, 3, 1))
    paths = normal_paths(Dynamics(), THETA, RHO, 3 * RHO, noise)
    expected, _ = plain.correlations(paths.z[..., 0], *THETA, target=RHO, first=3.0)
    np.testing.assert_allclose(paths.correlations[:, 0], expected, rtol=0, atol=1e-12)
