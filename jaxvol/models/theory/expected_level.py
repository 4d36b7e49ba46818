"""The expected next level of any variance equation, by quadrature over its own step.

These serve a model that states no formula of its own, or whose parent's formula does not hold for
it. Every array that they take or return has shape ().
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.inheritance import changes_filter
from jaxvol.models.parameter import Params
from jaxvol.models.theory.protocols import Equation


def next_level(model: Equation, params: Params, variance: Array) -> Array:
    """Compute the expected next level when every earlier period has this variance."""
    z, weights = model.distribution.quadrature(params)
    level = model.to_level(params, variance)
    news_lags, level_lags = model.lag_counts

    def after(z: Array) -> Array:
        news = model.news(params, jnp.sqrt(variance) * z, level)
        return model.step(params, (news,) * news_lags, (level,) * level_lags)

    probabilities, limit = jnp.exp(weights), _extreme_variance()
    values = jax.vmap(after)(jnp.clip(z, -limit, limit))
    return (probabilities * jnp.where(probabilities > 0, values, 0.0)).sum() / probabilities.sum()


def intercept(model: Equation, params: Params) -> Array:
    """Compute the expected next level when all earlier levels are zero.

    That is at a variance of next to zero, or of one if the level is a logarithm.
    """
    tiny, one = jnp.asarray(_extreme_variance() ** -3), jnp.ones(())
    nearer = jnp.abs(model.to_level(params, tiny)) < jnp.abs(model.to_level(params, one))
    return next_level(model, params, jnp.where(nearer, tiny, one))


def persistence(model: Equation, params: Params) -> Array:
    """Compute the expected level's slope at very large variances, which decides stationarity."""
    variances = _extreme_variance() * jnp.array([1.0, 4.0])
    earlier = jax.vmap(lambda x: model.to_level(params, x))(variances)
    later = jax.vmap(lambda x: next_level(model, params, x))(variances)
    return (later[1] - later[0]) / (earlier[1] - earlier[0])


def is_linear(model: Equation, params: Params, usual: Array) -> Array:
    """Tell whether the expected level is the intercept plus the persistence times the last level.

    That is tried at variances from far below to far above that of the level ``usual``. The answer
    is True if ``usual`` is infinite, and False for a model with a changed filter.
    """
    if changes_filter(model):
        return jnp.zeros((), bool)
    constant, slope = model.intercept(params), model.persistence(params)

    def holds(variance: Array) -> Array:
        rise = slope * model.to_level(params, variance)
        miss = next_level(model, params, variance) - constant - rise
        return jnp.abs(miss) <= 1e-4 * (jnp.abs(constant) + jnp.abs(rise))

    variances = model.to_variance(params, usual) * 4.0 ** jnp.arange(-3, 6)
    return jax.vmap(holds)(variances).all() | jnp.isinf(usual)


def _extreme_variance() -> float:
    """Return the number whose tenth power is the largest float of the current precision."""
    return float(np.finfo(jnp.result_type(float)).max ** 0.1)
