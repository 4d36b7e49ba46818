"""A model's ``begin`` and ``observe`` over a batch, and the derivatives that pass through them.

A *tangent* is the derivative of a quantity along one parameter, and to *push* it is to apply the
chain rule over one step. In GARCH(1,1), the tangent of the state along beta is pushed by

    ∂σ²[t]/∂β = σ²[t-1] + β ∂σ²[t-1]/∂β

``batch_pass`` runs the loop and keeps the sums. This file says which tangents the loop must carry,
and advances them by one row. Each series of the batch lies in one *lane* of the arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.filter.tangents import SparseFunction, Tangents
from jaxvol.models import elementary
from jaxvol.models.base import Model, Params, SampleStatistics, State, with_constants
from jaxvol.runtime.xla import once, once_with_tangent

# Past this many operations in ``begin``, one copy for each parameter compiles too slowly.
_LONG_BEGIN = 200


class Direction(NamedTuple):
    """The tangents of a step's inputs along one direction of differentiation.

    Attributes
    ----------
    state
        Those of the state, which change at every step.
    params
        Those of the parameters and of the model's ``constants``, which are functions of the
        parameters. Both stay the same from step to step.
    """

    state: Tangents
    params: Tangents


class Recursion:
    """A model's ``begin`` and ``observe`` over a batch, as functions of flat lists of arrays.

    The arguments have the lanes last, as everywhere else. The *leaves*, which are the arrays in a
    state, are the exception: they have the lanes as their first axis. Most have shape (lanes,).

    Parameters
    ----------
    model, names
        The model, and the names of its k parameters.
    theta
        The parameters, of shape (k, lanes).
    series, summary
        The data, of shape (time, lanes), and their sample statistics.

    Attributes
    ----------
    theta, series, skip
        The k rows of ``theta`` as a list, the data, and the model's ``skip``.
    leaves
        The first state, and then the parameters and constants. A tangent is keyed by its leaf's
        position in this list.
    state_size
        How many of the leaves are state.
    param_positions
        The position of each of the k parameters among the leaves.
    begin
        A ``SparseFunction`` around the map from the k parameters to ``leaves``.
    step
        A ``SparseFunction`` around the map from such leaves and a row to the leaves of the next
        state, followed by the row's log-likelihood and its variance.
    kernel
        The same around the model's ``log_kernel``, or None if that is not to be used.
    """

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        theta: Array,
        series: Series,
        summary: SampleStatistics,
    ) -> None:
        def begin(
            values: list[Array], series: Series, summary: SampleStatistics
        ) -> tuple[State, Params]:
            params = with_constants(model, dict(zip(names, values, strict=True)))
            return model.begin(params, series, summary), params

        def begin_all(values: list[Array]) -> tuple[State, Params]:
            return jax.vmap(begin, in_axes=-1)(values, series, summary)

        self.theta, self.series, self.skip = list(theta), series, model.skip
        state, params = begin_all(self.theta)
        self.leaves, structure = jax.tree.flatten((state, params))

        def step(leaves: list[Array], row: Row) -> list[Array]:
            state, params = jax.tree.unflatten(structure, leaves)
            state, output = model.observe(params, state, row)
            return [*jax.tree.leaves(state), output.loglik, output.variance]

        def kernel(leaves: list[Array], row: Row) -> list[Array]:
            state, params = jax.tree.unflatten(structure, leaves)
            return jax.tree.leaves(model.log_kernel(params, state, row))

        self.state_size = len(jax.tree.leaves(state))
        self._checked_fields = _checked_fields(model, state)
        # JAX flattens a dict in the order of its sorted keys.
        self.param_positions = [self.state_size + sorted(params).index(name) for name in names]
        self.begin = SparseFunction(lambda values: jax.tree.leaves(begin_all(values)), self.theta)
        first = jax.tree.map(lambda column: column[0], series.rows)
        store = once if theta.shape[-1] > 1 else jnp.asarray
        with elementary.in_lanes(store):
            self.step = SparseFunction(jax.vmap(step), self.leaves, first)
        # With ``log_kernel``, a pass multiplies the variances up and takes one logarithm at the
        # end. A weight would be a power in that product, and the product's guard against overflow
        # reads the bits of a float64.
        self.kernel = None
        if first.weight is None and theta.dtype == jnp.float64:
            with elementary.in_lanes(store):
                traced = SparseFunction(jax.vmap(kernel), self.leaves, first)
            self.kernel = traced if traced.output_count else None

    def _direction(self, tangents: Tangents) -> Direction:
        """Split tangents of ``leaves`` into those of the state and those of the parameters.

        A scan's carry cannot grow, so each leaf of the state that a later step will reach gets a
        zero from the start.
        """
        live = self.step.reached_in_loop(tangents, self.state_size)
        full = {i: tangents.get(i, jnp.zeros_like(self.leaves[i])) for i in sorted(live)}
        return Direction(
            state={i: tangent for i, tangent in full.items() if i < self.state_size},
            params={i: tangent for i, tangent in full.items() if i >= self.state_size},
        )

    @property
    def is_simple(self) -> bool:
        """Whether ``begin`` is short, and each leaf is one number a lane."""
        return self.begin.operation_count <= _LONG_BEGIN and all(x.ndim == 1 for x in self.leaves)

    def directions(self, theta: list[Array] | None = None) -> list[Direction]:
        """Return the tangents before the first row, along each of the k parameters.

        They are taken at ``theta``, which is by default the recursion's own.
        """
        theta, one = theta or self.theta, jnp.ones_like(self.theta[0])
        if self.begin.operation_count > _LONG_BEGIN:
            pushed = self.begin.push_each(theta)
        else:
            pushed = [self.begin.push(theta, {index: one}) for index in range(len(theta))]
        return [
            self._direction(x | {place: one})
            for x, place in zip(pushed, self.param_positions, strict=True)
        ]

    def disturbances(self) -> list[tuple[range, Tangents]]:
        """Return each state field's positions, with tangents of one in it and zero elsewhere.

        What is left of these tangents after the last row tells whether the filter is invertible.
        The model's ``stable_fields``, in which an error cannot grow, are left out.
        """
        ones = [{i: jnp.ones_like(self.leaves[i]) for i in field} for field in self._checked_fields]
        return [
            (field, self._direction(one).state)
            for field, one in zip(self._checked_fields, ones, strict=True)
        ]

    def push_step(
        self, leaves: list[Array], directions: list[Direction], row: Row
    ) -> list[Tangents]:
        """Return each direction's tangents after the step from ``leaves`` through ``row``.

        Each result has the next state's tangents, the row's score at position ``state_size``, and
        after it any tangent of the row's variance.
        """
        # The step's Jacobian in the state has a column for each live leaf. It pays only if a column
        # serves over two directions on average, there are no more columns than directions, and
        # each leaf is one number a lane, so that a column is one push.
        live = {i for of_state, _ in directions for i in of_state}
        shared = sum(len(of_state) for of_state, _ in directions) > 2 * len(live)
        if shared and len(live) <= len(directions) and all(leaves[i].ndim == 1 for i in live):
            pushed = self._push_by_chain_rule(leaves, directions, row, sorted(live))
        else:
            pushed = [
                self.step.push(leaves, of_state | of_params, row)
                for of_state, of_params in directions
            ]
        return [
            {i: jnp.zeros_like(x) for i, x in of_state.items()}
            | {self.state_size: jnp.zeros_like(row.y)}
            | new
            for (of_state, _), new in zip(directions, pushed, strict=True)
        ]

    def _push_by_chain_rule(
        self,
        leaves: list[Array],
        directions: list[Direction],
        row: Row,
        live: list[int],
    ) -> list[Tangents]:
        """Push all directions through one shared Jacobian of the step in its state.

        ``live`` lists the leaves of the state that have a tangent in any direction. Each must have
        shape (lanes,).
        """
        slopes = {}
        for i in live:
            column = self.step.push(leaves, {i: jnp.ones_like(leaves[i])}, row)
            # Storing stops XLA from computing a slope again for every direction. An output that
            # only copies an input has a constant slope, and needs no such guard.
            slopes[i] = {
                j: x if j in self.step.copies else once_with_tangent(x) for j, x in column.items()
            }
        pushed = []
        for of_state, of_params in directions:
            new = self.step.push(leaves, of_params, row) if of_params else {}
            for i, tangent in of_state.items():
                for j, slope in slopes[i].items():
                    new[j] = new[j] + slope * tangent if j in new else slope * tangent
            pushed.append(new)
        return pushed


def _checked_fields(model: Model, state: State) -> list[range]:
    """Return the positions of the leaves of each field that the model does not declare stable."""
    spans, first = [], 0
    for name, field in zip(state._fields, state, strict=True):
        count = len(jax.tree.leaves(field))
        if count and name not in model.stable_fields:
            spans.append(range(first, first + count))
        first += count
    return spans
