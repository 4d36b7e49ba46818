"""Check that a user's error distribution has mean 0 and variance 1, as all else assumes."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models import normal_scores
from jaxvol.models.base import Model
from jaxvol.models.distributions import Distribution
from jaxvol.runtime.devices import is_tracing
from jaxvol.runtime.programs import call

# How far the density's integral, mean and mean square may lie from 1, 0 and 1.
_TOLERANCE = 0.02


def fault_in_distribution(model: Model) -> str:
    """Return a warning's text if a user's distribution is not standardised, or an empty string.

    The distribution is checked at its starting values, and not while JAX is tracing.
    """
    dist = model.error_law
    if dist is None or type(dist).__module__.startswith("jaxvol.") or is_tracing():
        return ""
    return _describe_fault(dist)


@lru_cache(maxsize=64)
def _describe_fault(dist: Distribution) -> str:
    """Return the text of ``fault_in_distribution``. A distribution with no start is not checked."""
    if any(parameter.name not in dist.start for parameter in dist.parameters):
        return ""
    mass, mean, square = call(_moments, dist, static=1)
    if np.allclose([mass, mean, square], [1, 0, 1], rtol=0, atol=_TOLERANCE):
        return ""
    return (
        f"{dist!r} is not standardised: its density integrates to {mass:.3g}, with a mean of "
        f"{mean:.3f} and a mean square of {square:.3g}, where 1, 0 and 1 are needed. So the "
        "variances, the persistence, the forecasts and any comparison of likelihoods do not mean "
        "what they say. Rescale z in its logpdf and its sample."
    )


def _moments(dist: Distribution) -> Array:
    """Return the density's integral, mean and mean square by quadrature, of shape (3,)."""
    shape = {p.name: jnp.asarray(dist.start[p.name], float) for p in dist.parameters}
    z, masses = normal_scores.discretized(lambda z: dist.logpdf(shape | dist.constants(shape), z))
    return jnp.stack([masses.sum(), masses @ z / masses.sum(), masses @ z**2 / masses.sum()])
