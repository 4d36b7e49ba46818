"""The conditions for a finite kurtosis of the shocks, behind the constraint ``finite_kurtosis``."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.errors import InputError
from jaxvol.models.distributions import Distribution
from jaxvol.models.parameter import Params, Scalar

# The matrix below has order⁴ entries.
MAX_ORDER = 8
# The fourth moment of a t is infinite at 4 degrees of freedom exactly.
_LOWEST_TAIL_INDEX = 4.001


def conditions(dist: Distribution, params: Params, radius: Scalar) -> dict[str, Array]:
    """Compute the labelled quantities, of shape (), that a finite kurtosis needs to be positive.

    ``radius`` is the factor by which E σ⁴ grows from one period to the next, and must be below 1.
    A distribution with a tail index also needs that to be above 4.
    """
    tail = dist.tail_index(params)
    errors = {}
    if tail is not None:
        errors["finite_kurtosis of z"] = jnp.minimum(tail, 1e6) - _LOWEST_TAIL_INDEX
    return {"finite_kurtosis": jnp.asarray(1 - radius)} | errors


def linear_radius(
    dist: Distribution, params: Params, alpha: Array, gamma: Array, beta: Array
) -> Array:
    """Compute the spectral radius of E[A ⊗ A], with A the companion matrix of a GJR equation.

    ``alpha``, ``gamma`` and ``beta`` have the coefficients by lag, each of shape (order,). The
    first column of A is beta + z² (alpha + gamma 1(z < 0)), and its other columns shift. The
    result has shape (), and for GARCH(1,1) it is β² + 2αβ + α² E z⁴.
    """
    order = len(alpha)
    if order > MAX_ORDER:
        raise InputError(f'"finite_kurtosis" is limited to order {MAX_ORDER}; got {order}.')
    first = jnp.eye(order)[0]
    fixed = jnp.outer(beta, first) + jnp.eye(order, k=1)
    down, up = jnp.outer(alpha + gamma, first), jnp.outer(alpha, first)
    share, fourth = dist.negative_share(params), dist.partial_moments(params, 4.0)
    mean = share * down + (1 - share) * up
    matrix = jnp.kron(fixed, fixed + mean) + jnp.kron(mean, fixed)
    matrix += fourth[0] * jnp.kron(down, down) + fourth[1] * jnp.kron(up, up)
    if order == 1:
        return matrix[0, 0]

    # Repeated squaring leaves the projector onto the leading eigenvector. Unlike ``eigvals`` it
    # can be differentiated twice, on any backend. The shift breaks ties of modulus.
    def square(power: Array, _: None) -> tuple[Array, None]:
        power = power @ power
        return power / jnp.abs(power).sum(), None

    projector, _ = jax.lax.scan(square, matrix + jnp.eye(order**2), length=30)
    return (matrix @ projector).sum() / projector.sum()
