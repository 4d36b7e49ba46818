"""Hand the solver a loss that is not one series' filter, such as that of the correlations.

A pass over several series at once is matrix algebra, and costs far more than a call. So the search
always runs on NumPy, around the functions that the caller gives.
"""

import copy
from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar, cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Regressors
from jaxvol.errors import InputError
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


class Search(NamedTuple):
    """The arguments of one call to ``solve``, apart from the problem."""

    settings: Settings
    functions: LossFunctions
    starts: Floats


Result = TypeVar("Result")
# An estimation that yields each search that it needs, and is sent the solution.
Estimation = Generator[Search, Solution, Result]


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
    return _solve_alike(problem, [_with_distinct_starts(Search(settings, functions, starts))])[0]


def run_together(
    problem: Problem, estimations: Sequence[Estimation[Result]]
) -> list[Result | InputError]:
    """Run estimations of one problem, with their searches side by side in the solver's lanes.

    Return the result of each, or the error that it raised. They share any limit on the passes and
    the tolerance, and no result depends on the others.
    """
    results: dict[int, Result | InputError] = {}
    solutions: dict[int, Solution | None] = dict.fromkeys(range(len(estimations)))
    while solutions:
        alike: dict[Hashable, dict[int, Search]] = {}
        for i, solution in solutions.items():
            try:
                search = _with_distinct_starts(estimations[i].send(cast(Solution, solution)))
            except StopIteration as stop:
                results[i] = stop.value
            except InputError as error:
                results[i] = error
            else:
                own = search.settings
                shared = own.lower, own.upper, own.search, np.isnan(own.start)
                key = len(search.starts), *(np.asarray(x).tobytes() for x in shared)
                alike.setdefault(key, {})[i] = search
        solutions = {}
        for searches in alike.values():
            solutions |= zip(searches, _solve_alike(problem, list(searches.values())), strict=True)
    return [results[i] for i in range(len(estimations))]


def _with_distinct_starts(search: Search) -> Search:
    """Move a search's starts within its bounds, and drop those that then repeat."""
    starts = np.clip(search.starts, search.settings.lower, search.settings.upper)
    return search._replace(starts=np.unique(starts, axis=0))


def _solve_alike(problem: Problem, searches: Sequence[Search]) -> list[Solution]:
    """Solve searches whose settings differ only in the values of ``start``."""
    settings = searches[0].settings
    if (settings.lower == settings.upper).all():
        return [solve(problem, *search) for search in searches]
    with np.errstate(all="ignore"):
        solution = host_search.maximize(JointObjective(problem, searches))
    return [solution.rows(i) for i in range(len(searches))]


class JointObjective(Objective):
    """Some searches as the solver's ``Objective``, on NumPy, with one lane for each run.

    A coordinate is a parameter divided by its unit, or one over that if it is ``reciprocal``.
    ``Objective`` documents the methods.
    """

    def __init__(self, problem: Problem, searches: Sequence[Search]) -> None:
        self.problem, self.settings = problem, searches[0].settings
        self.space, self._searches = search_space(problem), searches
        self._units = _stack_lanes([search.functions.units for search in searches])
        # For each lane, how many of its run's trials lay beyond the invertible region.
        self._outside = np.zeros(len(searches), int)
        self.length = _stack_lanes([search.functions.terms for search in searches])
        self.equality = self.space.equality

    def take(self, chosen: ArrayLike) -> Self:
        taken, lanes = copy.copy(self), np.asarray(chosen)
        taken._outside, taken.length = self._outside[lanes], self.length[lanes]
        taken._searches, taken._units = [self._searches[i] for i in lanes], self._units[:, lanes]
        return taken

    def candidates(self) -> Array:
        return self._inverted(_stack_lanes([x.starts for x in self._searches]) / self._units)

    def with_users_start(self, x: Array) -> Array:
        start = _stack_lanes([search.settings.start for search in self._searches])
        return as_operand(np.where(np.isnan(start), x, self._inverted(start / self._units)))

    def box(self) -> tuple[Array, Array]:
        ends = self.settings.lower[:, None], self.settings.upper[:, None]
        one, other = (self._inverted(end / self._units) for end in ends)
        return as_operand(np.minimum(one, other)), as_operand(np.maximum(one, other))

    def to_params(self, x: Array) -> Array:
        return self._inverted(x) * self._units

    def params_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        return self.to_params(x), as_operand(np.eye(len(x))[:, :, None]) * self._slopes(x)

    def constraints_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        points = np.asarray(self.to_params(x)).T
        found = [constraint_values.constraints_at(self.problem, theta) for theta in points]
        values, jacobian = map(_stack_lanes, zip(*found, strict=True))
        return values, jacobian * self._slopes(x)

    def loss_at(self, theta: Array) -> Array:
        losses = [functions.loss(point) for functions, point in self._by_lane(theta)]
        return as_operand(np.array(losses, float))

    def point_at(self, theta: Array) -> Point:
        points = self._by_lane(theta)
        found = [functions.derivatives(point) for functions, point in points]
        loss, gradient, information = map(_stack_lanes, zip(*found, strict=True))
        outside = ~np.array([functions.invertible(point) for functions, point in points])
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

    def _inverted(self, values: Array) -> Array:
        """Invert the ``reciprocal`` entries of an array of shape (..., k, lanes)."""
        return as_operand(np.where(self.space.reciprocal[:, None], 1 / values, values))

    def _slopes(self, x: Array) -> Array:
        """Return each parameter's derivative in its own coordinate, of shape (k, lanes)."""
        return self._units * np.where(self.space.reciprocal[:, None], -(x**-2), 1.0)

    def _by_lane(self, theta: Array) -> list[tuple[LossFunctions, Floats]]:
        """Pair each lane's functions with its column of ``theta``."""
        pairs = zip(self._searches, np.asarray(theta).T, strict=True)
        return [(search.functions, point) for search, point in pairs]


def _stack_lanes(values: Sequence[ArrayLike]) -> Array:
    """Stack one value for each lane along a new last axis, as the solver expects."""
    return as_operand(np.stack(values, axis=-1))
