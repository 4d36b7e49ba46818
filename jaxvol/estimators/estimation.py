"""An estimator with its options, applied to series that are already packed for the engine."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.keywords import unknown_keyword
from jaxvol.data.series import Regressors, Series
from jaxvol.errors import InputError
from jaxvol.estimators import options
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.likelihood import invertibility
from jaxvol.estimators.log.mean_first import MeanFirst
from jaxvol.estimators.log.mean_step import mean_size
from jaxvol.estimators.methods import METHODS
from jaxvol.filter import validation
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model
from jaxvol.runtime import schedule
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.schedule import Route
from jaxvol.runtime.snapshot import snapshot
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import NO_ESTIMATE, Status
from jaxvol.stats.covariance import KINDS


@dataclass(frozen=True)
class Estimation:
    """A problem, the solver's settings, and the kind of standard errors.

    Attributes:
        given_model: The user's own object, for a result to hand back. It may have changed since
            the call, so everything is computed from the problem's model.
    """

    problem: Problem
    settings: Settings
    covariance: str
    given_model: Model

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """Which parameters the user has fixed."""
        return np.asarray(self.settings.lower == self.settings.upper)

    @property
    def estimator(self) -> Estimator:
        """The method."""
        return estimator_of(self.problem)

    @property
    def assumes_distribution(self) -> bool:
        """Whether the estimates rest on the model's error law, or were given with it."""
        return METHODS[self.problem.method].assumes_distribution or bool(self.fixed.all())

    @property
    def has_own_code(self) -> bool:
        """Whether the model or a constraint is the user's own."""
        own = (not isinstance(x.key, str) for x in self.problem.extra_constraints)
        return any(own) or not is_built_in(self.problem.model)

    @property
    def skip(self) -> int:
        """How many leading observations only serve as lags."""
        return self.estimator.skip(self.problem.model)

    def route(self, count: int, nobs: int, weighted: bool, data: Floats, seed: int = 0) -> Route:
        """The route for one call of so many fits, which ``data`` and ``seed`` tell from others."""
        # An optax solver differentiates the likelihood inside the solver's iteration.
        if self.problem.optimizer is not None:
            return Route.LARGE
        program = self.problem.split.template, weighted, bool(self.fixed.all())
        sample = data[:: max(len(data) // 64, 1)]
        mark = hash((self.problem, seed, *(x.tobytes() for x in (sample, *self.settings))))
        return schedule.choose_route(program, count, nobs, mark)

    def plan(self, count: int, nobs: int, arrays: int, route: Route) -> schedule.Schedule:
        """The schedule for so many series on the default backend."""
        plan = schedule.plan(count, nobs, arrays, route=route)
        # Only a search has a queue behind its lanes.
        direct = self.estimator.closed_form or self.fixed.all()
        return replace(plan, size=plan.width) if direct and route is Route.LARGE else plan

    def solve(self, plan: schedule.Schedule, series: Series, count: int) -> Solution:
        """Fit the first ``count`` of ``plan.rows(count)`` series. The result is in NumPy arrays."""
        solution: Any = self._solve_once(plan, series, count)
        if self.problem.model.invertibility_bounds():
            settings, is_tighter = invertibility.tightened(self.problem, self.settings)
            again = np.flatnonzero(solution.status == Status.NOT_INVERTIBLE)
            if len(again) and is_tighter:
                chosen = np.resize(again, plan.rows(len(again)))
                part = jax.tree.map(lambda x: np.asarray(x)[chosen], series)
                second = replace(self, settings=settings)._solve_once(plan, part, len(again))
                merged = invertibility.merged(Solution._make(x[again] for x in solution), second)
                for whole, rows in zip(solution, merged, strict=True):
                    whole[again] = rows
        return Solution._make(solution)

    def _solve_once(self, plan: schedule.Schedule, series: Series, count: int) -> Solution:
        found = self.estimator.run(self, plan, series, count)
        solution: Any = Solution._make(np.array(np.asarray(x)[:count]) for x in found)
        void = np.equal.outer(solution.status, NO_ESTIMATE).any(axis=1)
        solution.loglik[void] = solution.optimality[void] = np.nan
        solution.bounds[void], solution.binding[void] = 0, False
        # An infeasible point stays, to show which constraints it breaks.
        solution.params[void & (solution.status != Status.INFEASIBLE)] = np.nan
        return Solution._make(solution)

    def covariances(self, plan: schedule.Schedule, series: Series, solution: Any) -> Floats:
        """The covariance matrix for each row of a solution; NaN where an estimate is arbitrary."""
        matrices = np.array(self.estimator.covariances(self, plan, series, solution))
        silent = self.unidentified(solution.params)
        for i in np.flatnonzero(silent.any(axis=1)):
            arbitrary = np.isin(self.problem.names, self.confounded(silent[i]))
            matrices[i, arbitrary] = matrices[i, :, arbitrary] = np.nan
        return matrices

    def log_statistics(self, plan: schedule.Schedule, series: Series, solution: Any) -> Floats:
        """For each row of a log model's solution: E ln z², its standard error, and the zeros."""
        return self.estimator.log_statistics(self, plan, series, solution)

    def unidentified(self, params: Floats) -> NDArray[np.bool_]:
        """For each row of estimates, the free parameters of which the data say nothing."""
        names, model = self.problem.names, self.problem.model
        silent = (model.unidentified(dict(zip(names, row, strict=True))) for row in params.tolist())
        return np.logical_and([[name in some for name in names] for some in silent], ~self.fixed)

    def confounded(self, unidentified: NDArray[np.bool_]) -> tuple[str, ...]:
        """The parameters that rest on those of one row of ``unidentified``, unless one is fixed."""
        names = np.array(self.problem.names)
        found = self.problem.model.confounded(names[unidentified].tolist())
        return () if np.isin(found, names[self.fixed]).any() else found


def estimator_of(problem: Problem) -> Estimator:
    """The problem's method, after least squares for the mean of a log model."""
    estimator = METHODS[problem.method].serving(problem.model)
    return MeanFirst(estimator) if mean_size(problem) else estimator


def read_estimation(
    model: Model,
    regressors: Regressors,
    has_dt: bool,
    *,
    method: str | None = None,
    start: Any = None,
    fixed: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    covariance: str = "robust",
    solver: Any = None,
    search: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = options.MAX_ITERATIONS,
) -> Estimation:
    """Check the options of ``fit`` that do not concern the data, in the current precision."""
    given_model, model = model, snapshot(model)
    method = model.default_method if method is None else checks.choice("method", method, METHODS)
    checks.choice("covariance", covariance, KINDS)
    given = {
        "mean_x or variance_x": any(regressors),
        "start": start is not None,
        "fixed": fixed is not None,
        "bounds": bounds is not None,
        "constraints": constraints is not None,
        "covariance": covariance != "robust",
        "solver": solver is not None,
        "search": search != "auto",
        "tolerance": tolerance is not None,
        "max_iterations": max_iterations != options.MAX_ITERATIONS,
    }
    METHODS[method].serving(model).require(method, model, given)
    problem = validation.read_problem(model, regressors, has_dt, constraints, solver)
    settings = options.read_settings(
        problem,
        start=start,
        fixed=fixed,
        bounds=bounds,
        search=search,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    estimation = Estimation(replace(problem, method=method), settings, covariance, given_model)
    if getattr(model, "weighted_mean", False) and not mean_size(problem):
        raise InputError(f"{model!r} has no mean to weight. Leave weighted_mean out.")
    if not estimation.fixed.all():
        estimation.estimator.check(estimation)
    return estimation


FIT_OPTIONS = tuple(inspect.signature(read_estimation).parameters)[3:]


def require_fit_options(verb: str, given: Iterable[str], without: str = "") -> None:
    """Refuse a keyword that is none of ``read_estimation``'s."""
    known = [name for name in FIT_OPTIONS if name != without]
    for name in (name for name in given if name not in known):
        raise unknown_keyword(verb, name, known)
