"""What every estimation method implements, and what they all share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Bools, Floats, as_operand
from jaxvol.data import checks
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators import fixed_parameters
from jaxvol.filter.constraint_values import binding_normals
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model, changes_equation
from jaxvol.runtime import schedule
from jaxvol.runtime.blocks import head, on_batch
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status

# A traceable function (problem, width, cpu, settings, batch, count) that estimates the first
# ``count`` series of a batch of shape (series, time), ``width`` of them at a time.
BatchSolver = Callable[[Problem, int, bool, Settings, Series, Array], Solution]


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """A value of ``method=``, set up with a model and the checked options of one call.

    A method is a subclass that writes the four abstract methods, and a line in ``METHODS``. It is
    given padded batches of shape (series, time), and never the user's data.

    Attributes
    ----------
    problem
        The model, its regressors and its constraints.
    settings
        The parameters' ranges, any starting values, and the solver's limits.
    covariance
        The kind of standard errors.
    given_model
        The user's own model object, for a result to hand back. It may have changed since the call,
        so everything is computed from ``problem.model``.
    model_type
        The class of the models that the method serves.
    closed_form
        Whether the method needs no search, and so none of the solver's options.
    assumes_distribution
        Whether its estimates rest on the model's error distribution.
    has_log_statistics
        Whether it estimates E ln z², and so writes ``log_statistics``.
    tests_clustering
        Whether its fit can be tested against one with no volatility clustering. A method other
        than maximum likelihood then writes ``clustering_ratio``.
    """

    problem: Problem
    settings: Settings
    covariance: str
    given_model: Model

    model_type: ClassVar[type] = Model
    closed_form: ClassVar[bool] = False
    assumes_distribution: ClassVar[bool] = True
    has_log_statistics: ClassVar[bool] = False
    tests_clustering: ClassVar[bool] = False

    # What a method writes.

    @abstractmethod
    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        """Estimate the first ``count`` series of a batch. At least one parameter is free.

        Rows of the solution past ``count`` are ignored. ``run_compiled`` does the work for a method
        that is one traceable function.
        """

    @abstractmethod
    def estimate(self, rows: Row) -> tuple[Array, Array]:
        """Estimate one series, of shape (time,), in a form that JAX can map and differentiate.

        Return its parameters, of shape (k,), and its ``Status``.
        """

    @abstractmethod
    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        """Return the covariance matrix of each row of a solution, of shape (series, k, k)."""

    @abstractmethod
    def note(self) -> str:
        """Return what a summary says of the method and its standard errors."""

    # What a method may replace.

    @classmethod
    def require(cls, method: str, model: Model, given: Sequence[str]) -> None:
        """Refuse a model that the method cannot serve, or one of the options named in ``given``."""
        if cls.closed_form and given:
            remedy = "."
            if cls._likelihood_takes(model, given[0]):
                remedy = ', or use method="likelihood", which searches.'
            raise InputError(
                f"method={method!r} is a closed form, and takes no {given[0]}. Leave it out{remedy}"
            )

    @classmethod
    def _likelihood_takes(cls, model: Model, option: str) -> bool:
        """Whether maximum likelihood would take an option that this method refuses."""
        return True

    def check(self) -> None:
        """Refuse settings that the method cannot serve, once the options have been read."""
        problem = self.problem
        if problem.method != "likelihood" and changes_equation(problem.model):
            raise InputError(
                f"method={problem.method!r} is derived from the equation that {problem.model!r} "
                'changes. Use method="likelihood".'
            )
        size = len(problem.names)
        subject = f"The matrices of a fit with {size:,} parameters"
        checks.fits_in_memory(subject, 256 * size**2, "Train it with optax, on loglik.")

    @property
    def skip(self) -> int:
        """How many leading observations only serve as lags."""
        return self.problem.model.skip

    @property
    def drops_zeros(self) -> bool:
        """Whether an observation of zero is left out of the objective."""
        return False

    @property
    def drops_zero_shocks(self) -> bool:
        """Whether a residual of zero is left out of the objective."""
        return False

    def degrees_of_freedom(self, nobs: int) -> Floats | None:
        """Return the degrees of freedom of each t-ratio, of shape (k,), or None for the normal."""
        return None

    def log_statistics(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        """Return E ln z², its standard error and the count of zeros, of shape (series, 3)."""
        raise NotImplementedError

    def clustering_ratio(self, series: Series, theta: Floats, weight: Floats) -> float:
        """Return the likelihood ratio against no clustering, in the method's own objective.

        ``series`` is one padded series, and ``theta`` its estimates, of shape (k,). ``weight`` has
        one entry for each row of the likelihood.
        """
        raise NotImplementedError

    @property
    def model_caveats(self) -> tuple[str, ...]:
        """The model's own caveats, which every summary shows unless the method cures them."""
        return self.problem.model.caveats

    def may_have_caveat(self, returns: Floats) -> Bools | bool:
        """Mark the columns of ``returns``, of shape (time, n), for which to ask for ``caveat``."""
        return False

    def caveat(self, variance: Floats) -> str:
        """Return what one series' fitted variances say against the method, or an empty string."""
        return ""

    # What the rest of the package calls.

    @cached_property
    def fixed(self) -> Bools:
        """Which parameters the user has fixed, of shape (k,)."""
        return np.asarray(self.settings.lower == self.settings.upper)

    @property
    def searches(self) -> bool:
        """Whether the estimates need the solver."""
        return not (self.closed_form or self.fixed.all())

    @property
    def rests_on_distribution(self) -> bool:
        """Whether the estimates rest on the model's error distribution, or were given with it."""
        return self.assumes_distribution or bool(self.fixed.all())

    @property
    def has_own_code(self) -> bool:
        """Whether the model or a constraint is the user's own."""
        own = (not isinstance(x.key, str) for x in self.problem.extra_constraints)
        return any(own) or not is_built_in(self.problem.model)

    def with_settings(self, **changes: ArrayLike) -> Self:
        """Return the same estimator, with these fields of its ``Settings`` replaced."""
        arrays = {name: as_operand(values) for name, values in changes.items()}
        return replace(self, settings=self.settings._replace(**arrays))

    def route(self, count: int, nobs: int, weighted: bool, data: Floats, seed: int = 0) -> Route:
        """Choose the route for one call of ``count`` fits of ``nobs`` observations each.

        ``data`` and ``seed`` tell a new call from a repeat of an earlier one.
        """
        # Compiling a solver's matrices of that size would never be earned back.
        if self.searches and self.problem.has_many_parameters:
            return Route.SMALL
        # An optax solver differentiates the likelihood inside the solver's iteration.
        if self.problem.optimizer is not None:
            return Route.LARGE
        program = self.problem.split.template, weighted, bool(self.fixed.all())
        sample = data[:: max(len(data) // 64, 1)]
        mark = hash((self.problem, seed, *(x.tobytes() for x in (sample, *self.settings))))
        return schedule.choose_route(program, count, nobs, mark)

    def plan(
        self, count: int, nobs: int, arrays: int, route: Route, backend: str | None = None
    ) -> Schedule:
        """Return the schedule for ``count`` series, each of ``arrays`` arrays along time.

        ``route`` is the one that a CPU takes, and ``backend`` is as in ``schedule.plan``.
        """
        route = route if backend else schedule.route_here(count, nobs, route)
        plan = schedule.plan(count, nobs, arrays, backend, route)
        # Only a search has a queue behind its lanes.
        if route is Route.LARGE and not self.searches:
            return replace(plan, size=plan.width)
        return plan

    def solve(self, plan: Schedule, series: Series, count: int) -> Solution:
        """Fit the first ``count`` of a batch's ``plan.rows(count)`` series.

        The solution has ``count`` rows, in NumPy arrays that the caller may change.
        """
        found = (self.evaluate if self.fixed.all() else self.solve_free)(plan, series, count)
        solution = Solution._make(np.asarray(x)[:count].copy() for x in found)
        if solution.converged.all():
            return solution
        void = solution.lacks_estimate
        solution.loglik[void] = solution.optimality[void] = np.nan
        solution.bounds[void], solution.binding[void] = 0, False
        # An infeasible point stays, to show which constraints it breaks.
        solution.params[void & (solution.status != Status.INFEASIBLE)] = np.nan
        return solution

    def evaluate(self, plan: Schedule, series: Series, count: int) -> Solution:
        """Return the solution of the first ``count`` series when every parameter is fixed."""
        if plan.route is Route.SMALL:
            few = head(series, count)
            return fixed_parameters.evaluate_on_host(self.problem, self.settings, few)
        return self.run_compiled(fixed_parameters.evaluate, plan, series, count)

    def run_compiled(
        self, solver: BatchSolver, plan: Schedule, series: Series, count: int
    ) -> Solution:
        """Compile a function at the top level of a module, and run it on a batch."""
        program = Program(solver, static=3, effort=plan.effort)

        def run(batch: Series) -> Solution:
            return program(
                self.problem, plan.width, plan.cpu, self.settings, batch, np.int32(count)
            )

        return on_batch(run, plan, count, series)

    def covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        """Return ``asymptotic_covariances``, with NaN wherever an estimate is arbitrary."""
        unidentified = self.unidentified(solution.theta)
        # Such a parameter is held where it is, just as one on a bound is.
        solution = solution._replace(bounds=as_operand(solution.bounds | unidentified))
        matrices = np.array(self.asymptotic_covariances(plan, series, solution))
        for i in np.flatnonzero(unidentified.any(axis=1)):
            arbitrary = np.isin(self.problem.names, self.confounded(unidentified[i]))
            matrices[i, arbitrary] = matrices[i, :, arbitrary] = np.nan
        return matrices

    def active_set(self, solution: Solution) -> tuple[Floats, Bools]:
        """Return what the standard errors take as known, for each row of a solution.

        That is the gradients of the constraints that bind, of shape (series, m, k), and a mask of
        shape (series, k) of the parameters that are fixed or on a bound. ``covariances`` marks
        the unidentified ones as on a bound.
        """
        held = np.asarray(solution.bounds != 0) | self.fixed
        return binding_normals(self.problem, solution.theta, np.asarray(solution.binding)), held

    def unidentified(self, params: Floats) -> Bools:
        """Mark the free parameters of which the data say nothing, at estimates of shape (n, k)."""
        names, model = self.problem.names, self.problem.model
        marks = np.zeros(params.shape, bool)
        for i, row in enumerate(params.tolist()):
            if silent := model.unidentified(self.problem.as_numbers(row)):
                marks[i] = [name in silent for name in names]
        return marks & ~self.fixed

    def confounded(self, unidentified: Bools) -> tuple[str, ...]:
        """Name the parameters that rest on the unidentified ones, or none if one of them is fixed.

        ``unidentified`` is one series' mask, of shape (k,).
        """
        names = np.array(self.problem.names)
        found = self.problem.model.confounded(names[unidentified].tolist())
        return () if np.isin(found, names[self.fixed]).any() else found
