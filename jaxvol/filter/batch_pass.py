"""One pass over a batch, with forward-mode derivatives: the loss, its gradient, the information.

The derivative of the state along each parameter, called a tangent, is carried through the scan
beside the state. Each step then yields its score, which is added to the sums a few rows later, so
nothing is stored along time. Each tangent and each sum is a vector of its own across the lanes.

``loss``, ``loss_and_gradient`` and ``loss_and_derivatives`` take the same arguments:
the model, the names of its k parameters, ``theta`` of shape (k, lanes), series of shape
(time, lanes), and their sample statistics with the lanes last. Run them through
``passes.scan_lanes``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.filter.recursion import Direction, Recursion
from jaxvol.filter.scan import is_counted, sum_rows, weighted_term
from jaxvol.filter.tangents import Tangents
from jaxvol.models.base import Model, SampleStatistics
from jaxvol.models.elementary import Product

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


class ScoreSums(NamedTuple):
    """The running sums of the scores and of their outer products, in each lane.

    Attributes
    ----------
    gradient
        Minus the weighted sum of the scores: k arrays of shape (lanes,).
    products
        The lower triangle of the information, entry by entry, if there are few parameters.
    matrix
        Otherwise the whole information, of shape (k, k, lanes).
    """

    gradient: list[Array]
    products: dict[tuple[int, int], Array]
    matrix: Array | None

    @classmethod
    def zeros(cls, k: int, zero: Array, *, with_information: bool) -> "ScoreSums":
        """Return the sums over no rows, in the shape and dtype of ``zero``."""
        if with_information and k > _MOST_UNROLLED:
            return cls([zero] * k, {}, jnp.zeros((k, k, len(zero)), zero.dtype))
        pairs = [(i, j) for i in range(k) for j in range(i + 1)] if with_information else []
        return cls([zero] * k, dict.fromkeys(pairs, zero), None)

    @jax.jit
    def add(self, scores: list[Array], weight: Array | None) -> "ScoreSums":
        """Add one row's k scores. The ``jit`` has this traced once for all the rows of a block."""
        weighted = scores if weight is None else [weight * score for score in scores]
        gradient = [total - x for total, x in zip(self.gradient, weighted, strict=True)]
        products = {(i, j): x + weighted[i] * scores[j] for (i, j), x in self.products.items()}
        if self.matrix is None:
            return ScoreSums(gradient, products, None)
        return ScoreSums(
            gradient, products, self.matrix + jnp.stack(weighted)[:, None] * jnp.stack(scores)
        )

    @property
    def information(self) -> Array:
        """The information, of shape (k, k, lanes)."""
        return symmetric(self.products) if self.matrix is None else self.matrix


def symmetric(lower: dict[tuple[int, int], Array]) -> Array:
    """Build matrices of shape (k, k, lanes) from the entries of their lower triangle."""
    k = max(lower)[0] + 1
    entries = [lower[max(i, j), min(i, j)] for i in range(k) for j in range(k)]
    return jnp.stack(entries).reshape(k, k, -1)


class _Carry(NamedTuple):
    """What the scan hands from one row to the next.

    Attributes
    ----------
    state
        The leaves of the model's state.
    tangents
        For each parameter, the derivatives of those leaves.
    sensitivities
        For each disturbed field of the first state, the derivatives of those leaves.
    """

    state: list[Array]
    tangents: list[Tangents]
    sensitivities: list[Tangents]


class _Terms(NamedTuple):
    """What one row adds to the sums, in arrays of shape (lanes,). Padding has zeros."""

    loglik: Array
    scores: list[Array]
    weight: Array | None
    variance: Array


class _Sums(NamedTuple):
    """The totals over the rows so far. The loss lacks the part that ``variances`` holds."""

    loss: Array
    scores: ScoreSums
    lowest_variance: Array
    variances: Product | None


