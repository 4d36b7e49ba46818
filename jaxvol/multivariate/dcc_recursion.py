"""The recursion of the conditional correlations, its likelihood and its derivatives.

    Q[t] = (1 − a − b) S + a x[t-1] x[t-1]′ + b Q[t-1] + g (n[t-1] n[t-1]′ − N)

The shocks x are the standardised residuals z, or under Aielli's correction z √diag(Q). The last
term, in n = min(x, 0), is there only under asymmetry. Throughout, ``theta`` holds the k parameters
of ``Dynamics``, and ``target`` is that of a ``Course``, of shape (n, n).

The likelihood takes rows a segment at a time, so that the factorisations are batched while only a
few matrices are held at once, and segments of padding are skipped. A CPU steps through a short
segment. An accelerator takes a long one, and solves for all its rows at once, as Q is linear in its
past.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_densities, dcc_targets
from jaxvol.multivariate.dcc_targets import Course, Targets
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
        Each row's weight in the likelihood and in S, of shape (rows,).
    held
        The entries of S that are fixed, and NaN for the rest, of shape (n, n).
    shift
        What is added to S.
    pairs
        The m pairs of a composite likelihood, of shape (2, m), or None for the full one.
    """

    z: Array
    real: Array
    counted: Array
    held: Array
    shift: Array | float = 0.0
    pairs: Array | None = None


class Curvature(NamedTuple):
    """The second derivatives of the log-likelihood, with ``theta`` along the first axis.

    Attributes
    ----------
    theta, z
        Those in ``theta``, of shape (k, k), and in z, of shape (k, rows, n).
    target, negative
        Those in S and in any N, each of shape (k, n, n).
    """

    theta: Array
    z: Array
    target: Array
    negative: Array | None = None


def shock(dynamics: Dynamics, diagonal: Array, z: Array) -> Array:
    """Return what enters the recursion for z: under Aielli's correction, z times √diag(Q).

    The arrays have one shape, and may be NumPy's or JAX's.
    """
    return z * xp.sqrt(diagonal) if dynamics.corrected else z


def advance(dynamics: Dynamics, theta: Array, target: Array, q: Array, x: Array) -> Array:
    """Return the Q that follows ``q``, of shape (..., n, n), after shocks ``x`` of shape (..., n).

    The arrays may be NumPy's or JAX's.
    """
    negative = _outer(xp.minimum(x, 0.0)) if dynamics.asymmetric else 0.0
    return dynamics.step(theta, target, _outer(x), q, negative)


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


def sample_targets(
    dynamics: Dynamics, theta: Array, sample: DccSample, x: Array | None = None
) -> Targets:
    """Return S and N from the sample's shocks, which are ``x`` if the caller has them."""
    x = shocks(dynamics, theta, sample) if x is None else x
    return dcc_targets.of_shocks(dynamics, x, sample.counted, sample.held, sample.shift)


