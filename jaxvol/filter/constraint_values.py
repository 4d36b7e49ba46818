"""The values and gradients of a problem's constraints at known parameters."""

from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxvol.errors import InputError
from jaxvol.filter import constraint_values
from jaxvol.filter.problem import Problem
from jaxvol.runtime import arrays as xp
from jaxvol.runtime.programs import Program, to_numpy


def constraints_at(problem: Problem, theta: Any) -> tuple[Any, Any]:
    """The constraints' values at one vector of parameters and their gradients, in NumPy arrays."""
    if not problem.constraint_kinds():
        return np.zeros(0), np.zeros((0, len(theta)))
    # The arguments of ``estimate`` are checked at once, even if the caller is tracing.
    with jax.core.eval_context():
        found: tuple[Any, Any] = to_numpy(
            Program(values_and_gradients, static=1)(problem, np.asarray(theta, float))
        )
    return found


def values_and_gradients(problem: Problem, theta: Array) -> tuple[Array, Array]:
    twice = lambda theta: (problem.constraint_values(theta),) * 2  # noqa: E731
    gradients, values = jax.jacfwd(twice, has_aux=True)(theta)
    return values, gradients


def relative_slack(theta: Array, values: Array, gradients: Array) -> Array:
    """The constraints' values over the size of the terms that make them up."""
    size = xp.abs(gradients * theta).sum(axis=1)
    return values / xp.where(size > 0, size, 1.0)


def binding_normals(problem: Problem, params: Any, binding: Any) -> Any:
    """For each row of estimates, the gradients of the constraints that bind; zeros for the rest.

    The result has the shape (rows, constraints, parameters).
    """
    normals = np.zeros((*binding.shape, params.shape[1]))
    for i in np.flatnonzero(binding.any(axis=1)):
        normals[i] = np.where(binding[i, :, None], constraints_at(problem, params[i])[1], 0.0)
    return normals


def violations(problem: Problem, theta: Any) -> str:
    """The constraints that these parameters break, as the end of a message."""
    values, gradients = constraint_values.constraints_at(problem, theta)
    rounding = max(1e-12, 8 * float(np.finfo(values.dtype).eps))
    with np.errstate(all="ignore"):
        slacks = constraint_values.relative_slack(cast(Any, np.asarray(theta)), values, gradients)
    found = zip(problem.constraint_kinds(), values, slacks, strict=True)
    broken = [
        label
        for (label, equality), value, slack in found
        if not (value == 0 or (value > 0 and not equality))
        and not (abs(slack) if equality else -slack) <= rounding
    ]
    lift = any(label.startswith("persistence <=") for label in broken)
    hint = " To lift the limit, give the model max_persistence=None" * lift
    if lift and getattr(problem.model, "presample", None) == "unconditional":
        hint += " and presample=1.0, or another first variance"
    hint += "." * lift
    return f"{'; '.join(broken)}.{hint}" if broken else ""


def require_constraints(argument: str, problem: Problem, theta: Any) -> None:
    """Refuse a full set of parameters that breaks a constraint."""
    if broken := violations(problem, theta):
        raise InputError(f"The values in {argument} break a constraint: {broken}")