def _accumulate(recursion: Recursion, directions: list[Direction], *, complete: bool) -> PassTotals:
    """Scan the batch, differentiating along each of ``directions``.

    Unless ``complete``, only the loss and the gradient of the result mean anything.
    """
    size, k, zero = recursion.state_size, len(directions), jnp.zeros_like(recursion.theta[0])
    disturbances = recursion.disturbances() if complete else []

    def step(carry: _Carry, row: Row, is_real: Array) -> tuple[_Carry, _Terms]:
        leaves = [*carry.state, *recursion.leaves[size:]]
        *state, loglik, variance = recursion.step(leaves, row)
        moving = [
            Direction(tangents, direction.params)
            for tangents, direction in zip(carry.tangents, directions, strict=True)
        ]
        disturbed = [Direction(sensitivity, {}) for sensitivity in carry.sensitivities]
        pushed = recursion.push_step(leaves, moving + disturbed, row)
        counts = is_counted(row, is_real)
        scores = [jnp.where(counts, new[size], 0.0) for new in pushed[:k]]
        # One logarithm of the variances' product, at the end, saves a logarithm at every step.
        if recursion.kernel is not None:
            # The product cannot tell an infinite factor, and so the second term makes it a NaN.
            loglik = recursion.kernel(leaves, row)[0] + 0 * variance
        carry = _Carry(
            state=state,
            tangents=[{i: t for i, t in new.items() if i < size} for new in pushed[:k]],
            sensitivities=[
                _hold(is_real, *pair) for pair in zip(pushed[k:], carry.sensitivities, strict=True)
            ],
        )
        # Zero marks the padding, so a variance that has underflowed must differ from it.
        variance = jnp.where(is_real, variance + np.finfo(variance.dtype).tiny, 0.0)
        return carry, _Terms(weighted_term(loglik, row, is_real), scores, row.weight, variance)

    start = _Carry(
        state=recursion.leaves[:size],
        tangents=[direction.state for direction in directions],
        sensitivities=[sensitivity for _, sensitivity in disturbances],
    )
    no_sums = _Sums(
        loss=zero,
        scores=ScoreSums.zeros(k, zero, with_information=complete),
        lowest_variance=zero + jnp.inf,
        variances=Product(zero + 1, jnp.zeros(len(zero), int)) if recursion.kernel else None,
    )
    series, skip = recursion.series, recursion.skip
    end, sums = sum_rows(step, _add_block, start, no_sums, series, skip)
    state_sensitivity = zero
    for (field, _), sensitivity in zip(disturbances, end.sensitivities, strict=True):
        for i in field:
            state_sensitivity = jnp.maximum(
                state_sensitivity, jnp.abs(sensitivity[i]).reshape(len(zero), -1).max(axis=1)
            )
    total = sums.loss
    if sums.variances is not None:
        logs = sums.variances.log(jnp.maximum(series.length - skip, 0))
        total += jnp.where(sums.lowest_variance > 0, 0.5 * logs, jnp.nan)
    gradient = jnp.array(sums.scores.gradient)
    information = sums.scores.information if complete else zero
    return PassTotals(total, gradient, information, state_sensitivity, sums.lowest_variance)


def _add_block(sums: _Sums, block: list[_Terms]) -> _Sums:
    """Add the terms of a few rows to the sums."""
    loss, scores, lowest, variances = sums
    for terms in block:
        loss -= terms.loglik
        scores = scores.add(terms.scores, terms.weight)
        lowest = _lower(lowest, terms.variance)
    if variances is not None:
        variances = variances.times([terms.variance for terms in block])
    return _Sums(loss, scores, lowest, variances)


def _lower(lowest: Array, variance: Array) -> Array:
    """Return the lower of two variances, and ignore the second if it is the zero of padding."""
    return jnp.where((variance < lowest) & (variance != 0), variance, lowest)


def _hold(is_real: Array, new: Tangents, old: Tangents) -> Tangents:
    """Return ``new`` in the lanes whose series goes on, and ``old`` in the others."""
    return {i: jnp.where(is_real, new[i].T, old[i].T).T for i in old}
