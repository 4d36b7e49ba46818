"""The recursion of the conditional correlations, its likelihood and its derivatives.

Rows are taken a segment at a time, so that the factorisations are batched while the memory stays
that of a few matrices, and segments of padding are skipped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax.linalg import cholesky, triangular_solve

from jaxvol.models.multivariate import Dynamics
from jaxvol.runtime import arrays as xp

SEGMENT = 16


class DccSample(NamedTuple):
    """Standardised residuals.

    Attributes:
        z: Time down the rows, padded with zeros to a multiple of ``SEGMENT``.
        real: Which rows are not padding.
        counted: Which rows are in the likelihood and in S.
        held: The entries of the sample_target S that are fixed, and NaN for the rest.
    """

    z: Array
    real: Array
    counted: Array
    held: Array


class Curvature(NamedTuple):
    """The derivatives of the log-likelihood's gradient, with a or b along the first axis."""

    theta: Array
    z: Array
    target: Array


def shock(dynamics: Dynamics, diagonal: Array, z: Array) -> Array:
    """Return what enters the recursion for z: under Aielli's correction, z times √diag(Q).

    The arrays have one shape, and may be NumPy's or JAX's.
    """
    return z * xp.sqrt(diagonal) if dynamics.corrected else z


def advance(dynamics: Dynamics, theta: Array, target: Array, q: Array, x: Array) -> Array:
    """Return the Q that follows ``q``, of shape (..., n, n), after shocks ``x`` of shape (..., n).

    The arrays may be NumPy's or JAX's.
    """
    return dynamics.step(theta, target, x[..., :, None] * x[..., None, :], q)


def unit_diagonal(matrices: Array) -> Array:
    """Scale covariance matrices, of shape (..., n, n), to correlations, on NumPy or on JAX."""
    scale = 1 / xp.sqrt(matrices.diagonal(0, -2, -1))
    identity = xp.library(matrices).eye(matrices.shape[-1], dtype=bool)
    return xp.where(identity, 1.0, matrices * (scale[..., :, None] * scale[..., None, :]))


def shocks(dynamics: Dynamics, theta: Array, sample: DccSample) -> Array:
    """What enters the recursion at each row. That needs only the diagonal of Q."""
    if not dynamics.corrected:
        return sample.z

    def step(diagonal: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = shock(dynamics, diagonal, row[0])
        return jnp.where(row[1], dynamics.step(theta, 1.0, x**2, diagonal), diagonal), x

    return jax.lax.scan(step, jnp.ones_like(sample.z[0]), (sample.z, sample.real))[1]


def sample_target(dynamics: Dynamics, theta: Array, sample: DccSample) -> Array:
    """S: the sample correlations of the shocks, apart from those that are held."""
    return _correlations_of(shocks(dynamics, theta, sample), sample)


def loglik_terms(
    dynamics: Dynamics, theta: Array, sample: DccSample, shift: Array | float = 0.0
) -> Array:
    """Each row's normal log density of z, less its constant, with ``shift`` added to S."""
    x = shocks(dynamics, theta, sample)
    target = _correlations_of(x, sample) + shift

    def step(q: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(row[1], advance(dynamics, theta, target, q, row[0]), q), q

    def segment(q: Array, x: Array, z: Array, real: Array) -> tuple[Array, Array]:
        q, matrices = jax.lax.scan(step, q, (x, real))
        diagonal = jnp.diagonal(matrices, axis1=1, axis2=2)
        density = _log_density(matrices, z * jnp.sqrt(diagonal)) + jnp.log(diagonal).sum(1) / 2
        return q, density

    @jax.checkpoint
    def unless_padding(q: Array, rows: tuple[Array, ...]) -> tuple[Array, Array]:
        moved: tuple[Array, Array] = jax.lax.cond(
            rows[2][0], segment, lambda q, *_: (q, jnp.zeros(SEGMENT)), q, *rows
        )
        return moved

    rows = tuple(v.reshape(-1, SEGMENT, *v.shape[1:]) for v in (x, sample.z, sample.real))
    found: Array = jax.lax.scan(unless_padding, target, rows)[1]
    return jnp.where(sample.counted, found.ravel(), 0.0)


def scores(dynamics: Dynamics, theta: Array, sample: DccSample) -> tuple[Array, Array]:
    """Each row's gradient with respect to a and b, and its term."""
    both: tuple[Array, Array] = jax.jacfwd(
        lambda theta: (loglik_terms(dynamics, theta, sample),) * 2, has_aux=True
    )(theta)
    return both


def curvature(dynamics: Dynamics, theta: Array, sample: DccSample) -> Curvature:
    """What the two-step standard errors need. Reverse mode reaches every z in one pass."""

    def total(theta: Array, z: Array, shift: Array) -> Array:
        return loglik_terms(dynamics, theta, sample._replace(z=z), shift).sum()

    def gradients(theta: Array) -> tuple[Array, ...]:
        return tuple(jax.grad(total, (0, 1, 2))(theta, sample.z, jnp.zeros_like(sample.held)))

    along = lambda direction: jax.jvp(gradients, (theta,), (direction,))[1]  # noqa: E731
    return Curvature(*jax.lax.map(along, jnp.eye(len(theta))))


def target_change(
    dynamics: Dynamics, theta: Array, sample: DccSample, of_theta: Array, of_z: Array
) -> Array:
    """The derivative of S along a change in a and b and in z."""
    moved = lambda theta, z: sample_target(dynamics, theta, sample._replace(z=z))  # noqa: E731
    change: Array = jax.jvp(moved, (theta, sample.z), (of_theta, of_z))[1]
    return change


def correlations(dynamics: Dynamics, theta: Array, target: Array, x: Array) -> Array:
    """The correlation matrix at each row of the shocks ``x``, given the rows before it."""

    def step(q: Array, row: Array) -> tuple[Array, Array]:
        return advance(dynamics, theta, target, q, row), unit_diagonal(q)

    return jax.lax.scan(step, target, x)[1]


def _correlations_of(x: Array, sample: DccSample) -> Array:
    counted = sample.counted[:, None]
    centred = jnp.where(counted, x - x.mean(axis=0, where=counted), 0.0)
    return jnp.where(jnp.isnan(sample.held), unit_diagonal(centred.T @ centred), sample.held)


def _solve(factor: Array, right: Array) -> Array:
    return triangular_solve(factor, right, left_side=True, lower=True)


def _from_factor(factor: Array, whitened: Array) -> Array:
    return -jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum(1) - (whitened**2).sum(1) / 2


@jax.custom_jvp
def _log_density(q: Array, w: Array) -> Array:
    """−(ln |Q| + w′Q⁻¹w) / 2 for a stack of matrices; NaN unless Q is positive definite."""
    factor = cholesky(q, symmetrize_input=False)
    return _from_factor(factor, _solve(factor, w[..., None])[..., 0])


@_log_density.defjvp
def _log_density_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # One inverse serves every direction, where a factor's derivative is cubic work for each.
    (q, w), (dq, dw) = primals, tangents
    factor = cholesky(q, symmetrize_input=False)
    root = _solve(factor, jnp.broadcast_to(jnp.eye(w.shape[1]), q.shape))
    whitened = (root * w[:, None]).sum(axis=2)
    v = (root * whitened[..., None]).sum(axis=1)
    slope = (v[:, None] * v[..., None] - root.mT @ root) / 2
    return _from_factor(factor, whitened), (slope * dq).sum(axis=(1, 2)) - (v * dw).sum(axis=1)
