"""A problem whose loss is not one series' scan, such as the likelihood of the correlations.

A pass over several series at once is matrix algebra, and costs far more than a call. So the search
always runs on NumPy, around the functions that the caller gives.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Regressors
from jaxvol.estimators.likelihood.likelihood_objective import search_space
from jaxvol.filter import constraint_values
from jaxvol.filter.problem import Constraint, Problem
from jaxvol.models.base import Model, Parameter, Params
from jaxvol.solver import host_search
from jaxvol.solver.objective import Objective
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.sqp import Descent, Point
from jaxvol.solver.status import LAST_CERTIFIED, Status

# A run with this many trials beyond the invertible region is pressing against its edge.
_PATIENCE = 25


class LossFunctions(NamedTuple):
    """A loss to minimise, as functions of a vector of parameters.

    Attributes:
        loss: Minus the log-likelihood.
        derivatives: That, its gradient, and the information matrix.
        terms: How many make up the loss, by which its rounding error is judged.
        units: The size of a large change in each parameter.
        invertible: Whether the filter forgets its start. The search stays where it does.
    """

    loss: Callable[[Floats], Any]
    derivatives: Callable[[Floats], tuple[Any, Any, Any]]
    terms: int
    units: Floats
    invertible: Callable[[Floats], bool] = lambda _: True


@dataclass(frozen=True)
class _ModelStandIn:
    """As much of a ``Model`` as a ``Problem`` needs to state ranges and constraints."""

    own: tuple[Parameter, ...]

    cusped = None
    has_rival_maxima = False

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        return self.own

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        return ()

    def constants(self, params: Params) -> dict[str, Array]:
        return {}

    constraints = equalities = constants


def problem_of(parameters: Sequence[Parameter], constraints: Sequence[Constraint]) -> Problem:
    """Parameters and constraints that belong to no one series' model."""
    return Problem(
        cast(Model, _ModelStandIn(tuple(parameters))), extra_constraints=tuple(constraints)
    )


def solve(
    problem: Problem, settings: Settings, functions: LossFunctions, starts: Floats
) -> Solution:
    """The best ending from these starting points, one a row, as NumPy values for one problem."""
    lower = np.asarray(settings.lower)
    if (lower == settings.upper).all():
        loss = float(functions.loss(lower))
        status = Status.EVALUATED if np.isfinite(loss) else Status.NOT_FINITE
        binding = np.abs(constraint_values.constraints_at(problem, lower)[0]) < 1e-12
        return Solution._make([lower, -loss, status, np.zeros(len(lower), int), binding, 0.0, 1])
    with np.errstate(all="ignore"):
        objective = JointObjective(problem, settings, functions, starts)
        solution = host_search.maximize(objective)
    only: Solution = jax.tree.map(lambda leaf: leaf[0], solution)
    return only


class JointObjective(Objective):
    """A functions in every lane. A coordinate is a parameter over its unit."""

    def __init__(
        self, problem: Problem, settings: Settings, functions: LossFunctions, starts: Floats
    ) -> None:
        self.problem, self.settings, self._functions = problem, settings, functions
        self.space = search_space(problem)
        self._starts = np.unique(np.clip(starts, settings.lower, settings.upper), axis=0)
        self._units: Any = functions.units[:, None]
        # For each lane, its run's trials beyond the invertible region.
        self._outside = np.zeros(1, int)
        self.length = cast(Array, np.full(1, functions.terms))
        self.equality = self.space.equality

    def take(self, chosen: Any) -> Self:
        taken = copy.copy(self)
        taken._outside, taken.length = self._outside[chosen], self.length[chosen]
        return taken

    def candidates(self) -> Any:
        return self._starts[:, :, None] / self._units

    def with_users_start(self, x: Any) -> Any:
        start = self.settings.start[:, None]
        return np.where(np.isnan(start), x, start / self._units)

    def box(self) -> Any:
        return tuple(end[:, None] / self._units for end in self.settings[:2])

    def to_params(self, x: Any) -> Any:
        return x * self._units

    def params_with_jacobian(self, x: Any) -> Any:
        return self.to_params(x), np.diag(self._functions.units)[:, :, None]

    def constraints_with_jacobian(self, x: Any) -> Any:
        found = [
            constraint_values.constraints_at(self.problem, theta) for theta in self.to_params(x).T
        ]
        values, jacobian = (np.stack(part, axis=-1) for part in zip(*found, strict=True))
        return values, jacobian * self._units

    def loss_at(self, theta: Any) -> Any:
        return np.array([self._functions.loss(column) for column in theta.T], float)

    def point_at(self, theta: Any) -> Point:
        found = [self._functions.derivatives(column) for column in theta.T]
        loss, gradient, information = (np.stack(x, axis=-1) for x in zip(*found, strict=True))
        outside = ~np.array([self._functions.invertible(column) for column in theta.T])
        self._outside = self._outside + outside
        none = np.zeros_like(loss)
        return Point._make(
            [theta, np.where(outside, np.inf, loss), gradient, information, none, none]
        )

    def verdict(self, run: Descent) -> Any:
        pressing = (self._outside >= _PATIENCE) & (run.status > LAST_CERTIFIED)
        return np.where(pressing, int(Status.NOT_INVERTIBLE), run.status)

    def handicap(self, status: Any) -> Any:
        # The edge of the invertible region is no estimate, however high the likelihood there.
        return np.where(status == Status.NOT_INVERTIBLE, 1e9, 0.0)
