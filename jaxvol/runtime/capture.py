"""A user's small function, such as a constraint or a prior, traced at the moment that it is passed.

Compiled code is then shared between functions that compute the same, and is never reused for one
that reads a variable which has since changed.
"""

from collections.abc import Callable, Iterator, Sequence
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxvol.array_types import PyTree

# Each number is traced on its own, so a longer array stays part of the function's form.
_MOST_NUMBERS = 16


class Captured:
    """The computation of a function, recorded by JAX, which can be compared and called again.

    Parameters
    ----------
    function : callable
        A function of arrays that JAX can trace.
    *arguments : array or jax.ShapeDtypeStruct
        Examples of its arguments. Only their shapes and dtypes matter.

    Attributes
    ----------
    results : list
        The shape and dtype of each result.
    numbers : tuple of float
        The real constants in the function, such as the 0.99 of ``0.99 - p["beta[1]"]``.
    form : hashable
        A key that is equal for functions which differ only in ``numbers``.
    key : hashable
        A key that is equal only if ``numbers`` are equal too, and so the results.
    """

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        traced = jax.make_jaxpr(function)(*arguments)
        self.results = traced.out_avals
        self._program, self._constants = _with_constants_as_inputs(traced.jaxpr, traced.consts)
        self.numbers = tuple(float(n) for x in self._constants if _is_data(x) for n in x.ravel())
        others = [x for x in self._constants if not _is_data(x)]
        # In a set, for which the disk cache has no key of its own, so that a user's code is traced
        # in every process.
        self.form = frozenset(
            [(*_text_and_arrays(self._program, others), *self._custom_derivatives(arguments))]
        )
        self.key = self.form, self.numbers

    def __call__(
        self, *arguments: ArrayLike, numbers: Sequence[ArrayLike] | None = None
    ) -> list[Array]:
        """Evaluate the function, and return its results as a flat list.

        ``numbers``, which may be traced, take the place of ``self.numbers`` if they are given.
        """
        constants: list[NDArray[np.generic] | Array] = list(self._constants)
        if numbers is not None:
            remaining = list(numbers)
            for i, old in enumerate(self._constants):
                if _is_data(old):
                    new, remaining = remaining[: old.size], remaining[old.size :]
                    constants[i] = jnp.array(new, old.dtype).reshape(old.shape)
        return jax.core.eval_jaxpr(self._program, [], *constants, *arguments)

    def _custom_derivatives(self, arguments: Sequence[PyTree]) -> list[str | bytes]:
        """Identify the function's first two derivatives, if it has custom rules for them.

        A program's text does not show such rules, so two functions with one text may differ there.
        """
        if "custom_" not in str(self._program):
            return []

        def derivative(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
            return lambda *inputs: jax.jvp(function, inputs, inputs)[1]

        def of_data(numbers: Array, *inputs: Array) -> list[Array]:
            return self(*inputs, numbers=list(numbers))

        numbers = np.array(self.numbers)
        try:
            traced = jax.make_jaxpr(derivative(derivative(of_data)))(numbers, *arguments)
        except (TypeError, ValueError, NotImplementedError):
            # Whatever needs the derivatives will raise. Until then it is like no other function.
            return [uuid4().hex]
        return _text_and_arrays(traced.jaxpr, traced.consts)


def _text_and_arrays(jaxpr: Jaxpr, constants: Sequence[ArrayLike]) -> list[str | bytes]:
    """Identify a traced program by its text, and the bytes of the arrays that this leaves out."""
    arrays = (*constants, *_inner_arrays(jaxpr))
    return [str(jaxpr), *(np.asarray(x).tobytes() for x in arrays)]


def _is_data(constant: NDArray[np.generic]) -> bool:
    """Whether a constant goes into ``numbers``, and not into the function's form."""
    return bool(constant.dtype.kind == "f" and constant.size <= _MOST_NUMBERS)


def _with_constants_as_inputs(
    jaxpr: Jaxpr, consts: Sequence[ArrayLike]
) -> tuple[Jaxpr, list[NDArray[np.generic]]]:
    """Turn a program's constant arrays and real literals into leading inputs.

    Return the new program, and the values of those inputs.
    """
    inputs, values = list(jaxpr.constvars), [np.array(x) for x in consts]

    def as_input(operand: Var | Literal) -> Var | Literal:
        if not (isinstance(operand, Literal) and operand.aval.dtype.kind == "f"):  # type: ignore[attr-defined]
            return operand
        inputs.append(Var(operand.aval))
        values.append(np.array(operand.val, operand.aval.dtype))  # type: ignore[attr-defined]
        return inputs[-1]

    equations = [step.replace(invars=[*map(as_input, step.invars)]) for step in jaxpr.eqns]
    changed = jaxpr.replace(
        constvars=[],
        invars=[*inputs, *jaxpr.invars],
        eqns=equations,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return changed, values


def _inner_arrays(jaxpr: Jaxpr) -> Iterator[ArrayLike]:
    """Yield the numbers that a program's text leaves out, such as those in an inner ``jit``."""
    for equation in jaxpr.eqns:
        yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
        for parameter in jax.tree.leaves(dict(equation.params)):
            yield from getattr(parameter, "consts", ())
        for inner in jaxprs_in_params(equation.params):
            yield from _inner_arrays(inner)
