"""The user's linear equalities on one regression: its first ``size`` parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.estimators.log import mean_step, regression
from jaxvol.filter import constraint_values
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call

if TYPE_CHECKING:
    from jaxvol.estimators.estimation import Estimation


def require_linear(estimation: "Estimation", size: int) -> None:
    """Refuse constraints that least squares cannot impose on this regression."""
    problem = estimation.problem
    if not problem.extra_constraints:
        return
    points: Any = np.random.default_rng(0).uniform(-1, 1, (4, len(problem.names)))
    with precision():
        offsets, slopes = constraint_values.constraints_at(problem, np.zeros(len(problem.names)))
        values = np.array([constraint_values.constraints_at(problem, x)[0] for x in points])
        of_mean = constraint_values.constraints_at(problem, points[0])[1][
            :, : mean_step.mean_size(problem)
        ]
    for i, (label, equality) in enumerate(problem.constraint_kinds()):
        linear = np.allclose(values[:, i], points @ slopes[i] + offsets[i], rtol=1e-9, atol=0)
        # The likelihood, too, comes after a least-squares mean.
        other = 'use method="likelihood", which takes any constraint'
        if of_mean[i].any() or len(problem.names) > checks.MAX_PARAMETERS:
            other = "leave it out"
        if not linear:
            raise InputError(
                f"{label} is not linear, so least squares cannot hold it. {other.capitalize()}."
            )
        if not equality:
            raise InputError(
                f"Least squares imposes only linear equalities, and {label} is an inequality. "
                f"Wrap it in jaxvol.Equality, or {other}."
            )
        if slopes[i, :size].any() and slopes[i, size:].any():
            raise InputError(f"{label} ties the mean to the variance, which are fitted in turn.")
    own, fixed = slopes[:, :size].any(axis=1), estimation.fixed
    offsets = offsets + slopes @ np.where(fixed, estimation.settings.lower, 0.0)
    rows = (slopes * ~fixed)[own]
    if rank(np.column_stack([rows, offsets[own]])) > rank(rows):
        raise InputError("No parameters satisfy fixed and constraints together. Drop one of them.")


def normals(estimation: "Estimation", size: int, count: int) -> Floats:
    """The equalities' gradients, once for each of ``count`` series."""
    problem = estimation.problem
    if not problem.extra_constraints:
        return np.zeros((count, 0, size))
    if size == len(problem.names):
        slopes = call(regression.restrictions, problem, size, static=2)[0]
    else:
        slopes = call(mean_step.restrictions, problem, static=1)[0]
    return np.tile(slopes, (count, 1, 1))


def count_free(estimation: "Estimation", size: int) -> int:
    """The coefficients that are neither fixed nor determined by the others."""
    free = ~estimation.fixed[:size]
    return int(free.sum() - rank(normals(estimation, size, 1)[0] * free))


def rank(rows: Floats) -> Any:
    """The rank of each matrix, whatever the scale of its rows."""
    if not rows.size:
        return 0
    largest = np.abs(rows).max(axis=-1, keepdims=True)
    return np.linalg.matrix_rank(rows / np.where(largest > 0, largest, 1.0), 1e-10)
