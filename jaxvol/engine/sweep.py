"""One pass over a batch of series: the objective, its gradient and its information.

The series lie in the vector lanes: time is the first axis of the data, and the batch is the
last. Each tangent and each sum is a vector of its own in the scan's carry, so nothing is stored
along time.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.engine.scan import walk, weigh
from jaxvol.engine.tangents import Sparse, SparseFunction
from jaxvol.models.base import Model, Row, Series, Summary, with_constants

# Past this many parameters, one carry for each product of scores takes too long to compile.
_MOST_UNROLLED = 10
# Past this many operations in a model's start, so does one copy of it for each parameter.
_LONG_START = 200


class Sweep(NamedTuple):
    """Sums over time, with the batch last.

    Attributes:
        loss: Minus the log-likelihood.
        gradient: Its gradient.
        information: The weighted sum of the scores' outer products.
        memory: What is left at the end of a unit disturbance to the first state.
        lowest_variance: The smallest conditional variance.
    """

    loss: Array
    gradient: Array
    information: Array
    memory: Array
    lowest_variance: Array


class _Recursion:
    """A model's start and step over a batch, as functions of flat lists of arrays.

    Both number their leaves alike: the state, then the parameters and constants. The step's
    outputs put the log-likelihood and the variance after the state.
    """

    def __init__(
        self, model: Model, names: Sequence[str], theta: Array, series: Series, summary: Summary
    ) -> None:
        def begin(values: list[Array], series: Series, summary: Summary) -> Any:
            params = with_constants(model, dict(zip(names, values, strict=True)))
            return model.begin(params, series, summary), params

        def step(leaves: list[Array], row: Row) -> list[Array]:
            state, params = jax.tree.unflatten(structure, leaves)
            state, output = model.observe(params, state, row)
            return [*jax.tree.leaves(state), output.loglik, output.variance]

        def begin_all(values: list[Array]) -> Any:
            return jax.vmap(begin, in_axes=-1)(values, series, summary)

        self.theta, self.series, self.skip = list(theta), series, model.skip
        state, params = begin_all(self.theta)
        self.leaves, structure = jax.tree.flatten((state, params))
        self.size = len(jax.tree.leaves(state))
        ends = list(accumulate((len(jax.tree.leaves(field)) for field in state), initial=0))
        spans = zip(state._fields, map(range, ends, ends[1:]), strict=True)
        self.fields = [span for name, span in spans if span and name not in model.stable_fields]
        self.places = [self.size + sorted(params).index(name) for name in names]
        self.begin = SparseFunction(lambda values: jax.tree.leaves(begin_all(values)), self.theta)
        first = jax.tree.map(lambda column: column[0], series.rows)
        self.step = SparseFunction(jax.vmap(step), self.leaves, first)

    def settle(self, tangents: Sparse) -> tuple[Sparse, Sparse]:
        """Split first tangents into those that ride in the carry and those that stay the same.

        The first part gets a zero for each piece of state that a later step will reach.
        """
        live = set(tangents)
        while more := {i for i in self.step.reached(live) if i < self.size} - live:
            live |= more
        full = {i: tangents.get(i, jnp.zeros_like(self.leaves[i])) for i in sorted(live)}
        return (
            {i: tangent for i, tangent in full.items() if i < self.size},
            {i: tangent for i, tangent in full.items() if i >= self.size},
        )

    def directions(self) -> list[tuple[Sparse, Sparse]]:
        """The first tangents along each parameter."""
        one = jnp.ones_like(self.theta[0])
        if self.begin.length > _LONG_START:
            pushed = self.begin.push_each(self.theta)
        else:
            pushed = [self.begin.push(self.theta, {index: one}) for index in range(len(self.theta))]
        return [self.settle(x | {place: one}) for x, place in zip(pushed, self.places, strict=True)]

    def disturbances(self) -> list[tuple[range, Sparse]]:
        """Each field of the state, with first tangents that disturb it alone."""
        ones = [{i: jnp.ones_like(self.leaves[i]) for i in field} for field in self.fields]
        return [(field, self.settle(one)[0]) for field, one in zip(self.fields, ones, strict=True)]

    def carry(self, leaves: list[Array], old: Sparse, steady: Sparse, row: Row) -> Sparse:
        """One direction's tangents a step later, with the score at position ``size``."""
        pushed = self.step.push(leaves, old | steady, row)
        zeros = {i: jnp.zeros_like(tangent) for i, tangent in old.items()}
        return zeros | {self.size: jnp.zeros_like(row.y)} | pushed


