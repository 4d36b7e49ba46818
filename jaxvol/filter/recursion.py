"""A model's start and step over the lanes, with the tangents that ride along them."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.filter.tangents import Sparse, SparseFunction
from jaxvol.models.base import Model, SampleStatistics, with_constants
from jaxvol.runtime.xla import once

# Past this many operations in a model's start, one copy for each parameter compiles too slowly.
_LONG_START = 200


class Recursion:
    """A model's start and step over a batch, as functions of flat lists of arrays.

    Both number their leaves alike: the state, then the parameters and constants. The step's
    outputs put the log-likelihood and the variance after the state.
    """

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        theta: Array,
        series: Series,
        summary: SampleStatistics,
    ) -> None:
        def begin(values: list[Array], series: Series, summary: SampleStatistics) -> Any:
            params = with_constants(model, dict(zip(names, values, strict=True)))
            return model.begin(params, series, summary), params

        def step(leaves: list[Array], row: Row) -> list[Array]:
            state, params = jax.tree.unflatten(structure, leaves)
            state, output = model.observe(params, state, row)
            return [*jax.tree.leaves(state), output.loglik, output.variance]

        def kernel(leaves: list[Array], row: Row) -> Array | None:
            state, params = jax.tree.unflatten(structure, leaves)
            return model.log_kernel(params, state, row)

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
        # Weights would be powers in the product of the variances.
        plain = first.weight is None and theta.dtype == jnp.float64
        self.kernel = jax.vmap(kernel) if plain else lambda *_: None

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

    def carry(
        self, leaves: list[Array], directions: list[tuple[Sparse, Sparse]], row: Row
    ) -> list[Sparse]:
        """Each direction's tangents a step later, with the score at position ``size``."""
        live = {i for old, _ in directions for i in old}
        shared = sum(len(old) for old, _ in directions) > 2 * len(live)
        if shared and len(live) <= len(directions) and all(leaves[i].ndim == 1 for i in live):
            pushed = self._chained(leaves, directions, row, sorted(live))
        else:
            pushed = [self.step.push(leaves, old | steady, row) for old, steady in directions]
        return [
            {i: jnp.zeros_like(x) for i, x in old.items()}
            | {self.size: jnp.zeros_like(row.y)}
            | new
            for (old, _), new in zip(directions, pushed, strict=True)
        ]

    def _chained(
        self,
        leaves: list[Array],
        directions: list[tuple[Sparse, Sparse]],
        row: Row,
        live: list[int],
    ) -> list[Sparse]:
        """The same by the chain rule, from one set of the step's slopes in its state."""
        slopes = {}
        for i in live:
            column = self.step.push(leaves, {i: jnp.ones_like(leaves[i])}, row)
            slopes[i] = {j: x if j in self.step.copies else once(x) for j, x in column.items()}
        pushed = []
        for old, steady in directions:
            new = self.step.push(leaves, steady, row) if steady else {}
            for i, tangent in old.items():
                for j, slope in slopes[i].items():
                    new[j] = new[j] + slope * tangent if j in new else slope * tangent
            pushed.append(new)
        return pushed
