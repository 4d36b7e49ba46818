"""Rules for JAX's derivatives, where a step would otherwise have none or a wrong one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from jaxvol.array_types import PyTree
from jaxvol.errors import InputError

Result = TypeVar("Result")

# The operations whose result is a step function of their operands.
_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to", "argmax", "argmin")
_ROUNDINGS = ("floor", "ceil", "round", "sign")


class Varied:
    """The arguments of a ``custom_jvp`` rule, with those apart that are being differentiated.

    The rule must have been defined with ``symbolic_zeros``.

    Attributes
    ----------
    tangents
        The tangents that are not known to be zero, as a flat list.
    """

    def __init__(self, tangents: PyTree) -> None:
        leaves = jax.tree.leaves(tangents)
        self._places = [i for i, x in enumerate(leaves) if _may_vary(x)]
        self.tangents: list[Array] = [leaves[i] for i in self._places]

    def among(self, arguments: PyTree) -> list[Array]:
        """Pick out the arrays that belong to ``tangents``."""
        leaves = jax.tree.leaves(arguments)
        return [leaves[i] for i in self._places]

    def put(self, arguments: PyTree, values: list[Array]) -> PyTree:
        """Return the arguments with ``values`` in place of the result of ``among``."""
        leaves, structure = jax.tree.flatten(arguments)
        new = dict(zip(self._places, values, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])


def by_forward_mode(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Return ``function(*arguments)``, with derivatives of every order found in forward mode.

    Reverse mode cannot pass through a loop of unknown length, but can pass through a product with
    its Jacobian. That suits a function of few numbers. Call it outside any ``scan``, which would
    lose the rule at the second derivative.
    """
    call = jax.custom_jvp(lambda *arguments: function(*arguments))

    @partial(call.defjvp, symbolic_zeros=True)
    def _(primals: PyTree, tangents: PyTree) -> tuple[Result, Result]:
        varied = Varied(tangents)

        def with_slopes(*arguments: PyTree) -> PyTree:
            def twice(values: list[Array]) -> tuple[Result, Result]:
                result = function(*varied.put(arguments, values))
                return result, result

            return jax.jacfwd(twice, has_aux=True)(varied.among(arguments))

        def change(value: Array, slopes: list[Array]) -> Array:
            pairs = zip(slopes, varied.tangents, strict=True)
            return sum(
                (jnp.tensordot(slope, x, x.ndim) for slope, x in pairs), jnp.zeros_like(value)
            )

        slopes, result = by_forward_mode(with_slopes, *primals)
        return result, jax.tree.map(change, result, slopes)

    return call(*arguments)


def has_open_loop(jaxpr: Jaxpr) -> bool:
    """Whether a traced program has a loop of unknown length, and so needs ``by_forward_mode``."""
    return any(
        step.primitive.name == "while" or any(map(has_open_loop, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def inputs_of_jumps(
    jaxpr: Jaxpr, sources: Sequence[frozenset[str]]
) -> tuple[set[str], list[frozenset[str]]]:
    """Find the inputs of a traced program that reach a comparison or a rounding, and so a jump.

    ``sources`` names the inputs behind each of the program's own. The second result does the same
    for each of its outputs.
    """
    behind: dict[object, frozenset[str]] = dict(zip(jaxpr.invars, sources, strict=True))
    found: set[str] = set()

    def names(value: object) -> frozenset[str]:
        return frozenset() if isinstance(value, Literal) else behind.get(value, frozenset())

    for step in jaxpr.eqns:
        each = list(map(names, step.invars))
        every = frozenset().union(*each)
        outputs = [every] * len(step.outvars)
        for inner in jaxprs_in_params(step.params):
            # A loop or a branch lays its inputs out otherwise, so each is taken to hold them all.
            is_call = step.primitive.name not in ("scan", "while", "cond")
            is_call &= len(inner.invars) == len(each)
            given = each if is_call else [every] * len(inner.invars)
            jumps, results = inputs_of_jumps(inner, given)
            found |= jumps
            outputs = results if is_call and len(results) == len(outputs) else outputs
        to_integer = not jnp.issubdtype(step.params.get("new_dtype", float), jnp.floating)
        if to_integer or step.primitive.name in _COMPARISONS + _ROUNDINGS:
            found |= every
        behind.update(zip(step.outvars, outputs, strict=True))
    return found, list(map(names, jaxpr.outvars))


def without_derivative(x: Array, message: str) -> Array:
    """Return ``x``, but raise an ``InputError`` with this message if it is differentiated."""
    same = jax.custom_jvp(lambda x: x)

    @partial(same.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if _may_vary(tangents[0]):
            raise InputError(message)
        return primals[0], tangents[0]

    result: Array = same(x)
    return result


def _may_vary(tangent: Array) -> bool:
    """Whether a tangent is of a float, and not known to be zero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