def loglik_terms(
    dynamics: Dynamics, theta: Array, sample: DccSample, shift: Array | None = None
) -> Array:
    """Return each row's log density of z, less its constant, of shape (rows,).

    A row that is not counted has zero, and no weight is applied. ``shift`` is added to N, to give
    derivatives in N.
    """
    x = shocks(dynamics, theta, sample)
    targets, nu = (
        sample_targets(dynamics, theta, sample, x),
        theta[-1] if dynamics.student else None,
    )
    if shift is not None and targets.negative is not None:
        targets = targets._replace(negative=targets.negative + shift)
    outer, density = _outer, partial(dcc_densities.joint_density, nu=nu)
    if sample.pairs is not None:
        # Only the diagonal of Q and the entries of the pairs are carried, in one vector.
        i, j = (jnp.append(jnp.arange(x.shape[1]), side) for side in sample.pairs)
        targets = jax.tree.map(lambda matrix: matrix[i, j], targets)
        outer = partial(_products, i, j)
        density = partial(dcc_densities.composite_density, pairs=sample.pairs, nu=nu)
    length = _segment_length(*x.shape)

    def moved(q: Array, x: Array) -> Array:
        tilt = 0.0 if targets.negative is None else outer(jnp.minimum(x, 0.0)) - targets.negative
        return dynamics.step(theta, targets.mean, outer(x), q, tilt)

    def step(q: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x, real = row
        return jnp.where(real, moved(q, x), q), q

    def segment(q: Array, x: Array, z: Array, real: Array) -> tuple[Array, Array]:
        if on_cpu():
            q, matrices = jax.lax.scan(step, q, (x, real))
        else:
            q, matrices = _all_at_once(q, theta[1], moved(jnp.zeros(()), x), real)
        return q, density(matrices, z)

    @jax.checkpoint
    def unless_padding(q: Array, rows: tuple[Array, ...]) -> tuple[Array, Array]:
        _, _, real = rows
        after: tuple[Array, Array] = jax.lax.cond(
            real[0], segment, lambda q, *_: (q, jnp.zeros(length)), q, *rows
        )
        return after

    rows = tuple(v.reshape(-1, length, *v.shape[1:]) for v in (x, sample.z, sample.real))
    found: Array = jax.lax.scan(
        unless_padding, dcc_targets.first_q(dynamics, theta, targets), rows
    )[1]
    return jnp.where(sample.counted != 0, found.ravel(), 0.0)


def scores(dynamics: Dynamics, theta: Array, sample: DccSample) -> tuple[Array, Array]:
    """Return each row's gradient, of shape (rows, k), and the ``loglik_terms``."""

    def terms_twice(theta: Array) -> tuple[Array, Array]:
        terms = loglik_terms(dynamics, theta, sample)
        return terms, terms

    both: tuple[Array, Array] = jax.jacfwd(terms_twice, has_aux=True)(theta)
    return both


def curvature(dynamics: Dynamics, theta: Array, sample: DccSample) -> Curvature:
    """Return the second derivatives of the log-likelihood, for the two-step standard errors.

    The gradient is taken in reverse mode, which reaches every z in one pass.
    """

    def total(theta: Array, z: Array, of_s: Array, of_n: Array | None) -> Array:
        moved = sample._replace(z=z, shift=sample.shift + of_s)
        return (sample.counted * loglik_terms(dynamics, theta, moved, of_n)).sum()

    def gradients(theta: Array) -> tuple[Array, ...]:
        zeros = jnp.zeros_like(sample.held)
        point = theta, sample.z, zeros, zeros if dynamics.asymmetric else None
        return tuple(jax.grad(total, (0, 1, 2, 3))(*point))

    def along(direction: Array) -> tuple[Array, ...]:
        change: tuple[Array, ...] = jax.jvp(gradients, (theta,), (direction,))[1]
        return change

    return Curvature(*jax.lax.map(along, jnp.eye(len(theta))))


def shock_changes(
    dynamics: Dynamics, theta: Array, sample: DccSample, of_theta: Array, of_z: Array
) -> Array:
    """Return the shocks' derivatives along m directions, of shape (rows, n, m).

    The directions are ``of_theta``, of shape (k, m), and ``of_z``, in the shape of the result.
    """

    def moved(theta: Array, z: Array) -> Array:
        return shocks(dynamics, theta, sample._replace(z=z))

    def along(*direction: Array) -> Array:
        change: Array = jax.jvp(moved, (theta, sample.z), direction)[1]
        return change

    return jax.vmap(along, -1, -1)(of_theta, of_z)


def correlations(dynamics: Dynamics, theta: Array, course: Course, x: Array) -> Array:
    """Return the correlation matrix of each row given the rows before it, as (rows, n, n).

    ``x`` holds the shocks, of shape (rows, n).
    """

    def step(q: Array, row: Array) -> tuple[Array, Array]:
        return advance(dynamics, theta, course.target, q, row), dcc_targets.unit_diagonal(q)

    return loops.scan(step, course.first, x)[1]


def _outer(x: Array) -> Array:
    """Return the outer products of vectors of shape (..., n)."""
    return x[..., :, None] * x[..., None, :]


def _products(i: Array, j: Array, x: Array) -> Array:
    """Return some entries of those products, along one last axis."""
    return x[..., i] * x[..., j]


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
