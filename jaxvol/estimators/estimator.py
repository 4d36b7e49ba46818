"""What a value of ``method=`` consists of. The base class is maximum likelihood."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators import fixed_parameters, linear
from jaxvol.estimators.likelihood import host_objective, implicit, queue
from jaxvol.estimators.log.log_statistics import log_statistics
from jaxvol.filter import constraint_values, likelihood
from jaxvol.filter.problem import Problem
from jaxvol.filter.validation import require_few
from jaxvol.models.base import Model, Specification, changes_equation
from jaxvol.models.log.log_model import LogModel
from jaxvol.runtime import schedule
from jaxvol.runtime.blocks import head, in_blocks, narrowed, on_batch
from jaxvol.runtime.padding import with_capacity
from jaxvol.runtime.programs import Program, to_numpy
from jaxvol.runtime.schedule import Route
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.stats.covariance import KINDS, covariance

if TYPE_CHECKING:
    from jaxvol.estimators.estimation import Estimation


class Estimator(Specification):
    """One way from packed series to estimates and their covariances.

    Attributes:
        closed_form: Whether it needs no search, and so no queue and none of the solver's options.
        assumes_distribution: Whether forecasts after it should draw from the model's error law.
        solve: Has the signature of ``queue.solve``, and is compiled by the caller.
    """

    closed_form: ClassVar[bool] = False
    assumes_distribution: ClassVar[bool] = True
    solve: ClassVar[Callable[..., Solution]] = staticmethod(queue.solve)

    def require(self, method: str, model: Model, given: Mapping[str, bool]) -> None:
        """Refuse a model, or one of the options that were ``given``, that it cannot serve."""
        for name in filter(given.get, given if self.closed_form else ()):
            # A log model's mean is no search under any method, and a search takes fewer terms.
            direct = (
                isinstance(model, LogModel) and name in ("start", "bounds") and model.mean != "zero"
            )
            served = len(model.parameter_names) <= checks.MAX_PARAMETERS and not direct
            raise InputError(
                f"method={method!r} is a closed form, and takes no {name}. Leave it out"
                + (', or use method="likelihood", which searches.' if served else ".")
            )

    def serving(self, model: Model) -> "Estimator":
        """The estimator that this method's name stands for with this model."""
        return self

    def check(self, estimation: "Estimation") -> None:
        """Refuse options that it cannot serve, once they have been read."""
        problem = estimation.problem
        if problem.method != "likelihood" and changes_equation(problem.model):
            raise InputError(
                f"method={problem.method!r} is derived from the equation that {problem.model!r} "
                'changes. Use method="likelihood".'
            )
        if not self.closed_form:
            require_few(problem.model, len(problem.names))

    def skip(self, model: Model) -> int:
        """How many leading observations only serve as lags."""
        return model.skip

    def run(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, count: int
    ) -> Solution:
        """Estimate the first ``count`` series, or evaluate them if every parameter is fixed."""
        problem, settings, fixed = estimation.problem, estimation.settings, estimation.fixed.all()
        if not (plan.route is Route.LARGE or fixed or self.closed_form):
            return self.search_on_host(problem, settings, plan, series, count)
        if fixed and plan.route is Route.SMALL:
            return fixed_parameters.evaluate_on_host(problem, settings, head(series, count))
        solve = Program(
            fixed_parameters.evaluate if fixed else type(self).solve, static=3, effort=plan.effort
        )

        def run(batch: Series) -> Solution:
            return solve(problem, plan.width, plan.cpu, settings, batch, np.int32(count))

        solution: Solution = on_batch(run, plan, count, series)
        return solution

    def search_on_host(
        self,
        problem: Problem,
        settings: Settings,
        plan: schedule.Schedule,
        series: Series,
        count: int,
    ) -> Solution:
        """What ``solve`` finds, with the solver on NumPy."""
        return host_objective.solve(problem, settings, plan, series, count)

    def estimate(self, problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
        """One series' parameters and ``Status``, in a form that JAX can map and differentiate."""
        return implicit.maximum(problem, settings, rows)

    def covariances(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        """The covariance matrix for each row of a solution."""
        problem, theta = estimation.problem, solution.params
        hessian, information = self.second_derivatives(problem.likelihood, plan, series, theta)
        held = (solution.bounds != 0) | estimation.fixed | estimation.unidentified(theta)
        normals = constraint_values.binding_normals(problem, theta, solution.binding)
        return covariance(estimation.covariance, hessian, information, normals, held)

    def second_derivatives(
        self, problem: Problem, plan: schedule.Schedule, series: Series, theta: Floats
    ) -> Sequence[Any]:
        """The Hessian and the information at each row of ``theta``."""
        if plan.route is Route.MEDIUM:
            # One series at a time takes less than compiling the Hessian for many.
            series = to_numpy(series)
            capacity = schedule.single_capacity(int(series.length.max()))
            plan = replace(plan, width=1, capacity=capacity, route=Route.SMALL)
            series = with_capacity(series, capacity)
        return in_blocks(likelihood.derivatives, problem, plan, series, theta)

    def degrees_of_freedom(self, estimation: "Estimation", nobs: int) -> Floats | None:
        """Those of each parameter's t-ratio, or None if all are referred to the normal law."""
        return None

    def log_statistics(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        """For each row of a log model's solution: E ln z², its standard error, and the zeros."""
        problem, plan = estimation.problem.likelihood, narrowed(plan, 8)
        return np.stack(in_blocks(log_statistics, problem, plan, series, solution.params), axis=1)

    def note(self, method: str, kind: str) -> str:
        """What a summary says of the method and its standard errors."""
        return f"Standard errors: {KINDS[kind]}."


class Linear(Estimator):
    """Two stages of least squares for ARCH(p)."""

    closed_form = True
    solve = staticmethod(linear.solve)

    def require(self, method: str, model: Model, given: Mapping[str, bool]) -> None:
        model.linear_order()
        served = {"fixed": False} | ({"bounds": False} if method == "linear" else {})
        super().require(method, model, {**given, **served})

    def skip(self, model: Model) -> int:
        return model.linear_order()

    def run(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, count: int
    ) -> Solution:
        if plan.route is not Route.SMALL or estimation.fixed.all():
            return super().run(estimation, plan, series, count)
        return linear.solve_on_host(estimation.problem, estimation.settings, head(series, count))

    def second_derivatives(
        self, problem: Problem, plan: schedule.Schedule, series: Series, theta: Floats
    ) -> Sequence[Any]:
        if plan.route is not Route.SMALL:
            return in_blocks(linear.derivatives, problem, plan, series, theta)
        with np.errstate(all="ignore"):
            return linear.derivatives(problem, True, head(series, len(theta)), cast(Array, theta))

    def estimate(self, problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
        return linear.estimate(problem, settings, rows)

    def note(self, method: str, kind: str) -> str:
        return f"Method: {method}, with its asymptotic standard errors."
