"""Small dense linear algebra for a batch that lies along the last axis.

A library call for each 3 by 3 matrix would cost more than the likelihood pass beside it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")


def over_lanes(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function of one series, applied to each lane."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def series_last(tree: Tree) -> Tree:
    """A batch with the series first, moved into the lanes."""
    moved: Tree = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)
    return moved


def series_first(tree: Tree) -> Tree:
    """The inverse of ``series_last``."""
    moved: Tree = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)
    return moved


def select(mask: Array, chosen: Tree, other: Any) -> Tree:
    """``chosen`` in the lanes where ``mask`` holds, and ``other`` in the rest."""
    selected: Tree = jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)
    return selected


def eye(size: int, like: Array) -> Array:
    """The identity matrix in every lane."""
    identity = jnp.eye(size, dtype=like.dtype)[:, :, None]
    return jnp.broadcast_to(identity, (size, size, like.shape[-1]))


def dot(a: Array, b: Array) -> Array:
    """The inner product over the first axis."""
    if len(a) == 0:
        return jnp.zeros(jnp.broadcast_shapes(a.shape[1:], b.shape[1:]), a.dtype)
    # Written out, a short sum fuses with its neighbours and vectorises across the lanes.
    terms = a * b
    return sum(terms[1:], terms[0]) if len(terms) <= 16 else terms.sum(axis=0)


def transpose(matrix: Array) -> Array:
    """The transpose in every lane."""
    return matrix.swapaxes(0, 1)


def apply(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector."""
    return dot(transpose(matrix), vector[:, None])


def multiply(a: Array, b: Array) -> Array:
    """A matrix times a matrix."""
    return dot(transpose(a)[:, :, None], b[:, None])


def outer(a: Array, b: Array) -> Array:
    """The outer product."""
    return a[:, None] * b


def diagonal(matrix: Array) -> Array:
    """The diagonal, as a vector."""
    return jnp.where(eye(len(matrix), matrix) > 0, matrix, 0.0).sum(axis=0)


def first_largest(values: Array) -> Array:
    """A mask of the first largest entry of each lane."""
    places = jnp.arange(len(values))[:, None]
    return places == jnp.where(values == values.max(axis=0), places, len(values)).min(axis=0)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor L of a positive definite matrix, and the inverse of L."""
    size = len(matrix)
    places = jnp.arange(size)[:, None]
    floor = np.finfo(matrix.dtype).eps * diagonal(matrix)

    def eliminate(j: Array, rows: Array) -> Array:
        # Row operations that turn [A | I] into [L' | inverse of L].
        def at(array: Array) -> Array:
            return jnp.asarray(jax.lax.dynamic_index_in_dim(array, j, keepdims=False))

        row = at(rows)
        row = row * jax.lax.rsqrt(jnp.maximum(at(row), at(floor)))
        below = jnp.where(places > j, row[:size], 0.0)
        return jnp.where((places == j)[:, None], row, rows - outer(below, row))

    rows = jnp.concatenate([matrix, eye(size, matrix)], axis=1)
    rows = jax.lax.fori_loop(0, size, eliminate, rows)
    return transpose(rows[:, :size]), rows[:, size:]
