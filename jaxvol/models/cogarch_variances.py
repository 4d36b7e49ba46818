"""COGARCH's variances in closed form: in the long run, between jumps, and over a gap."""

import math

import jax.numpy as jnp
from jax import Array

from jaxvol.models.base import (
    Params,
    Scalar,
)


def reversion_rate(params: Params) -> Array:
    """Return k = eta − phi, the rate at which the expected variance reverts to its mean."""
    return params["eta"] - params["phi"]


def long_run_variance(params: Params) -> Array:
    """Return E σ² = beta/k, or infinity if k is not positive."""
    k = reversion_rate(params)
    return jnp.where(k > 0, params["beta"] / jnp.where(k > 0, k, 1.0), jnp.inf)


def variance_after(spot: Array, inflow: Array, rate: Array, time: Array) -> Array:
    """Solve dσ² = (inflow − rate σ²) dt for σ² after ``time``, from ``spot``. All are scalars."""
    x = -rate * time
    return spot * jnp.exp(x) + inflow * time * (1 + x * _exp_remainder(x))


def increment_variance(params: Params, spot: Array, dt: Array, *, printed: bool) -> Array:
    """Compute ρ², the variance of y over a gap ``dt`` that starts at σ² = ``spot``.

    This form does not divide by k, so it holds down to k = 0. ``printed`` selects the published
    formula, in which the exponent has the wrong sign.
    """
    sign = 1 if printed else -1
    x = sign * reversion_rate(params) * dt
    remainder = _exp_remainder(x)
    return dt * (spot * (1 + x * remainder) - sign * params["beta"] * dt * remainder)


def _exp_remainder(x: Array) -> Array:
    """Compute (eˣ − 1 − x) / x², by its series where the subtraction would lose digits."""
    near = jnp.abs(x) < 0.25
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series: Scalar = 0.0
    for n in reversed(range(2, 13)):
        series = series * small + 1 / math.factorial(n)
    return jnp.where(near, series, (jnp.exp(large) - 1 - large) / large**2)
