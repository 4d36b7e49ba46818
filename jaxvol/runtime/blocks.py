"""Run a function over a batch a few series at a time, inside a program or around one.

A batch is any pytree of arrays with the series along the first axis.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Positions, PyTree, as_operand
from jaxvol.data.buffers import aligned_zeros
from jaxvol.data.series import Series
from jaxvol.runtime import devices
from jaxvol.runtime.padding import pad_rows
from jaxvol.runtime.programs import Program, to_numpy
from jaxvol.runtime.schedule import Route, Schedule

Result = TypeVar("Result")
Batch = TypeVar("Batch")

# What one block may store along time, on a CPU.
_STORED_BYTES = 2**28


def narrow_width(width: int, capacity: int, arrays: int, cpu: bool) -> int:
    """Return the largest divisor of ``width`` at which a block takes little memory.

    The block's function stores ``arrays`` arrays of ``capacity`` rows for each series.
    """
    # On an accelerator, the other half of a chunk's memory is left to its batch.
    stored = _STORED_BYTES if cpu else devices.usable_bytes(devices.current_device()) // 2
    most = min(max(stored // (8 * capacity * arrays), 1), width)
    return max(lanes for lanes in range(1, most + 1) if width % lanes == 0)


def narrowed(plan: Schedule, arrays: int) -> Schedule:
    """Return the schedule with its blocks cut down to ``narrow_width``."""
    return replace(plan, width=narrow_width(plan.width, plan.capacity, arrays, plan.cpu))


def head(batch: Batch, count: int) -> Batch:
    """Return the first ``count`` series of a batch, in NumPy arrays."""
    first: Batch = jax.tree.map(lambda x: np.asarray(x)[:count], batch)
    return first


def on_device(function: Callable[..., Result], *batches: PyTree) -> Result:
    """Apply a little arithmetic, written for NumPy and JAX alike, where the batches lie.

    NumPy spares a CPU a compilation, but would copy the batches off an accelerator.
    """
    return function(*to_numpy(batches)) if devices.on_cpu() else Program(function)(*batches)


def selected(batch: Series, rows: Positions, size: int) -> Series:
    """Return a batch of ``size`` series that begins with these, and whose others mean nothing.

    A batch on an accelerator stays there.
    """
    if not devices.on_cpu():
        return Program(_take)(batch, np.resize(rows, size))

    def at_front(source: Floats) -> Floats:
        front = aligned_zeros(size, source.shape[1])
        front[: len(rows)] = source[rows]
        return front

    columns, length = to_numpy(batch)
    return Series(jax.tree.map(at_front, columns), as_operand(pad_rows(length[rows], size)))


def by_blocks(
    function: Callable[..., Result], width: int, count: Array, *batches: PyTree
) -> Result:
    """Apply ``function`` to ``width`` series at a time, in a loop inside a compiled program.

    The result has as many rows as the batches. Only the blocks that reach into the first ``count``
    series are computed, and the other rows are zero.
    """
    size = len(jax.tree.leaves(batches)[0])
    if size == width:
        return function(*batches)

    @jax.jit
    def block(index: Array | int, batches: PyTree) -> Result:
        return function(*_slice(width, batches, index * width))

    def fill(index: Array, done: Result) -> Result:
        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, index * width, 0)

        filled: Result = jax.tree.map(put, done, block(index, batches))
        return filled

    shapes = jax.eval_shape(block, 0, batches)
    zeros = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    result: Result = jax.lax.fori_loop(0, -(-count // width), fill, zeros)
    return result


def on_batch(run: Callable[..., Result], plan: Schedule, count: int, *batches: PyTree) -> Result:
    """Call a compiled program on the first ``count`` series, in the shape that the route compiles.

    The large route has one shape of batch, and takes it whole. The others take a block at a time,
    so that no program depends on the number of series. Rows past ``count`` mean nothing.
    """
    if plan.route is Route.LARGE:
        return run(*batches)
    return _joined(lambda first: run(*_block(batches, first, plan.width)), plan.width, count)


def in_blocks(
    function: Callable[..., PyTree], problem: object, plan: Schedule, batch: PyTree, params: Floats
) -> list[Floats]:
    """Compile ``function(problem, cpu, block, theta)``, and run it a block at a time on any route.

    ``params`` has one row for each series that is wanted. The function returns a tuple of arrays
    with the series first, and these come back as NumPy arrays with as many rows as ``params``.
    """
    run, width = Program(function, static=2, effort=plan.effort), plan.width

    def of_block(first: int) -> PyTree:
        theta = params.take(np.arange(first, first + width), axis=0, mode="wrap")
        return run(problem, plan.cpu, _block(batch, first, width), theta)

    return [array[: len(params)] for array in _joined(of_block, width, len(params))]


def _joined(of_block: Callable[[int], Result], width: int, count: int) -> Result:
    """Call a function with each block's first row, and stack its results in NumPy arrays."""
    parts = [to_numpy(of_block(first)) for first in range(0, count, width)]
    whole: Result = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return whole


def _block(batch: PyTree, first: int, width: int) -> PyTree:
    """Return ``width`` series from row ``first`` on, without moving the batch off its device."""
    leaf = jax.tree.leaves(batch)[0]
    if len(leaf) == width:
        return batch
    # A view, since a compiled slice would copy the whole of a NumPy array for each block.
    if isinstance(leaf, np.ndarray):
        return jax.tree.map(lambda x: x[first : first + width], batch)
    return Program(_slice, static=1)(width, batch, first)


def _take(batch: Series, rows: Positions) -> Series:
    taken: Series = jax.tree.map(lambda x: x[rows], batch)
    return taken


def _slice(width: int, batch: PyTree, first: Array | int) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, width), batch)
