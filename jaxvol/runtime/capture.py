"""A user's function, traced at the moment that it is passed.

Compiled code is then shared between equal functions, and is never reused for one that reads a
variable which has since changed.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params

# Each number is traced on its own, so a longer array stays part of the function's form.
_MOST_NUMBERS = 16


class Captured:
    """What ``function`` computes on arguments like these.

    Attributes:
        results: The shape and dtype of each result.
        numbers: The real constants in the function, such as the 0.99 of ``0.99 - p["beta[1]"]``.
        form: Equal for functions that differ only in ``numbers``.
        key: Equal for functions that give equal results.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        traced = jax.make_jaxpr(function)(*arguments)
        self.results = traced.out_avals
        self._program, self._constants = _with_constants_as_inputs(traced.jaxpr, traced.consts)
        self.numbers = tuple(float(n) for x in self._constants if _is_data(x) for n in x.ravel())
        others = [x for x in self._constants if not _is_data(x)]
        # In a set, for which the disk cache has no key of its own, so that a user's code is traced
        # in every process.
        self.form = frozenset([(*_content(self._program, others), *self._custom_rules(arguments))])
        self.key = self.form, self.numbers

    def __call__(self, *arguments: Any, numbers: Sequence[Any] | None = None) -> list[Array]:
        """The function's results as a flat list, with other ``numbers`` if they are given."""
        constants: list[Any] = list(self._constants)
        if numbers is not None:
            remaining = list(numbers)
            for i, old in enumerate(self._constants):
                if _is_data(old):
                    new, remaining = remaining[: old.size], remaining[old.size :]
                    constants[i] = jnp.array(new, old.dtype).reshape(old.shape)
        return jax.core.eval_jaxpr(self._program, [], *constants, *arguments)

    def _custom_rules(self, arguments: Sequence[Any]) -> list[str | bytes]:
        """The content of the first two derivatives, if the program's text does not decide them."""
        if "custom_" not in str(self._program):
            return []

        def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *inputs: jax.jvp(function, inputs, inputs)[1]

        def of_data(numbers: Array, *inputs: Array) -> list[Array]:
            return self(*inputs, numbers=list(numbers))

        numbers = np.array(self.numbers)
        try:
            traced = jax.make_jaxpr(derivative(derivative(of_data)))(numbers, *arguments)
        except (TypeError, ValueError, NotImplementedError):
            # Whatever needs the derivatives will raise. Until then it is like no other function.
            return [uuid4().hex]
        return _content(traced.jaxpr, traced.consts)


def _content(jaxpr: Jaxpr, constants: Sequence[Any]) -> list[str | bytes]:
    """A program's text, and the numbers that this leaves out."""
    arrays = (*constants, *_inner_arrays(jaxpr))
    return [str(jaxpr), *(np.asarray(x).tobytes() for x in arrays)]


def _is_data(constant: Any) -> bool:
    return bool(constant.dtype.kind == "f" and constant.size <= _MOST_NUMBERS)


def _with_constants_as_inputs(jaxpr: Jaxpr, consts: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """The program with a leading input for each constant array and real literal; their values."""
    inputs, values = list(jaxpr.constvars), [np.array(x) for x in consts]

    def as_input(operand: Any) -> Any:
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


def _inner_arrays(jaxpr: Jaxpr) -> Iterator[Any]:
    """The numbers that a program's text leaves out, such as those which an inner ``jit`` holds."""
    for equation in jaxpr.eqns:
        yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
        for parameter in jax.tree.leaves(dict(equation.params)):
            yield from getattr(parameter, "consts", ())
        for inner in jaxprs_in_params(equation.params):
            yield from _inner_arrays(inner)
