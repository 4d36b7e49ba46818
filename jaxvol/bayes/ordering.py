"""The order in which a sampler places the parameters, and what limits each of them.

A sampler that meets a constraint as a wall stops short of it. So wherever a constraint is linear
in a parameter, it becomes an end of that parameter's interval, given the ones placed before.
The model says nothing of this: it is read from the constraints' values along each axis.
"""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxvol.array_types import Floats
from jaxvol.bayes.priors import Prior
from jaxvol.errors import InputError
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime.programs import call
from jaxvol.solver.settings import Settings

_SHARES = np.array([0.03, 0.3, 0.6, 0.97])
_LINES = 6


class ConstraintBound(NamedTuple):
    """A constraint, as an end of a parameter's interval.

    Attributes:
        side: 0 for the lower end, 1 for the upper.
        later: The parameters still to be placed that it involves, each with the side of its own
            range that leaves the most room.
    """

    constraint: int
    side: int
    later: tuple[tuple[int, int], ...]


class FreeParameter(NamedTuple):
    """One parameter that is not fixed.

    Attributes:
        bounded: Whether each end of its range, in the solver's coordinates, is finite.
        equality: The constraint that determines it, if one does.
    """

    position: int
    prior: Prior | None
    bounded: tuple[bool, bool]
    limits: tuple[ConstraintBound, ...]
    equality: int | None


class _ConstraintSlopes(NamedTuple):
    """For each parameter and constraint.

    Attributes:
        sign: That of the slope, where the constraint is linear in the parameter; otherwise 0.
        steady: Whether that slope is the same whatever the other parameters are.
    """

    involved: NDArray[np.bool_]
    sign: NDArray[np.int_]
    steady: NDArray[np.bool_]


def arrange(
    problem: Problem,
    settings: Settings,
    summary: SampleStatistics,
    box: Floats,
    priors: Mapping[int, Prior],
) -> tuple[FreeParameter, ...]:
    """The slots in order. ``box`` has the lower and the upper ends of the coordinates."""
    names, kinds = problem.names, problem.constraint_kinds()
    shape = _shape(problem, settings, summary, box)
    curved = (shape.involved & (shape.sign == 0)).any(axis=1)
    free = np.flatnonzero(box[0] < box[1]).tolist()
    order = _in_order(sorted(free, key=lambda j: (not curved[j], j not in priors)), priors, names)

    slots = []
    for place, j in enumerate(order):
        limits, solved = [], None
        for c in np.flatnonzero(shape.involved[j]).tolist():
            label, equality = kinds[c]
            later = [k for k in order[place + 1 :] if shape.involved[k, c]]
            if equality and not later:
                if not shape.sign[j, c] or solved is not None:
                    raise InputError(
                        f"A sampler cannot hold the equality {label}: each must be linear in a "
                        "parameter of its own. Use fixed=, or write the model without one."
                    )
                if j in priors:
                    raise InputError(f"{label} determines {names[j]}. Leave it out of priors.")
                solved = c
            elif shape.sign[j, c] and shape.steady[later, c].all():
                for way in (1, -1) if equality else (1,):
                    ends = tuple((k, int(way * shape.sign[k, c] > 0)) for k in later)
                    if all(np.isfinite(box[side, k]) for k, side in ends):
                        limits.append(ConstraintBound(c, int(way * shape.sign[j, c] < 0), ends))
        bounded = bool(np.isfinite(box[0, j])), bool(np.isfinite(box[1, j]))
        slots.append(FreeParameter(j, priors.get(j), bounded, tuple(limits), solved))
    return tuple(slots)


def _in_order(preferred: list[int], priors: Mapping[int, Prior], names: Any) -> list[int]:
    """The same parameters, with each moved behind those that its prior reads."""
    needs = {j: [k for k in priors[j].needs if k in preferred] for j in priors}
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        circle = " and ".join(names[j] for j in error.args[1][1:])
        raise InputError(f"The priors of {circle} read one another, or themselves.") from None
    order: list[int] = []
    while waiting := [j for j in preferred if j not in order]:
        order.append(next(j for j in waiting if set(needs.get(j, ())) <= set(order)))
    return order


def _shape(
    problem: Problem, settings: Settings, summary: SampleStatistics, box: Floats
) -> _ConstraintSlopes:
    size = box.shape[1]
    lower = np.where(np.isfinite(box[0]), box[0], np.minimum(box[1] - 2, -1))
    upper = np.where(np.isfinite(box[1]), box[1], np.maximum(box[0] + 2, 1))
    # Lines along each axis, through a few scattered points.
    shares = np.random.default_rng(0).uniform(0.05, 0.95, (_LINES, 1, 1, size))
    shares = np.where(np.eye(size, dtype=bool)[:, None], _SHARES[:, None], shares)
    points = (lower + shares * (upper - lower)).reshape(-1, size)
    values = call(_values_at, problem, settings, summary, points, static=1)
    values = values.reshape(*shares.shape[:3], values.shape[1])
    with np.errstate(invalid="ignore"):
        slopes = np.diff(values, axis=2) / np.diff(_SHARES)[:, None]
        rounding = 1e-11 * np.abs(values).max(axis=2)
        straight = (np.ptp(slopes, axis=2) <= rounding).all(axis=0)
        sign = np.sign(slopes).mean(axis=(0, 2))
        return _ConstraintSlopes(
            involved=~(np.abs(slopes).max(axis=2) <= rounding).all(axis=0),
            sign=np.where(straight & (np.abs(sign) == 1), sign, 0).astype(int),
            steady=np.ptp(slopes, axis=(0, 2)) <= rounding.max(axis=0),
        )


def _values_at(
    problem: Problem, settings: Settings, summary: SampleStatistics, points: Array
) -> Array:
    to_params = Coordinates(problem, settings, summary).to_params
    return jax.vmap(lambda x: problem.constraint_values(to_params(x)))(points)
