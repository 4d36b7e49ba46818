"""One pass over a batch, with forward-mode derivatives: the loss, its gradient, the information.

The derivative of the state along each parameter, called a tangent, is carried through the scan
beside the state. Each step then yields its score, which is added to the sums at once, so nothing is
stored along time. Each tangent and each sum is a vector of its own across the lanes.

``loss``, ``loss_and_gradient``, ``loss_and_derivatives`` and ``hessian`` take the same arguments:
the model, the names of its k parameters, ``theta`` of shape (k, lanes), series of shape
(time, lanes), and their sample statistics with the lanes last. Run them through
``passes.scan_lanes``.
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
    """What one pass finds in each lane. From ``single_pass``, the axis of the lanes is absent.

    Attributes
    ----------
    loss
        Minus the weighted log-likelihood, of shape (lanes,).
    gradient
        Its gradient, of shape (k, lanes).
    information
        The weighted sum of the scores' outer products, of shape (k, k, lanes).
    state_sensitivity
        The most that is left, after the last observation, of a unit disturbance to a field of the
        first state, of shape (lanes,). Above one, the filter is not invertible.
    lowest_variance
        The smallest conditional variance, of shape (lanes,).
    """

    loss: Array
    gradient: Array
    information: Array
    state_sensitivity: Array
    lowest_variance: Array


def loss(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> Array:
    """Return minus the log-likelihood of each lane's series, of shape (lanes,)."""
    return _accumulate(Recursion(model, names, theta, series, summary), [], complete=False).loss


def loss_and_derivatives(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> PassTotals:
    """Return the loss with its gradient, information and diagnostics, as the solver needs them."""
    recursion = Recursion(model, names, theta, series, summary)
    return _accumulate(recursion, recursion.directions(), complete=True)


def loss_and_gradient(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """Return the loss, of shape (lanes,), and its gradient, of shape (k, lanes)."""
    recursion = Recursion(model, names, theta, series, summary)
    totals = _accumulate(recursion, recursion.directions(), complete=False)
    return totals.loss, totals.gradient


def hessian(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: SampleStatistics
) -> Array:
    """Return the exact Hessian of the loss, of shape (k, k, lanes).

    Each row is one forward-mode derivative of the gradient, and so takes one pass.
    """

    def gradient(theta: Array) -> Array:
        return loss_and_gradient(model, names, theta, series, summary)[1]

    def row(direction: Array) -> Array:
        tangent = jnp.broadcast_to(direction[:, None], theta.shape)
        change: Array = jax.jvp(gradient, (theta,), (tangent,))[1]
        return change

    rows: Array = jax.lax.map(row, jnp.eye(len(names), dtype=theta.dtype))
    return rows


class _Carry(NamedTuple):
    """What the scan hands from one row to the next. Each sum has shape (lanes,).

    Attributes
    ----------
    state
        The leaves of the model's state.
    tangents
        For each parameter, the derivatives of those leaves.
    sensitivities
        For each disturbed field of the first state, the derivatives of those leaves.
    loss, lowest_variance, gradient
        As in ``PassTotals``, over the rows so far.
    variances
        The product of the variances whose logarithms ``loss`` still lacks.
    products
        The lower triangle of the information, entry by entry, if there are few parameters.
    matrix
        Otherwise the whole information, of shape (k, k, lanes).
    """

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
    """Scan the batch, differentiating along each of ``directions``.

    Unless ``complete``, only the loss and the gradient of the result mean anything.
    """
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
    """Return ``new`` in the lanes whose series goes on, and ``old`` in the others."""
    return {i: jnp.where(is_real, new[i].T, old[i].T).T for i in old}
