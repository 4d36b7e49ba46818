"""The exact Hessian of the loss for a batch, with the information that a sandwich needs beside it.

``batch_pass`` carries the state and its first derivatives. That is a recursion like any other, so
pushing tangents through it gives the second derivatives. In GARCH(1,1), for one,

    ∂²σ²[t]/∂α∂β = ∂σ²[t-1]/∂α + β ∂²σ²[t-1]/∂α∂β

Only one of each symmetric pair is carried, and none that is known to be zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import PyTree
from jaxvol.data.series import Row, Series
from jaxvol.filter import batch_pass
from jaxvol.filter.batch_pass import ScoreSums
from jaxvol.filter.recursion import Direction, Recursion
from jaxvol.filter.scan import is_counted, sum_rows
from jaxvol.filter.tangents import SparseFunction, Tangents
from jaxvol.models.base import Model, SampleStatistics

# Past this many parameters, writing out every pair of them takes too long to compile.
_MOST_IN_ONE_PASS = 6

# The lower triangle of a symmetric matrix, entry by entry, each of shape (lanes,).
_Triangle = dict[tuple[int, int], Array]
# A row's k scores, its weight, and its part of the Hessian.
_Terms = tuple[list[Array], Array | None, _Triangle]


class _Carry(NamedTuple):
    """What the scan hands from one row to the next.

    Attributes
    ----------
    moving
        The leaves of the state, and then their tangents along each parameter in turn.
    tangents
        For each parameter, the derivatives of ``moving``.
    """

    moving: list[Array]
    tangents: list[Tangents]


def hessian_and_information(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """Return the Hessian of the loss and the information, each of shape (k, k, lanes).

    The arguments are those of ``batch_pass.loss``. A small model takes one pass. Any other takes
    one for each row of the Hessian, and one for the information.
    """
    if len(names) <= _MOST_IN_ONE_PASS:
        recursion = Recursion(model, names, theta, series, summary)
        if recursion.is_simple:
            return _in_one_pass(recursion)

    def gradient(theta: Array) -> Array:
        return batch_pass.loss_and_gradient(model, names, theta, series, summary)[1]

    def row(direction: Array) -> Array:
        tangent = jnp.broadcast_to(direction[:, None], theta.shape)
        change: Array = jax.jvp(gradient, (theta,), (tangent,))[1]
        return change

    totals = batch_pass.loss_and_derivatives(model, names, theta, series, summary)
    return jax.lax.map(row, jnp.eye(len(names), dtype=theta.dtype)), totals.information


def _in_one_pass(recursion: Recursion) -> tuple[Array, Array]:
    """Scan the batch with first and second derivatives, and return the two matrices."""
    theta, size, series = recursion.theta, recursion.state_size, recursion.series
    k, zero, one = len(theta), jnp.zeros_like(theta[0]), jnp.ones_like(theta[0])

    def first_order_start(theta: list[Array]) -> PyTree:
        """Return what a first-order pass carries, and then what it holds constant."""
        leaves, directions = recursion.begin(theta), recursion.directions(theta)
        of_state, of_params = zip(*directions, strict=True)
        return leaves[:size], of_state, leaves[size:], of_params

    def first_order_step(leaves: list[Array], row: Row) -> list[Array]:
        """Return the next ``moving`` leaves, followed by the row's k scores."""
        state, of_state, params, of_params = jax.tree.unflatten(structure, leaves)
        # Those of the parameters themselves are constants, which XLA must see to drop them.
        of_params = [
            tangents | {place: one}
            for tangents, place in zip(of_params, recursion.param_positions, strict=True)
        ]
        directions = list(map(Direction, of_state, of_params))
        pushed = recursion.push_step(state + params, directions, row)
        carried = [{i: new[i] for i in old} for new, old in zip(pushed, of_state, strict=True)]
        state = recursion.step(state + params, row)[:size]
        return jax.tree.leaves((state, carried, [new[size] for new in pushed]))

    start = first_order_start(theta)
    leaves, structure = jax.tree.flatten(start)
    begin = SparseFunction(lambda theta: jax.tree.leaves(first_order_start(theta)), theta)
    first_row = jax.tree.map(lambda column: column[0], series.rows)
    advance = SparseFunction(first_order_step, leaves, first_row)
    # Along parameter j, the state and the tangents along parameters 0 to j are differentiated.
    ends = [len(jax.tree.leaves((start[0], start[1][: j + 1]))) for j in range(k)]
    count, seeds, constants = ends[-1], [], []
    for j, end in enumerate(ends):
        seed = begin.push(theta, {j: one})
        live = advance.reached_in_loop(seed, count)
        seeds.append({i: seed.get(i, zero) for i in live if i < end})
        constants.append({i: tangent for i, tangent in seed.items() if i >= count})

    def step(carry: _Carry, row: Row, is_real: Array) -> tuple[_Carry, _Terms]:
        inputs, counts = [*carry.moving, *leaves[count:]], is_counted(row, is_real)
        outputs, tangents, hessian = advance(inputs, row), [], {}
        for j, old in enumerate(carry.tangents):
            new = advance.push(inputs, old | constants[j], row)
            tangents.append({i: new.get(i, zero) for i in old})
            for i in range(j + 1):
                term = jnp.where(counts, new.get(count + i, zero), 0.0)
                hessian[j, i] = term if row.weight is None else row.weight * term
        scores = [jnp.where(counts, score, 0.0) for score in outputs[count:]]
        return _Carry(outputs[:count], tangents), (scores, row.weight, hessian)

    def add(
        totals: tuple[ScoreSums, _Triangle], block: list[_Terms]
    ) -> tuple[ScoreSums, _Triangle]:
        sums, hessian = totals
        for scores, weight, terms in block:
            sums, hessian = sums.add(scores, weight), jax.tree.map(jnp.subtract, hessian, terms)
        return sums, hessian

    no_sums = ScoreSums.zeros(k, zero, with_information=True)
    carry, totals = _Carry(leaves[:count], seeds), (no_sums, no_sums.products)
    sums, hessian = sum_rows(step, add, carry, totals, series, recursion.skip)[1]
    return batch_pass.symmetric(hessian), sums.information
