"""Strict stationarity: the Lyapunov exponent of a variance equation, and the constraint on it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.base import Model, Params
from jaxvol.models.theory.protocols import Equation


def first_order_exponent(model: Equation, params: Params) -> Array:
    """Compute E ln of the slope of one level in the last, for an equation with one lag.

    The result has shape (), and is NaN if it depends on the level.
    """
    z, weights = model.distribution.quadrature(params)

    def next_level(level: Array, z: Array) -> Array:
        news = model.news(params, jnp.sqrt(model.to_variance(params, level)) * z, level)
        return model.step(params, (news,), (level,) * model.lag_counts[1])

    def exponent(variance: Array) -> Array:
        level = model.to_level(params, variance)
        slopes = jax.vmap(jax.jacfwd(next_level), (None, 0))(level, jnp.clip(z, -1e6, 1e6))
        return (jnp.exp(weights) * jnp.log(jnp.maximum(jnp.abs(slopes), 1e-30))).sum()

    low, high = jax.vmap(exponent)(jnp.array([1.0, 4.0]))
    # A slope of zero is computed as rounding error, whose logarithm is arbitrary.
    return jnp.where(jnp.abs(jnp.exp(low) - jnp.exp(high)) < 1e-5, low, jnp.nan)


def strict_stationarity(model: Model) -> dict[str, Callable[[Params], dict[str, Array]]]:
    """Build the entry of ``named_constraints`` that keeps the Lyapunov exponent below zero."""

    def strict(params: Params) -> dict[str, Array]:
        return {"strict_stationarity": -1e-9 - jnp.asarray(model.top_lyapunov_exponent(params))}

    return {"strict_stationarity": strict}
