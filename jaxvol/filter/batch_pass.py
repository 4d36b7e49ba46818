"""One pass over a batch of series: the objective, its gradient and its information.

The series lie in the vector lanes: time is the first axis of the data, and the batch is the
last. Each tangent and each sum is a vector of its own in the scan's carry, so nothing is stored
along time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.filter.recursion import Direction, Recursion
from jaxvol.filter.scan import fold_rows, is_counted, weighted_term
from jaxvol.filter.tangents import Tangents
from jaxvol.models.base import Model, SampleStatistics
from jaxvol.models.elementary import Product
from jaxvol.runtime.xla import once

# Past this many parameters, one carry for each product of scores takes too long to compile.
_MOST_UNROLLED = 10


class PassTotals(NamedTuple):
    """Sums over time, with the batch last.

    Attributes:
        loss: Minus the log-likelihood.
        gradient: Its gradient.
        information: The weighted sum of the scores' outer products.
        state_sensitivity: What is left at the end of a unit disturbance to the first state.
        lowest_variance: The smallest conditional variance.
    """

    loss: Array
    gradient: Array
    information: Array
    state_sensitivity: Array
    lowest_variance: Array


def loss(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> Array:
    """Minus the log-likelihood of each lane's series at that lane's column of ``theta``."""
    return _accumulate(Recursion(model, names, theta, series, summary), [], complete=False).loss


def sweep(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> PassTotals:
    """Everything that an iteration of the solver needs."""
    recursion = Recursion(model, names, theta, series, summary)
    return _accumulate(recursion, recursion.directions(), complete=True)


def slope(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """The loss and its gradient alone."""
    recursion = Recursion(model, names, theta, series, summary)
    totals = _accumulate(recursion, recursion.directions(), complete=False)
    return totals.loss, totals.gradient


def hessian(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> Array:
    """The exact Hessian of the loss, one forward derivative of the gradient for each row."""

    def gradient(theta: Array) -> Array:
        return slope(model, names, theta, series, summary)[1]

    def row(direction: Array) -> Array:
        tangent = jnp.broadcast_to(direction[:, None], theta.shape)
        change: Array = jax.jvp(gradient, (theta,), (tangent,))[1]
        return change

    rows: Array = jax.lax.map(row, jnp.eye(len(names), dtype=theta.dtype))
    return rows


class _Carry(NamedTuple):
    state: list[Array]
    tangents: list[Tangents]
    sensitivities: list[Tangents]
    loss: Array
    variances: Product
    lowest_variance: Array
    gradient: list[Array]
    products: dict[tuple[int, int], Array]
    matrix: Array | None


def _accumulate(recursion: Recursion, directions: list[Direction], *, complete: bool) -> PassTotals:
    """Scan along these directions. Unless ``complete``, only the loss and gradient are kept."""
    size, k, zero = recursion.state_size, len(directions), jnp.zeros_like(recursion.theta[0])
    disturbances = recursion.disturbances() if complete else []
    stacked = complete and k > _MOST_UNROLLED
    pairs = [(i, j) for i in range(k) for j in range(i + 1)] if complete and not stacked else []

    def step(carry: _Carry, row: Row, is_real: Array) -> _Carry:
        leaves = [*carry.state, *recursion.leaves[size:]]
        *state, loglik, variance = recursion.step.function(leaves, row)
        moving = [
            Direction(tangents, direction.params)
            for tangents, direction in zip(carry.tangents, directions, strict=True)
        ]
        disturbed = [Direction(sensitivity, {}) for sensitivity in carry.sensitivities]
        pushed = recursion.push_step(leaves, moving + disturbed, row)
        counts = is_counted(row, is_real)
        scores = [jnp.where(counts, new[size], 0.0) for new in pushed[:k]]
        scores = [once(score) for score in scores] if complete else scores
        weighted = scores if row.weight is None else [row.weight * score for score in scores]
        products = {(i, j): carry.products[i, j] + weighted[i] * scores[j] for i, j in pairs}
        matrix = carry.matrix
        if matrix is not None:
            matrix = matrix + jnp.stack(weighted)[:, None] * jnp.stack(scores)
        lower = is_real & (variance < carry.lowest_variance)
        variances = carry.variances
        # One logarithm of the variances' product, at the end, saves a logarithm at every step.
        if (kernel := recursion.log_kernel(leaves, row)) is not None:
            loglik, variances = kernel, variances.times(jnp.where(is_real, variance, 1.0))
        return _Carry(
            state=state,
            variances=variances,
            tangents=[{i: t for i, t in new.items() if i < size} for new in pushed[:k]],
            sensitivities=[
                _hold(is_real, *pair) for pair in zip(pushed[k:], carry.sensitivities, strict=True)
            ],
            loss=carry.loss - weighted_term(loglik, row, is_real),
            lowest_variance=jnp.where(lower, variance, carry.lowest_variance) if complete else zero,
            gradient=[total - x for total, x in zip(carry.gradient, weighted, strict=True)],
            products=products,
            matrix=matrix,
        )

    start = _Carry(
        state=recursion.leaves[:size],
        tangents=[direction.state for direction in directions],
        sensitivities=[sensitivity for _, sensitivity in disturbances],
        loss=zero,
        variances=Product(zero + 1, jnp.zeros(len(zero), int)),
        lowest_variance=zero + jnp.inf if complete else zero,
        gradient=[zero] * k,
        products=dict.fromkeys(pairs, zero),
        matrix=jnp.zeros((k, k, len(zero)), zero.dtype) if stacked else None,
    )
    end = fold_rows(step, start, recursion.series, recursion.skip)
    information = zero if end.matrix is None else end.matrix
    if pairs:
        entries = [end.products[max(i, j), min(i, j)] for i in range(k) for j in range(k)]
        information = jnp.stack(entries).reshape(k, k, -1)
    state_sensitivity = zero
    for (field, _), sensitivity in zip(disturbances, end.sensitivities, strict=True):
        for i in field:
            state_sensitivity = jnp.maximum(
                state_sensitivity, jnp.abs(sensitivity[i]).reshape(len(zero), -1).max(axis=1)
            )
    total = end.loss + 0.5 * end.variances.log()
    return PassTotals(
        total, jnp.array(end.gradient), information, state_sensitivity, end.lowest_variance
    )


def _hold(is_real: Array, new: Tangents, old: Tangents) -> Tangents:
    """``new`` in the lanes whose series goes on, and ``old`` in the others."""
    return {i: jnp.where(is_real, new[i].T, old[i].T).T for i in old}