def loss(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: Summary
) -> Array:
    """Minus the log-likelihood of each lane's series at that lane's column of ``theta``."""
    return _run(_Recursion(model, names, theta, series, summary), [], complete=False).loss


def sweep(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: Summary
) -> Sweep:
    """Everything that an iteration of the solver needs."""
    recursion = _Recursion(model, names, theta, series, summary)
    return _run(recursion, recursion.directions(), complete=True)


def slope(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: Summary
) -> tuple[Array, Array]:
    """The loss and its gradient alone."""
    recursion = _Recursion(model, names, theta, series, summary)
    return _run(recursion, recursion.directions(), complete=False)[:2]


def hessian(
    model: Model, names: Sequence[str], theta: Array, series: Series, summary: Summary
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
    tangents: list[Sparse]
    echoes: list[Sparse]
    loss: Array
    lowest_variance: Array
    gradient: list[Array]
    products: Any
    scores: list[Array]
    weight: Array | None


def _run(
    recursion: _Recursion, directions: list[tuple[Sparse, Sparse]], *, complete: bool
) -> Sweep:
    """Scan along these directions. Unless ``complete``, only the loss and gradient are kept."""
    size, k, zero = recursion.size, len(directions), jnp.zeros_like(recursion.theta[0])
    disturbances = recursion.disturbances() if complete else []
    stacked = complete and k > _MOST_UNROLLED
    pairs = [(i, j) for i in range(k) for j in range(i + 1)] if complete and not stacked else []

    def add_scores(carry: _Carry) -> _Carry:
        # Scores are summed a step late. Passing through the carry makes XLA compute each once,
        # where it would otherwise recompute it inside every product.
        scores = carry.scores
        weighted = scores if carry.weight is None else [carry.weight * s for s in scores]
        products: Any
        if stacked:
            products = carry.products + jnp.stack(weighted)[:, None] * jnp.stack(scores)
        else:
            products = {(i, j): carry.products[i, j] + weighted[i] * scores[j] for i, j in pairs}
        gradient = [total - score for total, score in zip(carry.gradient, weighted, strict=True)]
        return carry._replace(gradient=gradient, products=products)

    def step(carry: _Carry, row: Row, is_real: Array) -> tuple[_Carry, None]:
        leaves = [*carry.state, *recursion.leaves[size:]]
        *state, loglik, variance = recursion.step.function(leaves, row)
        pushed = [
            recursion.carry(leaves, old, steady, row)
            for old, (_, steady) in zip(carry.tangents, directions, strict=True)
        ]
        counts = is_real if row.weight is None else is_real & (row.weight != 0)
        lower = is_real & (variance < carry.lowest_variance)
        return add_scores(carry)._replace(
            state=state,
            tangents=[{i: t for i, t in new.items() if i < size} for new in pushed],
            echoes=[_hold(is_real, recursion.carry(leaves, e, {}, row), e) for e in carry.echoes],
            loss=carry.loss - weigh(loglik, row, is_real),
            lowest_variance=jnp.where(lower, variance, carry.lowest_variance) if complete else zero,
            scores=[jnp.where(counts, new[size], 0.0) for new in pushed],
            weight=row.weight,
        ), None

    start = _Carry(
        state=recursion.leaves[:size],
        tangents=[riding for riding, _ in directions],
        echoes=[echo for _, echo in disturbances],
        loss=zero,
        lowest_variance=zero + jnp.inf if complete else zero,
        gradient=[zero] * k,
        products=jnp.zeros((k, k, len(zero)), zero.dtype)
        if stacked
        else dict.fromkeys(pairs, zero),
        scores=[zero] * k,
        weight=None if recursion.series.rows.weight is None else zero,
    )
    end = add_scores(walk(step, start, recursion.series, recursion.skip, stop_early=True)[0])
    information = end.products if stacked else zero
    if pairs:
        entries = [end.products[max(i, j), min(i, j)] for i in range(k) for j in range(k)]
        information = jnp.stack(entries).reshape(k, k, -1)
    memory = zero
    for (field, _), echo in zip(disturbances, end.echoes, strict=True):
        for i in field:
            memory = jnp.maximum(memory, jnp.abs(echo[i]).reshape(len(zero), -1).max(axis=1))
    return Sweep(end.loss, jnp.array(end.gradient), information, memory, end.lowest_variance)


def _hold(is_real: Array, new: Sparse, old: Sparse) -> Sparse:
    """``new`` in the lanes whose series goes on, and ``old`` in the others."""
    return {i: jnp.where(is_real, new[i].T, old[i].T).T for i in old}
