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

_TOLERANCE = 0.02


def fault_in_distribution(model: Model) -> str:
    """What is wrong with a model's distribution at its starting values, or an empty string."""
    law = model.error_law
    if law is None or type(law).__module__.startswith("jaxvol.") or is_tracing():
        return ""
    return _fault(law)


@lru_cache(maxsize=64)
def _fault(law: Distribution) -> str:
    if any(parameter.name not in law.start for parameter in law.parameters):
        return ""
    mass, mean, square = call(_moments, law, static=1)
    if np.allclose([mass, mean, square], [1, 0, 1], rtol=0, atol=_TOLERANCE):
        return ""
    return (
        f"{law!r} is not standardised: its density integrates to {mass:.3g}, with a mean of "
        f"{mean:.3f} and a mean square of {square:.3g}, where 1, 0 and 1 are needed. So the "
        "variances, the persistence, the forecasts and any comparison of likelihoods do not mean "
        "what they say. Rescale z in its logpdf and its sample."
    )


def _moments(law: Distribution) -> Array:
    shape = {p.name: jnp.asarray(law.start[p.name], float) for p in law.parameters}
    z, masses = normal_scores.discretized(lambda z: law.logpdf(shape | law.constants(shape), z))
    return jnp.stack([masses.sum(), masses @ z / masses.sum(), masses @ z**2 / masses.sum()])
