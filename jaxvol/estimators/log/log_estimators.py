"""The methods of the log models that assume no density. Each sees series with no mean."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.likelihood import host_objective
from jaxvol.estimators.log import log_arma, log_regression, restrictions
from jaxvol.estimators.log.mean_first import require_sandwich, require_unrestricted
from jaxvol.estimators.log.sandwich import sandwich_covariances
from jaxvol.filter import constraint_values
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.loggarch import LogGARCH
from jaxvol.runtime import schedule
from jaxvol.runtime.blocks import in_blocks, narrowed, on_batch
from jaxvol.runtime.programs import Program
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution

if TYPE_CHECKING:
    from jaxvol.estimators.estimation import Estimation

_KINDS = {"robust": "robust (White)", "hessian": "ordinary"}


class _DensityFree(Estimator):
    """A method that finds omega only at the end, from its estimate of E ln z²."""

    assumes_distribution = False

    def check(self, estimation: "Estimation") -> None:
        super().check(estimation)
        model, method = estimation.problem.model, estimation.problem.method
        if isinstance(model, LogModel) and model.distribution.parameters:
            raise InputError(
                f"method={method!r} assumes no density, so it cannot estimate the shape of "
                f'dist={model.dist!r}. Leave dist out, or use method="likelihood". In monte_carlo, '
                "give the law of the samples in true_model."
            )
        reason = f'method={method!r} derives it from E ln z² at the end. Use method="likelihood"'
        require_unrestricted(estimation, [0], reason)
        require_sandwich(estimation, f"method={method!r}")

    def note(self, method: str, kind: str) -> str:
        return f"Method: {method}. Standard errors: {_KINDS.get(kind, kind)}."


class LogRegression(_DensityFree):
    """Ordinary least squares for log-ARCH."""

    closed_form = True
    solve = staticmethod(log_regression.solve)

    def require(self, method: str, model: Model, given: Mapping[str, bool]) -> None:
        if cast(LogARCH, model).max_persistence is not None:
            raise InputError(
                f"method={method!r} cannot impose max_persistence on LogARCH. Leave it out, or use "
                'method="likelihood".'
            )
        served = dict.fromkeys(
            ("mean_x or variance_x", "fixed", "constraints", "covariance"), False
        )
        super().require(method, model, {**given, **served})

    def check(self, estimation: "Estimation") -> None:
        super().check(estimation)
        restrictions.require_linear(estimation, len(estimation.fixed))

    def estimate(self, problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
        return log_regression.estimate(problem, settings, rows)

    def covariances(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        theta = solution.params
        equations = in_blocks(log_regression.sandwiches, estimation.problem, plan, series, theta)
        held = np.broadcast_to(estimation.fixed, theta.shape)
        normals = restrictions.normals(estimation, theta.shape[1], len(theta))
        return sandwich_covariances(estimation.covariance, equations, held, normals)

    def degrees_of_freedom(self, estimation: "Estimation", nobs: int) -> Floats:
        size = len(estimation.fixed)
        return np.full(size, nobs - restrictions.count_free(estimation, size), float)


class Arma(_DensityFree):
    """Least squares, which is normal quasi-likelihood, on the ARMA-X form of log-GARCH."""

    solve = staticmethod(log_arma.solve)

    def require(self, method: str, model: Model, given: Mapping[str, bool]) -> None:
        if not isinstance(model, LogGARCH):
            served = "LogGARCH and LogARCH" if method == "least_squares" else "LogGARCH"
            raise InputError(
                f"method={method!r} is for {served}, and not for {model!r}. Leave it out."
            )

    def search_on_host(
        self,
        problem: Problem,
        settings: Settings,
        plan: schedule.Schedule,
        series: Series,
        count: int,
    ) -> Solution:
        prepare = partial(Program(log_arma.prepare, static=1, effort=plan.effort), problem)
        logs, means = on_batch(prepare, plan, count, series)
        found: Any = host_objective.solve(
            *log_arma.in_arma_form(problem, settings), plan, logs, count
        )
        data: Any = series, logs, means
        theta, loglik = in_blocks(log_arma.finish, problem, narrowed(plan, 6), data, found.params)
        return Solution._make([theta, loglik, *found[2:]])

    def estimate(self, problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
        return log_arma.estimate(problem, settings, rows)

    def covariances(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        theta, plan = solution.params, narrowed(plan, 8 + 2 * len(estimation.fixed))
        equations = in_blocks(log_arma.sandwiches, estimation.problem, plan, series, theta)
        held = (solution.bounds != 0) | estimation.fixed | estimation.unidentified(theta)
        normals = constraint_values.binding_normals(estimation.problem, theta, solution.binding)
        return sandwich_covariances(estimation.covariance, equations, held, normals)

    def log_statistics(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        if estimation.fixed.all():
            return super().log_statistics(estimation, plan, series, solution)
        problem, plan = estimation.problem, narrowed(plan, 8)
        return np.stack(
            in_blocks(log_arma.log_statistics, problem, plan, series, solution.params), 1
        )


class LeastSquares(Arma):
    """``Arma`` with E ln z² from the uncentred residuals, or ``LogRegression`` for log-ARCH."""

    def serving(self, model: Model) -> Estimator:
        return LogRegression() if isinstance(model, LogARCH) else self


class ChiSquared(Arma):
    """The centred exponential χ² quasi-likelihood."""

    def covariances(
        self, estimation: "Estimation", plan: schedule.Schedule, series: Series, solution: Any
    ) -> Floats:
        """In the reported parameters it is the normal likelihood of e, but for the start-up."""
        model = replace(cast(LogGARCH, estimation.problem.model), dist="normal")
        direct = replace(estimation, problem=replace(estimation.problem, model=model))
        return Estimator().covariances(direct, plan, series, solution)

    def note(self, method: str, kind: str) -> str:
        return f"Method: {method}. {Estimator().note(method, kind)}"


LOG_METHODS: dict[str, Estimator] = {
    "arma": Arma(),
    "least_squares": LeastSquares(),
    "cex2": ChiSquared(),
}
