"""Absolute and logarithmic moments of the standardised error z, under a given distribution.

All follow from m(c) = E|z|^c, since each derivative in c brings down a factor ln |z|. In every
function ``shape`` holds the values of the distribution's parameters. They can be traced.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.distributions import Distribution, Normal, tail_index_of
from jaxvol.models.parameter import Params
from jaxvol.models.quadrature import real_line


class ErrorSummary(NamedTuple):
    """The moments of z that inference on a log model needs, each of shape ().

    Attributes
    ----------
    elnz2, var_lnz2
        The mean and the variance of ln z².
    covariance
        That of z² with ln z².
    kurtosis
        E z⁴, which may be infinite.
    tail_index
        The order at which the moments cease to exist, or infinity.
    """

    elnz2: Array
    var_lnz2: Array
    covariance: Array
    kurtosis: Array
    tail_index: Array

    @property
    def zeta2(self) -> Array:
        """ζ² = var(z² − ln z²), which is n times the variance of the estimate of E ln z²."""
        return self.var_lnz2 + self.kurtosis - 1 - 2 * self.covariance


def absolute_moments(dist: Distribution, shape: Params, powers: Array) -> Array:
    """Compute E|z|^c for a vector of c. It is finite only between −1 and the tail index."""
    params = {**shape, **dist.constants(shape)}
    exists = (powers > -1) & (powers < tail_index_of(dist, params))
    values = jax.vmap(lambda c: _moment(dist, params, c))(jnp.where(exists, powers, 0.0))
    return jnp.where(exists, values, jnp.inf)


def summary(dist: Distribution, shape: Params) -> ErrorSummary:
    """Compute the kurtosis of z and the moments of ln z²."""
    params = {**shape, **dist.constants(shape)}
    slope = jax.jacfwd(lambda c: jnp.add(*dist.partial_moments(params, c)))
    elnz2 = 2 * slope(0.0)
    return ErrorSummary(
        elnz2=elnz2,
        var_lnz2=4 * jax.jacfwd(slope)(0.0) - elnz2**2,
        covariance=2 * slope(2.0) - elnz2,
        kurtosis=absolute_moments(dist, shape, jnp.array([4.0]))[0],
        tail_index=jnp.asarray(tail_index_of(dist, params), float),
    )


def _moment(dist: Distribution, params: Params, power: Array) -> Array:
    """Compute E|z|^power, given that it exists. ``params`` includes the constants."""
    value = jnp.add(*dist.partial_moments(params, power))
    if type(dist).partial_moments is not Distribution.partial_moments:
        return value
    # Towards a power of −1 the integral gathers nearer to zero than any node. The rule misses as
    # much of a normal curve with the same height at zero, whose integral is known.
    nodes, weights = real_line(dist.mode(params))
    negative, normal = jnp.minimum(power, 0.0), Normal()
    terms = negative * jnp.log(jnp.maximum(jnp.abs(nodes), 1e-37)) + normal.logpdf({}, nodes)
    missed = jnp.exp(normal.log_moment({}, negative)) - jnp.exp(terms + weights).sum()
    height = jnp.exp(dist.logpdf(params, jnp.zeros(()))) * math.sqrt(2 * math.pi)
    return value + jnp.where((power < -0.25) & jnp.isfinite(height), height * missed, 0.0)
