"""Small dense linear algebra for a batch of series that lies along the last axis, one a lane.

A vector has the shape ``(k, lanes)`` and a matrix ``(m, k, lanes)``. A library call for each 3 by 3
matrix would cost more than the likelihood pass beside it, so the operations are written out. Apart
from ``over_lanes``, all of them run on NumPy arrays as well as on JAX's.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import PyTree, as_operand
from jaxvol.data.checks import FEW_PARAMETERS
from jaxvol.runtime import arrays as xp

Tree = TypeVar("Tree")

# Up to so many lanes, the number of calls to NumPy costs more than the arithmetic.
_FEW_LANES = 4


def over_lanes(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Vectorise a function of one series over the last axis of all its arguments and results."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def series_last(tree: Tree) -> Tree:
    """Move the series of a batch into the lanes: ``(series, ...)`` becomes ``(..., series)``."""
    moved: Tree = jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), tree)
    return moved


def series_first(tree: Tree) -> Tree:
    """Move the lanes of a batch to the front: ``(..., lanes)`` becomes ``(lanes, ...)``."""
    moved: Tree = jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), tree)
    return moved


def select(mask: Array, chosen: Tree, other: PyTree) -> Tree:
    """Take ``chosen`` in the lanes where ``mask`` holds, and ``other`` in the rest.

    ``mask`` has the shape ``(lanes,)``, and the two pytrees have the same structure.
    """
    selected: Tree = jax.tree.map(lambda a, b: xp.where(mask, a, b), chosen, other)
    return selected


def take(tree: Tree, chosen: ArrayLike) -> Tree:
    """Keep the lanes whose numbers ``chosen`` lists, in a pytree of NumPy arrays."""
    taken: Tree = jax.tree.map(lambda leaf: leaf.take(chosen, axis=-1), tree)
    return taken


def eye(size: int, like: Array) -> Array:
    """Return identity matrices, ``(size, size, lanes)``, with the lanes and dtype of ``like``."""
    identity = xp.library(like).eye(size, dtype=like.dtype)[:, :, None]
    return xp.broadcast_to(identity, (size, size, like.shape[-1]))


def dot(a: Array, b: Array) -> Array:
    """Sum ``a * b`` over the first axis: two vectors ``(k, lanes)`` give ``(lanes,)``.

    The other axes broadcast against each other.
    """
    if len(a) == 0:
        return xp.zeros(np.broadcast_shapes(a.shape[1:], b.shape[1:]), a)
    if xp.on_host(a, b):
        # Added in order, a lane's sum is the same to the last digit whatever lanes lie beside it.
        if a.shape[-1] <= _FEW_LANES:
            return cast(Array, np.add.accumulate(a * b)[-1])
        running = a[0] * b[0]
        for i in range(1, len(a)):
            running += a[i] * b[i]
        return running
    # Written out, a short sum fuses with its neighbours and vectorises across the lanes.
    terms = a * b
    return xp.once(sum(terms[1:], terms[0])) if len(terms) <= 16 else terms.sum(axis=0)


def total(terms: Array) -> Array:
    """Sum ``(k, ..., lanes)`` over the first axis. On NumPy it adds in order, as ``dot`` does."""
    return sum(terms, xp.zeros(terms.shape[1:], terms)) if xp.on_host(terms) else terms.sum(axis=0)


def transpose(matrix: Array) -> Array:
    """Transpose each lane's matrix: ``(m, k, lanes)`` becomes ``(k, m, lanes)``."""
    return matrix.swapaxes(0, 1)


def apply(matrix: Array, vector: Array) -> Array:
    """Multiply a matrix ``(m, k, lanes)`` by a vector ``(k, lanes)``, to give ``(m, lanes)``."""
    return dot(transpose(matrix), vector[:, None])


def multiply(a: Array, b: Array) -> Array:
    """Multiply the matrices ``(m, k, lanes)`` and ``(k, n, lanes)``, to give ``(m, n, lanes)``."""
    if len(b) > FEW_PARAMETERS:
        # Written out, the terms would take memory that grows with the cube of the size.
        return xp.moveaxis(series_first(a).copy() @ series_first(b).copy(), 0, -1)
    return dot(transpose(a)[:, :, None], b[:, None])


def outer(a: Array, b: Array) -> Array:
    """Return the outer product of ``(m, lanes)`` and ``(n, lanes)``, which is ``(m, n, lanes)``."""
    return a[:, None] * b


def diagonal(matrix: Array) -> Array:
    """Return the diagonal ``(k, lanes)`` of a matrix ``(k, k, lanes)``."""
    if xp.on_host(matrix):
        return matrix.diagonal().T
    return xp.where(eye(len(matrix), matrix) > 0, matrix, 0.0).sum(axis=0)


def first_largest(values: Array) -> Array:
    """Mark the first largest entry in each lane of ``(k, lanes)``, in a mask of that shape."""
    places = xp.arange(len(values), values)[:, None]
    return places == xp.where(values == values.max(axis=0), places, len(values)).min(axis=0)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor L of a positive definite matrix, and the inverse of L.

    All three have the shape ``(k, k, lanes)``. A pivot is taken as at least machine epsilon times
    its diagonal entry, so that rounding cannot make it negative.
    """
    size = len(matrix)
    if size > FEW_PARAMETERS and xp.on_host(matrix) and np.isfinite(matrix).all():
        # LAPACK is far quicker, but gives up where the loop below raises a pivot.
        with suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(series_first(matrix))
            return series_last((as_operand(factor), as_operand(np.tril(np.linalg.inv(factor)))))
    places = xp.arange(size, matrix)[:, None]
    floor = np.finfo(matrix.dtype).eps * diagonal(matrix)

    def eliminate(j: Array, rows: Array) -> Array:
        # Row operations that turn [A | I] into [L' | inverse of L].
        row = xp.row(rows, j)
        row = row * xp.rsqrt(xp.maximum(xp.row(row, j), xp.row(floor, j)))
        below = xp.where(places > j, row[:size], 0.0)
        return xp.where((places == j)[:, None], row, rows - outer(below, row))

    rows = xp.concatenate([matrix, eye(size, matrix)], axis=1)
    rows = xp.repeat(size, eliminate, rows)
    return transpose(rows[:, :size]), rows[:, size:]
