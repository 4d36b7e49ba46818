"""Hand the solver a loss that is not one series' filter, such as that of the correlations.

A pass over several series at once is matrix algebra, and costs far more than a call. So the search
always runs on NumPy, around the functions that the caller gives.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Regressors
from jaxvol.estimators.likelihood.likelihood_objective import search_space
from jaxvol.filter import constraint_values
from jaxvol.filter.problem import Constraint, Problem
from jaxvol.models.base import Model, Parameter, Params
from jaxvol.solver import host_search
from jaxvol.solver.objective import Objective
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.sqp import Point, RunState
from jaxvol.solver.status import LAST_CERTIFIED, Status

# A run with this many trials beyond the invertible region is pressing against its edge.
_PATIENCE = 25


class LossFunctions(NamedTuple):
    """A loss to minimise, as functions of a vector of k parameters.

    Attributes
    ----------
    loss
        Gives minus the log-likelihood.
    derivatives
        Gives the loss, its gradient of shape (k,), and the information matrix of shape (k, k).
    terms
        How many terms make up the loss, by which its rounding error is judged.
    units
        The size of a large change in each parameter, of shape (k,).
    invertible
        Tells whether the filter forgets its start. The search stays where it does.
    """

    loss: Callable[[Floats], float]
    derivatives: Callable[[Floats], tuple[float, Floats, Floats]]
    terms: int
    units: Floats
    invertible: Callable[[Floats], bool] = lambda _: True


@dataclass(frozen=True)
class _ModelStandIn:
    """Takes the place of the model in a ``Problem`` that has parameters but no recursion.

    The code that reads ``start``, ``fixed`` and ``bounds``, evaluates constraints and names the
    active ones takes a ``Problem``, and a ``Problem`` gets its parameters from a model. This class
    has just the members of ``Model`` which that code reads, and answers that there are no cusps,
    kinks, constants or constraints of its own. It is no subclass, since it has no step to write, so
    ``problem_of`` casts it. Such a problem must never be passed to the filter.
    """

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
    """Return a ``Problem`` that only states these parameters and constraints, for ``solve``."""
    return Problem(
        cast(Model, _ModelStandIn(tuple(parameters))), extra_constraints=tuple(constraints)
    )


def solve(
    problem: Problem, settings: Settings, functions: LossFunctions, starts: Floats
) -> Solution:
    """Minimise a loss from ``starts``, of shape (starts, k), and return the best ending.

    The solution is in NumPy values, with no axis for the series. If every parameter is fixed, the
    loss is only evaluated.
    """
    lower = np.asarray(settings.lower)
    if (lower == settings.upper).all():
        loss = float(functions.loss(lower))
        status = Status.EVALUATED if np.isfinite(loss) else Status.NOT_FINITE
        binding = np.abs(constraint_values.constraints_at(problem, lower)[0]) < 1e-12
        return Solution(
            params=as_operand(lower),
            loglik=as_operand(-loss),
            status=as_operand(status),
            bounds=as_operand(np.zeros(len(lower), int)),
            binding=as_operand(binding),
            optimality=as_operand(0.0),
            iterations=as_operand(1),
        )
    with np.errstate(all="ignore"):
        objective = JointObjective(problem, settings, functions, starts)
        solution = host_search.maximize(objective)
    only: Solution = jax.tree.map(lambda leaf: leaf[0], solution)
    return only


class JointObjective(Objective):
    """``LossFunctions`` as the solver's ``Objective``, on NumPy, with one lane for each run.

    A coordinate is a parameter divided by its unit. ``Objective`` documents the methods.
    """

    def __init__(
        self, problem: Problem, settings: Settings, functions: LossFunctions, starts: Floats
    ) -> None:
        self.problem, self.settings, self._functions = problem, settings, functions
        self.space = search_space(problem)
        self._starts = np.unique(np.clip(starts, settings.lower, settings.upper), axis=0)
        self._units = as_operand(functions.units[:, None])
        # For each lane, how many of its run's trials lay beyond the invertible region.
        self._outside = np.zeros(1, int)
        self.length = as_operand(np.full(1, functions.terms))
        self.equality = self.space.equality

    def take(self, chosen: ArrayLike) -> Self:
        taken, lanes = copy.copy(self), np.asarray(chosen)
        taken._outside, taken.length = self._outside[lanes], self.length[lanes]
        return taken

    def candidates(self) -> Array:
        return as_operand(self._starts[:, :, None]) / self._units

    def with_users_start(self, x: Array) -> Array:
        start = self.settings.start[:, None]
        return as_operand(np.where(np.isnan(start), x, start / self._units))

    def box(self) -> tuple[Array, Array]:
        lower, upper = self.settings.lower[:, None], self.settings.upper[:, None]
        return lower / self._units, upper / self._units

    def to_params(self, x: Array) -> Array:
        return x * self._units

    def params_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        return self.to_params(x), as_operand(np.diag(self._functions.units)[:, :, None])

    def constraints_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        points = np.asarray(self.to_params(x)).T
        found = [constraint_values.constraints_at(self.problem, theta) for theta in points]
        values, jacobian = map(_stack_lanes, zip(*found, strict=True))
        return values, jacobian * self._units

    def loss_at(self, theta: Array) -> Array:
        losses = [self._functions.loss(point) for point in np.asarray(theta).T]
        return as_operand(np.array(losses, float))

    def point_at(self, theta: Array) -> Point:
        points = np.asarray(theta).T
        found = [self._functions.derivatives(point) for point in points]
        loss, gradient, information = map(_stack_lanes, zip(*found, strict=True))
        outside = ~np.array([self._functions.invertible(point) for point in points])
        self._outside = self._outside + outside
        unused = as_operand(np.zeros_like(loss))
        return Point(
            x=theta,
            loss=as_operand(np.where(outside, np.inf, loss)),
            gradient=gradient,
            information=information,
            state_sensitivity=unused,
            lowest_variance=unused,
        )

    def final_status(self, run: RunState) -> Array:
        pressing = (self._outside >= _PATIENCE) & (run.status > LAST_CERTIFIED)
        return as_operand(np.where(pressing, int(Status.NOT_INVERTIBLE), run.status))

    def status_penalty(self, status: Array) -> Array:
        # The edge of the invertible region is no estimate, however high the likelihood there.
        return as_operand(np.where(status == Status.NOT_INVERTIBLE, 1e9, 0.0))


def _stack_lanes(values: Sequence[ArrayLike]) -> Array:
    """Stack one value for each lane along a new last axis, as the solver expects."""
    return as_operand(np.stack(values, axis=-1))
