"""Sparse forward-mode differentiation, which carries no tangent that is known to be zero.

``jax.jvp`` returns a full tangent for every output. In a loop that carries tangents itself, the
zeros among them would be stored and multiplied at every step. So the function is traced once to
find which outputs depend on which inputs.
"""

from collections.abc import Callable, Collection, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

# Tangents by the position of their leaf. A position that is absent has a zero tangent.
Tangents = dict[int, Array]


class SparseFunction:
    """A function from a list of arrays to a list of arrays, with its Jacobian's sparsity pattern.

    Parameters
    ----------
    function
        It is called as ``function(leaves, *others)``.
    leaves
        Inputs of the right shapes and dtypes, on which it is traced.
    *others
        Examples of any further arguments, which are never differentiated.

    Attributes
    ----------
    operation_count, output_count
        The number of operations at the top level of the traced function, and of its outputs.
    copies
        The positions of the outputs that are inputs handed on unchanged.
    """

    def __init__(
        self, function: Callable[..., list[Array]], leaves: Sequence[ArrayLike], *others: object
    ) -> None:
        self._traced = jax.make_jaxpr(function)(list(leaves), *others)
        jaxpr = self._traced.jaxpr
        self.operation_count, self.output_count = len(jaxpr.eqns), len(jaxpr.outvars)
        sources = {id(var): {i} for i, var in enumerate(jaxpr.invars[: len(leaves)])}
        for equation in jaxpr.eqns:
            reach = set[int]().union(*(sources.get(id(var), ()) for var in equation.invars))
            sources.update((id(var), reach) for var in equation.outvars)
        self._sources = [sources.get(id(var), set()) for var in jaxpr.outvars]
        inputs = set(map(id, jaxpr.invars[: len(leaves)]))
        self.copies = {j for j, var in enumerate(jaxpr.outvars) if id(var) in inputs}

    def __call__(self, leaves: Sequence[Array], *others: object) -> list[Array]:
        """Evaluate the function. Replaying its trace takes less time than tracing it again."""
        traced = self._traced
        return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *leaves, *jax.tree.leaves(others))

    def reached(self, inputs: Collection[int]) -> list[int]:
        """Return the positions of the outputs that depend on an input at any of these positions."""
        return [i for i, sources in enumerate(self._sources) if not sources.isdisjoint(inputs)]

    def reached_in_loop(self, inputs: Collection[int], state_size: int) -> set[int]:
        """Return ``inputs`` and all the state that they reach in any number of steps.

        The function is taken as a loop's step, whose first ``state_size`` outputs are the first
        inputs of the next step.
        """
        live = set(inputs)
        while more := {i for i in self.reached(live) if i < state_size} - live:
            live |= more
        return live

    def push(self, leaves: Sequence[Array], tangents: Tangents, *others: object) -> Tangents:
        """Return the Jacobian-vector product at ``leaves``, for the outputs that it reaches."""
        reached = self.reached(tangents)

        def moved(values: Tangents) -> Tangents:
            outputs = self([values.get(i, x) for i, x in enumerate(leaves)], *others)
            return {i: outputs[i] for i in reached}

        pushed: Tangents = jax.jvp(moved, ({i: leaves[i] for i in tangents},), (tangents,))[1]
        return pushed

    def push_each(self, leaves: Sequence[Array]) -> list[Tangents]:
        """Return ``push`` of a tangent of ones on each leaf in turn, tracing the function once."""

        def along(unit: Array) -> Tangents:
            return self.push(leaves, {i: jnp.full_like(x, unit[i]) for i, x in enumerate(leaves)})

        pushed = jax.lax.map(along, jnp.eye(len(leaves), dtype=leaves[0].dtype))
        return [{j: pushed[j][i] for j in self.reached({i})} for i in range(len(leaves))]
