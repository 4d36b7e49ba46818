"""A user's function, traced at the moment that it is passed.

Compiled code is then shared between equal functions, and is never reused for one that reads a
variable which has since changed.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params


class Captured:
    """What ``function`` computes on arguments like these. Equal ``key`` means equal results."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.program = jax.make_jaxpr(function)(*arguments)
        arrays = (*self.program.consts, *_inner_arrays(self.program.jaxpr))
        content = (str(self.program), *(np.asarray(array).tobytes() for array in arrays))
        # In a set, which ``store`` does not describe, so a user's code is traced in every process.
        self.key = frozenset([content])

    def __call__(self, *arguments: Any) -> list[Array]:
        """The function's results, as a flat list."""
        return jax.core.eval_jaxpr(self.program.jaxpr, self.program.consts, *arguments)


def _inner_arrays(jaxpr: Jaxpr) -> Iterator[Any]:
    """The numbers that a program's text leaves out, such as those which an inner ``jit`` holds."""
    for equation in jaxpr.eqns:
        yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
        for parameter in jax.tree.leaves(dict(equation.params)):
            yield from getattr(parameter, "consts", ())
        for inner in jaxprs_in_params(equation.params):
            yield from _inner_arrays(inner)
