"""The values and gradients of a problem's m constraints at known parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Floats, as_operand
from jaxvol.errors import InputError
from jaxvol.filter.problem import Problem
from jaxvol.runtime import arrays as xp
from jaxvol.runtime.programs import Program, to_numpy

# The k parameters in order, in the user's units.
_Vector = Array | Floats | Sequence[float]


def constraints_at(problem: Problem, theta: _Vector) -> tuple[Any, Any]:
    """Return the constraints' values, of shape (m,), and their gradients, of shape (m, k).

    ``theta`` must not be traced. The results are NumPy arrays.
    """
    if not problem.constraint_kinds():
        return np.zeros(0), np.zeros((0, len(theta)))
    # The arguments of ``estimate`` are checked at once, even if the caller is tracing.
    with jax.core.eval_context():
        found: tuple[Floats, Floats] = to_numpy(
            Program(values_and_gradients, static=1)(problem, np.asarray(theta, float))
        )
    return found


def values_and_gradients(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """Compute ``constraints_at`` in a form that can be traced, for ``theta`` of shape (k,)."""

    def twice(theta: Array) -> tuple[Array, Array]:
        values = problem.constraint_values(theta)
        return values, values

    gradients, values = jax.jacfwd(twice, has_aux=True)(theta)
    return values, gradients


def relative_slack(theta: Array, values: Array, gradients: Array) -> Array:
    """Return each constraint's value over the size of the terms that make it up, of shape (m,).

    That size is the sum of |gradient × theta|, so the result does not depend on units. The
    arguments have shapes (k,), (m,) and (m, k).
    """
    size = xp.abs(gradients * theta).sum(axis=1)
    return values / xp.where(size > 0, size, 1.0)


def binding_normals(problem: Problem, params: Floats, binding: Bools) -> Floats:
    """Return the gradients of the constraints that bind and zeros for the rest, of shape (n, m, k).

    ``params`` holds n estimates, of shape (n, k), and the mask ``binding`` has shape (n, m).
    """
    normals = np.zeros((*binding.shape, params.shape[1]))
    for i in np.flatnonzero(binding.any(axis=1)):
        normals[i] = np.where(binding[i, :, None], constraints_at(problem, params[i])[1], 0.0)
    return normals


def violations(problem: Problem, theta: _Vector) -> str:
    """Name the constraints that ``theta`` breaks by more than rounding error, to end a message.

    A remedy follows if the limit on persistence is among them. The text is empty if all hold.
    """
    values, gradients = constraints_at(problem, theta)
    rounding = max(1e-12, 8 * float(np.finfo(values.dtype).eps))
    with np.errstate(all="ignore"):
        slacks = relative_slack(as_operand(np.asarray(theta)), values, gradients)
    broken = []
    for (label, equality), value, slack in zip(
        problem.constraint_kinds(), values, slacks, strict=True
    ):
        holds_exactly = value == 0 or (value > 0 and not equality)
        shortfall = abs(slack) if equality else -slack
        # A NaN passes neither test, and so counts as broken.
        if not (holds_exactly or shortfall <= rounding):
            broken.append(label)
    if not broken:
        return ""
    message = f"{'; '.join(broken)}."
    if not any(label.startswith("persistence <=") for label in broken):
        return message
    remedy = "To lift the limit, give the model max_persistence=None"
    if getattr(problem.model, "presample", None) == "unconditional":
        remedy += " and presample=1.0, or another first variance"
    return f"{message} {remedy}."


def require_constraints(argument: str, problem: Problem, theta: _Vector) -> None:
    """Raise ``InputError`` if ``theta``, the user's ``argument``, breaks a constraint."""
    if broken := violations(problem, theta):
        raise InputError(f"The values in {argument} break a constraint: {broken}")
