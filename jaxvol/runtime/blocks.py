"""Work on a batch a few series at a time, where it stores arrays along time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.series import Series

_STORED_BYTES = 2**28


def narrow_width(width: int, capacity: int, arrays: int, cpu: bool) -> int:
    """The largest divisor of ``width`` at which so many arrays a series take little memory."""
    most = min(max(_STORED_BYTES // (8 * capacity * arrays), 1), width) if cpu else width
    return max(lanes for lanes in range(1, most + 1) if width % lanes == 0)


def head(batch: Series, count: int) -> Series:
    """The first ``count`` series of a batch, in NumPy arrays."""
    first: Series = jax.tree.map(lambda x: np.asarray(x)[:count], batch)
    return first


def with_capacity(batch: Series, capacity: int) -> Series:
    """A batch in NumPy arrays, with its padding cut or extended to so many rows a series."""
    more = max(capacity - batch.rows.y.shape[1], 0)
    rows = jax.tree.map(lambda x: np.pad(x[:, :capacity], ((0, 0), (0, more))), batch.rows)
    return Series(rows, batch.length)


def by_blocks(function: Callable[..., Any], width: int, count: Array, *arguments: Any) -> Any:
    """``function`` on the first ``count`` series of arguments with the series first."""
    size = len(jax.tree.leaves(arguments)[0])
    if size == width:
        return function(*arguments)

    @jax.jit
    def block(index: Array | int, arguments: Any) -> Any:
        cut = lambda x: jax.lax.dynamic_slice_in_dim(x, index * width, width)  # noqa: E731
        return function(*jax.tree.map(cut, arguments))

    def fill(index: Array, done: Any) -> Any:
        put = lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, index * width, 0)  # noqa: E731
        return jax.tree.map(put, done, block(index, arguments))

    like = jax.eval_shape(block, 0, arguments)
    room = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
    return jax.lax.fori_loop(0, -(-count // width), fill, room)
