"""Choose the order in which a sampler places the parameters, and find what bounds each of them.

A sampler that meets a hard constraint, past which the density is zero, stops short of it. So
wherever a constraint is linear in a parameter, it becomes an end of that parameter's interval,
given the parameters placed before. In a GARCH(1,1), alpha ranges over (0, 1) and then beta over
(0, 1 − alpha). A model does not declare which constraints are linear: that is read from their
values along each axis.
"""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Floats, Ints
from jaxvol.bayes.priors import Prior
from jaxvol.errors import InputError
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime.programs import call
from jaxvol.solver.settings import Settings

# The two sides of an interval, as indices into its ends.
LOWER, UPPER = 0, 1

# Linearity is tested on so many lines along each axis, at these shares of the axis's range.
_LINES = 6
_SHARES = np.array([0.03, 0.3, 0.6, 0.97])


class ConstraintBound(NamedTuple):
    """A linear constraint, as an end of a parameter's interval.

    Attributes
    ----------
    constraint
        Its index among the problem's constraints.
    side
        Which end it gives, ``LOWER`` or ``UPPER``.
    later
        The parameters in the constraint that are still to be placed. Each is a pair of its index
        and the side of its own range that leaves the most slack.
    """

    constraint: int
    side: int
    later: tuple[tuple[int, int], ...]


class FreeParameter(NamedTuple):
    """A parameter that is not fixed, with all that decides its interval and its prior density.

    Attributes
    ----------
    index_in_theta
        Its index in the vector of all parameters.
    prior
        The user's prior, or None for the default.
    bounded
        Whether the lower and the upper end of its range, in the solver's coordinates, are finite.
    constraint_bounds
        The ends that constraints add to that range.
    equality
        The index of the equality constraint that determines it, or None if it is sampled.
    """

    index_in_theta: int
    prior: Prior | None
    bounded: tuple[bool, bool]
    constraint_bounds: tuple[ConstraintBound, ...]
    equality: int | None


class _ConstraintSlopes(NamedTuple):
    """How each of m constraints depends on each of k parameters, in arrays of shape (k, m).

    Attributes
    ----------
    involved
        Whether the constraint depends on the parameter at all.
    sign
        The sign of the slope if the constraint is linear in the parameter, and otherwise 0.
    constant
        Whether the slope is the same whatever the other parameters are.
    """

    involved: Bools
    sign: Ints
    constant: Bools


def order_parameters(
    problem: Problem,
    settings: Settings,
    summary: SampleStatistics,
    box: Floats,
    priors: Mapping[int, Prior],
) -> tuple[FreeParameter, ...]:
    """Return the free parameters in the order in which they are to be placed.

    ``box``, of shape (2, k), has the lower and the upper ends of the solver's coordinates.
    ``priors`` are keyed by the parameter's index.
    """
    names, kinds = problem.names, problem.constraint_kinds()
    slopes = _measure_slopes(problem, settings, summary, box)
    nonlinear = (slopes.involved & (slopes.sign == 0)).any(axis=1)
    free = np.flatnonzero(box[LOWER] < box[UPPER]).tolist()
    # A constraint is best absorbed by the last of its parameters. So those in which one is not
    # linear go first, and then those with a prior, which an equality must not determine.
    preferred = sorted(free, key=lambda j: (not nonlinear[j], j not in priors))
    order = _after_dependencies(preferred, priors, names)

    parameters = []
    for place, j in enumerate(order):
        bounds, determined_by = [], None
        for c in np.flatnonzero(slopes.involved[j]).tolist():
            label, is_equality = kinds[c]
            later = [k for k in order[place + 1 :] if slopes.involved[k, c]]
            if is_equality and not later:
                if not slopes.sign[j, c] or determined_by is not None:
                    raise InputError(
                        f"A sampler cannot hold the equality {label}: each must be linear in a "
                        "parameter of its own. Use fixed=, or write the model without one."
                    )
                if j in priors:
                    raise InputError(f"{label} determines {names[j]}. Leave it out of priors.")
                determined_by = c
            elif slopes.sign[j, c] and slopes.constant[later, c].all():
                # An equality g = 0 is the two inequalities g ≥ 0 and −g ≥ 0.
                for direction in (1, -1) if is_equality else (1,):
                    signs = direction * slopes.sign[:, c]
                    loosest = tuple((k, UPPER if signs[k] > 0 else LOWER) for k in later)
                    if all(np.isfinite(box[side, k]) for k, side in loosest):
                        bounds.append(ConstraintBound(c, UPPER if signs[j] < 0 else LOWER, loosest))
        bounded = bool(np.isfinite(box[LOWER, j])), bool(np.isfinite(box[UPPER, j]))
        parameters.append(FreeParameter(j, priors.get(j), bounded, tuple(bounds), determined_by))
    return tuple(parameters)


def _after_dependencies(
    preferred: list[int], priors: Mapping[int, Prior], names: Sequence[str]
) -> list[int]:
    """Reorder the indices in ``preferred``, so that each follows those which its prior reads."""
    needs = {j: [k for k in priors[j].depends_on if k in preferred] for j in priors}
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        circle = " and ".join(names[j] for j in error.args[1][1:])
        raise InputError(f"The priors of {circle} read one another, or themselves.") from None
    order: list[int] = []
    while waiting := [j for j in preferred if j not in order]:
        order.append(next(j for j in waiting if set(needs.get(j, ())) <= set(order)))
    return order


def _measure_slopes(
    problem: Problem, settings: Settings, summary: SampleStatistics, box: Floats
) -> _ConstraintSlopes:
    """Evaluate the constraints on lines along each axis of ``box``, and compare their slopes."""
    size = box.shape[1]
    lower = np.where(np.isfinite(box[LOWER]), box[LOWER], np.minimum(box[UPPER] - 2, -1))
    upper = np.where(np.isfinite(box[UPPER]), box[UPPER], np.maximum(box[LOWER] + 2, 1))
    # The lines pass through scattered points. The shape is (line, axis, point on the line, k).
    shares = np.random.default_rng(0).uniform(0.05, 0.95, (_LINES, 1, 1, size))
    shares = np.where(np.eye(size, dtype=bool)[:, None], _SHARES[:, None], shares)
    points = (lower + shares * (upper - lower)).reshape(-1, size)
    values = call(_constraint_values, problem, settings, summary, points, static=1)
    values = values.reshape(_LINES, size, len(_SHARES), values.shape[1])
    with np.errstate(invalid="ignore"):
        slopes = np.diff(values, axis=2) / np.diff(_SHARES)[:, None]
        rounding = 1e-11 * np.abs(values).max(axis=2)
        straight = (np.ptp(slopes, axis=2) <= rounding).all(axis=0)
        sign = np.sign(slopes).mean(axis=(0, 2))
        return _ConstraintSlopes(
            involved=~(np.abs(slopes).max(axis=2) <= rounding).all(axis=0),
            sign=np.where(straight & (np.abs(sign) == 1), sign, 0).astype(int),
            constant=np.ptp(slopes, axis=(0, 2)) <= rounding.max(axis=0),
        )


def _constraint_values(
    problem: Problem, settings: Settings, summary: SampleStatistics, points: Array
) -> Array:
    """Return the constraints, of shape (n, m), at ``points`` in the solver's coordinates (n, k)."""
    to_params = Coordinates(problem, settings, summary).to_params
    return jax.vmap(lambda x: problem.constraint_values(to_params(x)))(points)
