"""An estimator with its options, applied to series that are already packed for the engine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxvol.analysis.covariance import KINDS, covariance
from jaxvol.data import checks
from jaxvol.data.errors import InputError
from jaxvol.data.panel import Floats
from jaxvol.engine import inspection, linear, queue, schedule
from jaxvol.engine.problem import Problem, Settings
from jaxvol.engine.search import Solution
from jaxvol.engine.status import NO_ESTIMATE, Status
from jaxvol.fitting import options
from jaxvol.models.base import Model, Regressors, Series

METHODS = ("likelihood", "linear", "linear_unconstrained")


@dataclass(frozen=True)
class Estimation:
    """A problem, the solver's settings, and the kind of standard errors."""

    problem: Problem
    settings: Settings
    covariance: str

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """Which parameters the user has fixed."""
        return np.asarray(self.settings.lower == self.settings.upper)

    @property
    def is_linear(self) -> bool:
        """Whether the method is the linear estimator."""
        return self.problem.method != "likelihood"

    @property
    def skip(self) -> int:
        """How many leading observations only serve as lags."""
        model = self.problem.model
        return model.linear_order() if self.is_linear else model.skip

    def plan(self, count: int, nobs: int, arrays: int) -> schedule.Schedule:
        """The schedule for so many series on the default backend."""
        plan = schedule.plan(count, nobs, arrays)
        # Only the likelihood's solver has a queue behind its lanes.
        return plan if self._engine is queue.solve else replace(plan, size=plan.width)

    def solve(self, plan: schedule.Schedule, series: Series, count: int) -> Solution:
        """Fit the first ``count`` of ``plan.size`` series. The result is in NumPy arrays."""
        run = schedule.compiled(self._engine, 3, plan.cpu)
        found = run(self.problem, plan.width, plan.cpu, self.settings, series, np.int32(count))
        solution: Any = Solution._make(np.array(np.asarray(x)[:count]) for x in found)
        void = np.equal.outer(solution.status, NO_ESTIMATE).any(axis=1)
        solution.loglik[void] = solution.optimality[void] = np.nan
        solution.bounds[void], solution.binding[void] = 0, False
        # An infeasible point stays, to show which constraints it breaks.
        solution.params[void & (solution.status != Status.INFEASIBLE)] = np.nan
        return Solution._make(solution)

    def covariances(self, plan: schedule.Schedule, series: Series, solution: Any) -> Floats:
        """The covariance matrix for each row of a solution."""
        engine = linear.derivatives if self.is_linear else inspection.derivatives
        run, parts = schedule.compiled(engine, 2, plan.cpu), []
        for first in range(0, len(solution.params), plan.width):
            theta = solution.params[first : first + plan.width]
            block = series if plan.size == plan.width else _block(series, first, plan.width)
            found = run(
                self.problem, plan.cpu, block, np.resize(theta, (plan.width, theta.shape[1]))
            )
            parts.append([np.asarray(x)[: len(theta)] for x in found])
        hessian, information, normals = map(np.concatenate, zip(*parts, strict=True))
        held = (solution.bounds != 0) | self.fixed | self.unidentified(solution.params)
        normals = np.where(solution.binding[:, :, None], normals, 0.0)
        return covariance(self.covariance, hessian, information, normals, held)

    def unidentified(self, params: Floats) -> NDArray[np.bool_]:
        """For each row of estimates, the free parameters of which the data say nothing."""
        names, model = self.problem.names, self.problem.model
        silent = (model.unidentified(dict(zip(names, row, strict=True))) for row in params.tolist())
        return np.logical_and([[name in some for name in names] for some in silent], ~self.fixed)

    @property
    def _engine(self) -> Callable[..., Solution]:
        if self.fixed.all():
            return inspection.evaluate
        return linear.solve if self.is_linear else queue.solve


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
    method = METHODS[0] if method is None else checks.choice("method", method, METHODS)
    checks.choice("covariance", covariance, KINDS)
    if method != "likelihood":
        model.linear_order()
        given = {
            "mean_x or variance_x": any(regressors),
            "start": start is not None,
            "bounds": bounds is not None and method == "linear_unconstrained",
            "constraints": constraints is not None,
            "covariance": covariance != "robust",
            "solver": solver is not None,
            "search": search != "auto",
            "tolerance": tolerance is not None,
            "max_iterations": max_iterations != options.MAX_ITERATIONS,
        }
        for name in filter(given.get, given):
            raise InputError(
                f"method={method!r} is a closed form, and takes no {name}. Leave it out, or use "
                'method="likelihood".'
            )
    problem = options.read_problem(model, regressors, has_dt, constraints, solver)
    settings = options.read_settings(
        problem,
        start=start,
        fixed=fixed,
        bounds=bounds,
        search=search,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    return Estimation(replace(problem, method=method), settings, covariance)


def _block_of(series: Series, first: int, width: int) -> Series:
    cut: Series = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, width), series)
    return cut


_block = jax.jit(_block_of, static_argnums=2)
