"""The recursion of the conditional correlations, its likelihood and its derivatives.

    Q[t] = (1 − a − b) S + a x[t-1] x[t-1]′ + b Q[t-1],    Q[1] = S

The shocks x are the standardised residuals z, or under Aielli's correction z √diag(Q). Throughout,
``theta`` holds a and b, and ``target`` is S, of shape (n, n).

The likelihood takes rows a segment at a time, so that the factorisations are batched while only a
few matrices are held at once, and segments of padding are skipped. A CPU steps through a short
segment. An accelerator takes a long one, and solves for all its rows at once, as Q is linear in its
past.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import cholesky, triangular_solve

from jaxvol.models.multivariate import Dynamics
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import loops
from jaxvol.runtime.devices import on_cpu

SEGMENT = 16
# On an accelerator, the matrices of a segment hold at most so many numbers.
_SEGMENT_NUMBERS = 2**20


class DccSample(NamedTuple):
    """The standardised residuals to which the correlations are fitted.

    Attributes
    ----------
    z
        The residuals, of shape (rows, n), padded with zeros to a multiple of ``SEGMENT`` rows.
    real
        Which rows are not padding, of shape (rows,).
    counted
        Which rows are in the likelihood and in S, of shape (rows,).
    held
        The entries of S that are fixed, and NaN for the rest, of shape (n, n).
    """

    z: Array
    real: Array
    counted: Array
    held: Array


class Curvature(NamedTuple):
    """The second derivatives of the log-likelihood, with a or b along the first axis.

    Attributes
    ----------
    theta, z, target
        Those in a and b, of shape (2, 2); in z, of shape (2, rows, n); and in S, of shape
        (2, n, n).
    """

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
    scaled = matrices * (scale[..., :, None] * scale[..., None, :])
    if xp.on_host(matrices):
        # Writing to a view of the diagonals saves NumPy a pass over all the matrices.
        np.einsum("...ii->...i", scaled)[...] = 1.0
        return scaled
    return jnp.where(jnp.eye(matrices.shape[-1], dtype=bool), 1.0, scaled)


def shocks(dynamics: Dynamics, theta: Array, sample: DccSample) -> Array:
    """Return the shocks of a sample, of shape (rows, n). They need only the diagonal of Q."""
    if not dynamics.corrected:
        return sample.z
    ones = jnp.ones_like(sample.z[0])
    if not on_cpu():
        # The squared shock is z² times the diagonal, which therefore is linear in its past too.
        slopes = dynamics.step(theta, 0.0, sample.z**2, ones)
        inflow = dynamics.step(theta, 1.0, 0 * ones, 0 * ones)
        return shock(dynamics, _all_at_once(ones, slopes, inflow, sample.real)[1], sample.z)

    def step(diagonal: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        z, real = row
        x = shock(dynamics, diagonal, z)
        return jnp.where(real, dynamics.step(theta, 1.0, x**2, diagonal), diagonal), x

    return jax.lax.scan(step, ones, (sample.z, sample.real))[1]


def sample_target(dynamics: Dynamics, theta: Array, sample: DccSample) -> Array:
    """Return S, of shape (n, n): the shocks' sample correlations, apart from any that are held."""
    return _correlations_of(shocks(dynamics, theta, sample), sample)


