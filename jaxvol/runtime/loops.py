"""Loops in the form that suits the device: JAX's plain ones on a CPU, and wider ones elsewhere.

On an accelerator the host launches a few kernels in each turn of a loop, and a launch takes longer
than a step's arithmetic. So a turn takes several rows, which XLA fuses into the same few kernels,
and work that need not wait for its turn is done side by side. The results differ only by rounding.
``make gpu-check`` counts the launches.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxvol.array_types import PyTree
from jaxvol.models import time_scan
from jaxvol.runtime.devices import jit_is_disabled, on_cpu
from jaxvol.runtime.xla import after

Carry = TypeVar("Carry")
Outputs = TypeVar("Outputs")
Totals = TypeVar("Totals")

# A turn takes at most so many rows and operations, to bound the time that it takes to compile.
_MOST_ROWS = 16
_MOST_OPERATIONS = 2048
# With more rows in a block, their outputs would overflow a CPU's first cache, and a GPU's kernels
# would split. The operations are those of a likelihood's pass, most of which XLA finds repeated.
BLOCK_ROWS = 8
_MOST_IN_BLOCK = 2**16
# A draw of random bits is one operation to JAX, and about so many to XLA.
_RANDOM_OPERATIONS = 200
# To read and write a carry of so many numbers takes as long as a few launches.
_LARGE_CARRY = 2**20
# The most numbers that the rows of one piece of ``map_rows`` hold together, which is 1 GiB.
_PIECE = 2**27


def scan(
    step: Callable[[Carry, PyTree], tuple[Carry, Outputs]], carry: Carry, rows: PyTree
) -> tuple[Carry, Outputs]:
    """Return the last carry and the stacked outputs of ``step``, as ``jax.lax.scan`` does."""
    unroll = 1 if on_cpu() or jit_is_disabled() else _rows_in_a_turn(step, carry, rows)
    return jax.lax.scan(step, carry, rows, unroll=unroll)


def scan_prepared(
    prepare: Callable[[PyTree], PyTree],
    step: Callable[[Carry, PyTree], tuple[Carry, Outputs]],
    carry: Carry,
    rows: PyTree,
) -> tuple[Carry, Outputs]:
    """Scan ``step(carry, prepare(row))``, where ``prepare`` does such work as drawing noise.

    A CPU prepares each row in its turn, while it is in the cache. An accelerator prepares them all
    first, so they should be no larger than the outputs.
    """
    if on_cpu():
        return jax.lax.scan(lambda carry, row: step(carry, prepare(row)), carry, rows)
    return scan(step, carry, jax.vmap(prepare)(rows))


def sum_in_blocks(
    step: Callable[[Array, Carry], tuple[Carry, Outputs]],
    add: Callable[[Totals, list[Outputs]], Totals],
    carry: Carry,
    totals: Totals,
    first: Array,
    stop: Array,
) -> tuple[Carry, Totals]:
    """Run ``carry, outputs = step(time, carry)`` from ``first``, and return the carry and totals.

    After each block of steps comes ``totals = add(totals, outputs)``, with a list of the block's
    outputs. The last block is whole, and so may run past ``stop``. A CPU loops over a block, and
    keeps its outputs in the cache. An accelerator has the block written out.
    """
    step = jax.jit(step)
    traced = step.trace(first, carry)
    size = BLOCK_ROWS
    if not on_cpu():
        size = min(_affordable_rows(traced.jaxpr.jaxpr, carry, _MOST_IN_BLOCK), size)
    updated = _updated_vectors(traced.jaxpr.jaxpr, jax.tree.leaves(carry))
    put = partial(jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def looped(time: Array, carry: Carry, stored: Outputs) -> tuple[Carry, Outputs, list[Outputs]]:
        def advance(i: Array, pair: tuple[Carry, Outputs]) -> tuple[Carry, Outputs]:
            carry, outputs = step(time + i, pair[0])
            stored = jax.tree.map(lambda rows, x: put(rows, x, i), pair[1], outputs)
            leaves, structure = jax.tree.flatten(carry)
            later = after(stored, {j: leaves[j] for j in updated})
            leaves = [later.get(j, x) for j, x in enumerate(leaves)]
            return jax.tree.unflatten(structure, leaves), stored

        carry, stored = jax.lax.fori_loop(0, size, advance, (carry, stored))
        return carry, stored, [jax.tree.map(itemgetter(i), stored) for i in range(size)]

    def written_out(time: Array, carry: Carry, _: None) -> tuple[Carry, None, list[Outputs]]:
        block = []
        for i in range(size):
            carry, outputs = step(time + i, carry)
            block.append(outputs)
        return carry, None, block

    def turn(state: tuple[Array, Carry, Totals, PyTree]) -> tuple[Array, Carry, Totals, PyTree]:
        time, carry, totals, stored = state
        carry, stored, block = (looped if on_cpu() else written_out)(time, carry, stored)
        return time + size, carry, add(totals, block), stored

    # The outputs' arrays are carried along, or each turn would first fill new ones with zeros.
    blank = None
    if on_cpu():
        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), traced.out_info[1])
    end = jax.lax.while_loop(lambda state: state[0] < stop, turn, (first, carry, totals, blank))
    return end[1], end[2]


def map_rows(function: Callable[[PyTree], Outputs], rows: PyTree, numbers: int) -> Outputs:
    """Apply ``function`` along the first axis and stack the results, as ``jax.lax.map`` does.

    A CPU takes one row at a time. An accelerator takes as many at once as fit in a bounded piece of
    memory, given that the function holds about so many ``numbers`` for each.
    """
    mapped: Outputs
    count, most = len(jax.tree.leaves(rows)[0]), max(_PIECE // numbers, 1)
    if on_cpu():
        mapped = jax.lax.map(function, rows)
    elif count <= most:
        mapped = jax.vmap(function)(rows)
    else:
        pieces = -(-count // most)
        mapped = jax.lax.map(function, rows, batch_size=-(-count // pieces))
    return mapped


def linear_recursion(first: Array, slopes: Array, inflows: Array) -> tuple[Array, Array]:
    """Solve x[t+1] = slopes[t] x[t] + inflows[t] from x[0] = ``first``, for all rows at once.

    Return the x that follows the last row, and that of each row, in the shape of ``inflows``. The
    slopes have as many axes, and broadcast against it. Each row holds the map that takes x across a
    span of rows up to its own, and a turn doubles the spans, so 1,024 rows need ten turns.
    """
    count = len(inflows)

    def earlier(rows: Array, span: Array, before_first: float) -> Array:
        longer = jnp.concatenate([jnp.full_like(rows, before_first), rows])
        return jax.lax.dynamic_slice_in_dim(longer, count - span, count)

    def double(maps: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], None]:
        slope, inflow = maps
        return (
            slope * earlier(slope, span, 1.0),
            slope * earlier(inflow, span, 0.0) + inflow,
        ), None

    # ``jax.lax.associative_scan`` writes every turn out, and is far slower to compile.
    spans = 1 << jnp.arange((count - 1).bit_length())
    slope, inflow = jax.lax.scan(double, (slopes, inflows), spans)[0]
    following = slope * first + inflow
    return following[-1], jnp.concatenate([first[None], following[:-1]])


def _updated_vectors(step: Jaxpr, carry: list[Array]) -> list[int]:
    """Return the positions of the vectors in a carry that a step does not just hand on.

    The carry's arrays are the step's last inputs, and its first outputs.
    """
    inputs = step.invars[-len(carry) :]
    return [j for j, x in enumerate(carry) if x.ndim == 1 and step.outvars[j] is not inputs[j]]


def _rows_in_a_turn(step: Callable[[Carry, PyTree], object], carry: Carry, rows: PyTree) -> int:
    """Choose how far to unroll a scan."""
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    return _affordable_rows(jax.make_jaxpr(step)(carry, row).jaxpr, carry, _MOST_OPERATIONS)


def _affordable_rows(step: Jaxpr, carry: PyTree, operations: int) -> int:
    """Return how many steps have at most so many ``operations``, and at least one.

    It is a power of two, which divides the usual padded lengths.
    """
    if sum(map(jnp.size, jax.tree.leaves(carry))) >= _LARGE_CARRY:
        return 1
    affordable = min(max(operations // max(_operations(step), 1), 1), _MOST_ROWS)
    return 1 << (affordable.bit_length() - 1)


def _operations(jaxpr: Jaxpr) -> int:
    """Count a step's operations. A loop or a branch cannot fuse, and so counts as too many."""
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inner = sum(map(_operations, jaxprs_in_params(params)))
        if name == "scan" and params["unroll"] >= params["length"]:
            total += params["length"] * inner
        elif name in ("scan", "while", "cond"):
            total += _MOST_IN_BLOCK
        else:
            total += _RANDOM_OPERATIONS if name == "random_bits" else inner or 1
    return total


time_scan.run_by(scan)
