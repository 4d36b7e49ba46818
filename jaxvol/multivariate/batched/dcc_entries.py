"""One row's normal log density of z given Q, with its slopes, written out entry by entry.

A library call for each small matrix would cost far more than its arithmetic. Here Q has shape
(n, n, lanes) and z has shape (n, lanes), so that every operation is on a vector across
the lanes. The density lacks its constant, and is NaN where Q is not positive definite.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxvol.models.elementary import log
from jaxvol.runtime import lanes
from jaxvol.runtime.xla import once_with_tangent


def density(q: Array, z: Array) -> Array:
    """Return the log density, of shape (lanes,).

    Gaussian elimination takes out one series at a time, and its pivots multiply to |Q|.
    """
    series = range(len(z))
    rest = {(i, j): q[i, j] for i in series for j in range(i + 1)}
    diagonal = [rest[i, i] for i in series]
    w = [z[i] * jnp.sqrt(diagonal[i]) for i in series]
    pivots, squares = [], []
    for k in series:
        pivots.append(jnp.where(rest[k, k] > 0, rest[k, k], jnp.nan))
        inverse = 1 / pivots[k]
        squares.append(w[k] ** 2 * inverse)
        for i in series[k + 1 :]:
            multiple = rest[i, k] * inverse
            w[i] -= multiple * w[k]
            for j in range(k + 1, i + 1):
                rest[i, j] -= multiple * rest[j, k]
    determinant = jnp.asarray(math.prod(pivots[1:]) / math.prod(diagonal[1:]))
    return -(log(determinant) + sum(squares)) / 2


def slopes(q: Array, z: Array) -> tuple[Array, Array]:
    """Return the density's derivatives in Q, as (n, n, lanes), and in z, as (n, lanes)."""
    inverse, diagonal = _inverse(q), jnp.stack([q[i, i] for i in range(len(z))])
    root = jnp.sqrt(diagonal)
    v = once_with_tangent(sum(inverse[i] * z[i] * root[i] for i in range(len(z))))
    # The diagonal also scales Q to the correlations.
    own = lanes.eye(len(z), z) * (1 - v * z * root) / diagonal
    return (lanes.outer(v, v) - inverse + own) / 2, -v * root


def _inverse(q: Array) -> Array:
    """Invert matrices of shape (n, n, lanes) by sweeping each pivot, which gives minus Q⁻¹."""
    series = range(len(q))
    swept = {frozenset((i, j)): q[i, j] for i in series for j in range(i + 1)}
    for k in series:
        reciprocal = 1 / swept[frozenset((k,))]
        column = {i: swept[frozenset((i, k))] for i in series if i != k}
        for i, entry in column.items():
            for j in (j for j in column if j <= i):
                swept[frozenset((i, j))] -= entry * column[j] * reciprocal
            swept[frozenset((i, k))] = entry * reciprocal
        swept[frozenset((k,))] = -reciprocal
    stored = {pair: once_with_tangent(-entry) for pair, entry in swept.items()}
    rows = [jnp.stack([stored[frozenset((i, j))] for j in series]) for i in series]
    return jnp.asarray(once_with_tangent(jnp.stack(rows)))