def loglik_terms(
    dynamics: Dynamics, theta: Array, sample: DccSample, shift: Array | float = 0.0
) -> Array:
    """Return each row's normal log density of z, less its constant, of shape (rows,).

    A row that is not counted has zero. ``shift`` is added to S, to give derivatives in S.
    """
    x = shocks(dynamics, theta, sample)
    target = _correlations_of(x, sample) + shift
    length = _segment_length(*x.shape)

    def step(q: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x, real = row
        return jnp.where(real, advance(dynamics, theta, target, q, x), q), q

    def segment(q: Array, x: Array, z: Array, real: Array) -> tuple[Array, Array]:
        if on_cpu():
            q, matrices = jax.lax.scan(step, q, (x, real))
        else:
            inflows = advance(dynamics, theta, target, jnp.zeros(()), x)
            q, matrices = _all_at_once(q, theta[1], inflows, real)
        diagonal = jnp.diagonal(matrices, axis1=1, axis2=2)
        density = log_density(matrices, z * jnp.sqrt(diagonal)) + jnp.log(diagonal).sum(1) / 2
        return q, density

    @jax.checkpoint
    def unless_padding(q: Array, rows: tuple[Array, ...]) -> tuple[Array, Array]:
        _, _, real = rows
        moved: tuple[Array, Array] = jax.lax.cond(
            real[0], segment, lambda q, *_: (q, jnp.zeros(length)), q, *rows
        )
        return moved

    rows = tuple(v.reshape(-1, length, *v.shape[1:]) for v in (x, sample.z, sample.real))
    found: Array = jax.lax.scan(unless_padding, target, rows)[1]
    return jnp.where(sample.counted, found.ravel(), 0.0)


def scores(dynamics: Dynamics, theta: Array, sample: DccSample) -> tuple[Array, Array]:
    """Return each row's gradient in a and b, of shape (rows, 2), and the ``loglik_terms``."""

    def terms_twice(theta: Array) -> tuple[Array, Array]:
        terms = loglik_terms(dynamics, theta, sample)
        return terms, terms

    both: tuple[Array, Array] = jax.jacfwd(terms_twice, has_aux=True)(theta)
    return both


def curvature(dynamics: Dynamics, theta: Array, sample: DccSample) -> Curvature:
    """Return the second derivatives of the log-likelihood, for the two-step standard errors.

    The gradient is taken in reverse mode, which reaches every z in one pass.
    """

    def total(theta: Array, z: Array, shift: Array) -> Array:
        return loglik_terms(dynamics, theta, sample._replace(z=z), shift).sum()

    def gradients(theta: Array) -> tuple[Array, ...]:
        return tuple(jax.grad(total, (0, 1, 2))(theta, sample.z, jnp.zeros_like(sample.held)))

    def along(direction: Array) -> tuple[Array, ...]:
        change: tuple[Array, ...] = jax.jvp(gradients, (theta,), (direction,))[1]
        return change

    return Curvature(*jax.lax.map(along, jnp.eye(len(theta))))


def target_change(
    dynamics: Dynamics, theta: Array, sample: DccSample, of_theta: Array, of_z: Array
) -> Array:
    """Return the directional derivative of S, of shape (n, n).

    The direction is ``of_theta`` in a and b, of shape (2,), and ``of_z`` in z, of shape (rows, n).
    """

    def moved(theta: Array, z: Array) -> Array:
        return sample_target(dynamics, theta, sample._replace(z=z))

    change: Array = jax.jvp(moved, (theta, sample.z), (of_theta, of_z))[1]
    return change


def correlations(dynamics: Dynamics, theta: Array, target: Array, x: Array) -> Array:
    """Return the correlation matrix of each row given the rows before it, as (rows, n, n).

    ``x`` holds the shocks, of shape (rows, n).
    """

    def step(q: Array, row: Array) -> tuple[Array, Array]:
        return advance(dynamics, theta, target, q, row), unit_diagonal(q)

    return loops.scan(step, target, x)[1]


def _segment_length(rows: int, count: int) -> int:
    """Return the length of a segment, which divides ``rows``, for ``count`` series."""
    length = SEGMENT
    while not on_cpu() and rows % (2 * length) == 0 and 2 * length * count**2 <= _SEGMENT_NUMBERS:
        length *= 2
    return length


def _all_at_once(first: Array, slopes: Array, inflows: Array, real: Array) -> tuple[Array, Array]:
    """Run ``loops.linear_recursion``, standing still in the rows that are not ``real``."""
    real = real.reshape(-1, *(1,) * first.ndim)
    return loops.linear_recursion(
        first, jnp.where(real, slopes, 1.0), jnp.where(real, inflows, 0.0)
    )


def _correlations_of(x: Array, sample: DccSample) -> Array:
    """Return the correlations of the counted rows of ``x``, with the held entries in place."""
    counted = sample.counted[:, None]
    centred = jnp.where(counted, x - x.mean(axis=0, where=counted), 0.0)
    if not on_cpu():
        # XLA can fail to compile the product's derivative for a GPU if it fuses the shocks into it.
        centred = jax.lax.optimization_barrier(centred)
    return jnp.where(jnp.isnan(sample.held), unit_diagonal(centred.T @ centred), sample.held)


def _solve_lower(factor: Array, right: Array) -> Array:
    """Solve L x = ``right`` for a stack of lower triangular factors L."""
    return triangular_solve(factor, right, left_side=True, lower=True)


def _log_density_from_factor(factor: Array, whitened: Array) -> Array:
    """Return ``log_density`` from the Cholesky factors L of Q, and the vectors L⁻¹w."""
    return -jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum(1) - (whitened**2).sum(1) / 2


@jax.custom_jvp
def log_density(q: Array, w: Array) -> Array:
    """Return −(ln |Q| + w′Q⁻¹w) / 2 for Q of shape (rows, n, n) and w of shape (rows, n).

    It is NaN where Q is not positive definite.
    """
    factor = cholesky(q, symmetrize_input=False)
    return _log_density_from_factor(factor, _solve_lower(factor, w[..., None])[..., 0])


@log_density.defjvp
def _log_density_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return ``log_density`` and its derivative along changes in Q and w."""
    # One inverse serves every direction, where a factor's derivative is cubic work for each.
    (q, w), (dq, dw) = primals, tangents
    factor = cholesky(q, symmetrize_input=False)
    root = _solve_lower(factor, jnp.broadcast_to(jnp.eye(w.shape[1]), q.shape))
    whitened = (root * w[:, None]).sum(axis=2)
    v = (root * whitened[..., None]).sum(axis=1)
    slope = (v[:, None] * v[..., None] - root.mT @ root) / 2
    return _log_density_from_factor(factor, whitened), (slope * dq).sum(axis=(1, 2)) - (v * dw).sum(
        axis=1
    )
