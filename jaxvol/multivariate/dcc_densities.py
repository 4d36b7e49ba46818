"""The log density of standardised residuals z given Q: of all series together, or pair by pair.

Every density lacks its constant −(n / 2) ln 2π. ``nu`` is the degrees of freedom of a multivariate
t whose covariance is the correlation matrix, or None for the normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import cholesky, triangular_solve
from jax.scipy.special import gammaln

from jaxvol.array_types import Floats, Positions
from jaxvol.models.elementary import log

# The composite likelihood takes about so many pairs. More add time, and next to no precision.
_MOST_PAIRS = 2000


def joint_density(q: Array, z: Array, nu: Array | None = None) -> Array:
    """Return each row's log density, for Q of shape (rows, n, n) and z of shape (rows, n).

    It is NaN where Q is not positive definite.
    """
    diagonal = jnp.diagonal(q, axis1=1, axis2=2)
    log_determinant, distance = _determinant_and_distance(q, z * jnp.sqrt(diagonal))
    return _elliptical(log_determinant - jnp.log(diagonal).sum(axis=1), distance, z.shape[1], nu)


def composite_density(q: Array, z: Array, pairs: Array, nu: Array | None) -> Array:
    """Return each row's mean log density over m ``pairs``, of shape (2, m), times n / 2.

    ``q``, of shape (rows, n + m), has the diagonal of Q and then its entry for each pair. The
    factor gives the result the size of ``joint_density``, which it equals for two series.
    """
    (i, j), count = pairs, z.shape[1]
    scale = jax.lax.rsqrt(q[:, :count])
    rho, first, second = q[:, count:] * scale[:, i] * scale[:, j], z[:, i], z[:, j]
    distance = (first**2 + second**2 - 2 * rho * first * second) / (1 - rho**2)
    return _elliptical(log(1 - rho**2), distance, 2, nu).mean(axis=1) * count / 2


def composite_pairs(z: Floats) -> Positions:
    """Choose the pairs of the composite likelihood, as (2, m), for z of shape (rows, n).

    Few series give all their pairs. Many stand in a ring, where each is paired with its nearest
    neighbours. The ring is in the order of the first row, so that of the columns does not matter.
    """
    count = z.shape[1]
    if count * (count - 1) // 2 <= _MOST_PAIRS:
        return np.array(np.triu_indices(count, 1))
    ring, steps = np.argsort(z[0], kind="stable"), range(1, max(_MOST_PAIRS // count, 1) + 1)
    return np.hstack([[ring, np.roll(ring, step)] for step in steps])


def _elliptical(log_determinant: Array, distance: Array, count: int, nu: Array | None) -> Array:
    """Return the log density of ``count`` series from ln |R| and z′R⁻¹z."""
    if nu is None:
        return -(log_determinant + distance) / 2
    peak = gammaln((nu + count) / 2) - gammaln(nu / 2) - count / 2 * jnp.log((nu - 2) / 2)
    return peak - (log_determinant + (nu + count) * log(1 + distance / (nu - 2))) / 2


def _solve_lower(factor: Array, right: Array) -> Array:
    """Solve L x = ``right`` for a stack of lower triangular factors L."""
    return triangular_solve(factor, right, left_side=True, lower=True)


def _from_factor(factor: Array, whitened: Array) -> tuple[Array, Array]:
    """Return ``_determinant_and_distance`` from the Cholesky factors L of Q, and L⁻¹w."""
    return 2 * jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum(1), (whitened**2).sum(1)


@jax.custom_jvp
def _determinant_and_distance(q: Array, w: Array) -> tuple[Array, Array]:
    """Return ln |Q| and w′Q⁻¹w for Q of shape (rows, n, n) and w of shape (rows, n)."""
    factor = cholesky(q, symmetrize_input=False)
    return _from_factor(factor, _solve_lower(factor, w[..., None])[..., 0])


@_determinant_and_distance.defjvp
def _with_derivatives(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Return ``_determinant_and_distance`` and its derivatives along changes in Q and w."""
    # One inverse serves every direction, where a factor's derivative is cubic work for each.
    (q, w), (dq, dw) = primals, tangents
    factor = cholesky(q, symmetrize_input=False)
    root = _solve_lower(factor, jnp.broadcast_to(jnp.eye(w.shape[1]), q.shape))
    whitened = (root * w[:, None]).sum(axis=2)
    v = (root * whitened[..., None]).sum(axis=1)
    of_distance = (v * (2 * dw - (dq * v[:, None]).sum(axis=2))).sum(axis=1)
    return _from_factor(factor, whitened), ((root.mT @ root * dq).sum(axis=(1, 2)), of_distance)
