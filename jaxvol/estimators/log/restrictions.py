"""The options that least squares can honour: fixed values and linear equalities.

A function with the argument ``size`` concerns one regression, on the first ``size`` parameters.
"""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Ints
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.log import mean_step, regression
from jaxvol.filter import constraint_values
from jaxvol.filter.tangents import SparseFunction
from jaxvol.models.base import with_constants
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call


def require_linear(estimator: Estimator, size: int) -> None:
    """Refuse constraints that least squares cannot impose on the first ``size`` parameters.

    Each must be a linear equality, agree with the fixed values and with the others, and not tie
    those parameters to later ones.
    """
    problem = estimator.problem
    if not problem.extra_constraints:
        return
    # A constraint counts as linear if its tangent at zero gives its values at a few random points.
    points = np.random.default_rng(0).uniform(-1, 1, (4, len(problem.names)))
    with precision():
        offsets, slopes = constraint_values.constraints_at(problem, np.zeros(len(problem.names)))
        values = np.array([constraint_values.constraints_at(problem, x)[0] for x in points])
        _, gradients = constraint_values.constraints_at(problem, points[0])
    of_mean = gradients[:, : mean_step.mean_size(problem)]
    for i, (label, equality) in enumerate(problem.constraint_kinds()):
        linear = np.allclose(values[:, i], points @ slopes[i] + offsets[i], rtol=1e-9, atol=0)
        # The likelihood, too, comes after a least-squares mean.
        other = 'use method="likelihood", which takes any constraint'
        if of_mean[i].any():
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
    own, fixed = slopes[:, :size].any(axis=1), estimator.fixed
    offsets = offsets + slopes @ np.where(fixed, estimator.settings.lower, 0.0)
    rows = (slopes * ~fixed)[own]
    if rank(np.column_stack([rows, offsets[own]])) > rank(rows):
        raise InputError("No parameters satisfy fixed and constraints together. Drop one of them.")


def normals(estimator: Estimator, size: int, count: int) -> Floats:
    """Return the equalities' gradients for ``count`` series, of shape (count, m, size)."""
    problem = estimator.problem
    if not problem.extra_constraints:
        return np.zeros((count, 0, size))
    if size == len(problem.names):
        slopes = call(regression.restrictions, problem, size, static=2)[0]
    else:
        slopes = call(mean_step.restrictions, problem, static=1)[0]
    return np.tile(slopes, (count, 1, 1))


def count_free(estimator: Estimator, size: int) -> int:
    """Count the coefficients that are neither fixed nor determined by the others."""
    free = ~estimator.fixed[:size]
    return int(free.sum() - rank(normals(estimator, size, 1)[0] * free))


def rank(rows: Floats) -> Ints | int:
    """Return the rank of each matrix in the last two axes, whatever the scale of its rows."""
    if not rows.size:
        return 0
    largest = np.abs(rows).max(axis=-1, keepdims=True)
    return np.asarray(np.linalg.matrix_rank(rows / np.where(largest > 0, largest, 1.0), 1e-10))


def require_sandwich(estimator: Estimator, subject: str) -> None:
    """Refuse ``covariance="opg"``, which needs a true likelihood. ``subject`` names the method."""
    if estimator.covariance == "opg":
        raise InputError(
            f'covariance="opg" does not apply to {subject}. Use "robust" for White\'s, or '
            '"hessian" for the ordinary one.'
        )


def require_unrestricted(
    estimator: Estimator,
    places: Sequence[int],
    reason: str,
    *,
    can_fix: bool = False,
    can_tie: bool = False,
) -> None:
    """Refuse the options that concern parameters which no search sets.

    Those options are ``start``, ``fixed``, ``bounds`` and ``constraints``.

    Parameters
    ----------
    places
        The positions of those parameters.
    reason
        The end of the error's message.
    can_fix, can_tie
        Whether they may nevertheless be fixed, and appear in constraints.
    """
    problem, names = estimator.problem, estimator.problem.names
    # Earlier estimates are a natural start, so only a start with nothing else in it is refused.
    started = np.flatnonzero(~np.isnan(estimator.settings.start)).tolist()
    if started and set(started) <= set(places):
        raise InputError(f"start has no effect on {names[started[0]]}: {reason}.")

    def constraints(values: list[Array]) -> list[Array]:
        params = with_constants(problem.model, problem.named(values))
        return [x for extra in problem.extra_constraints for x in extra.function(params).values()]

    dependence = SparseFunction(constraints, [0.0] * len(names))
    for i in places:
        if dependence.reached([i]) and not can_tie:
            raise InputError(f"constraints cannot involve {names[i]}: {reason}.")
        if estimator.settings.narrowed[i] and not (can_fix and estimator.fixed[i]):
            argument = "fixed" if estimator.fixed[i] else "bounds"
            raise InputError(f"{argument} cannot hold {names[i]}: {reason}.")
