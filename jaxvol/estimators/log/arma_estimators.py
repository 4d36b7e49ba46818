"""The methods that fit log-GARCH through its ARMA-X form, on series with no mean.

``log_arma`` has their equations, their source and the functions that are compiled.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.likelihood import host_objective, invertibility
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.estimators.log import log_arma
from jaxvol.estimators.log.log_estimator import DensityFree
from jaxvol.estimators.log.sandwich import sandwich_covariances
from jaxvol.models.base import Model
from jaxvol.models.log.loggarch import LogGARCH
from jaxvol.runtime.blocks import in_blocks, narrowed, on_batch
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.solver.solution import Solution


class ArmaEstimator(DensityFree):
    """Least squares, which is normal quasi-likelihood, on the ARMA-X form.

    ``method="arma"`` takes E ln z² from the centred residuals, and ``"least_squares"`` from the
    uncentred ones.
    """

    model_type = LogGARCH

    @classmethod
    def require(cls, method: str, model: Model, given: Sequence[str]) -> None:
        if not isinstance(model, LogGARCH):
            served = "LogGARCH and LogARCH" if method == "least_squares" else "LogGARCH"
            raise InputError(
                f"method={method!r} is for {served}, and not for {model!r}. Leave it out."
            )

    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        if plan.route is Route.LARGE:
            return self.run_compiled(log_arma.solve, plan, series, count)
        problem = self.problem
        prepare = partial(Program(log_arma.prepare, static=1, effort=plan.effort), problem)
        logs, means = on_batch(prepare, plan, count, series)
        form, settings = log_arma.in_arma_form(problem, self.settings)
        found = host_objective.solve(form, settings, plan, logs, count)
        data = series, logs, means
        theta, loglik = in_blocks(log_arma.finish, problem, narrowed(plan, 6), data, found.theta)
        return found._replace(params=as_operand(theta), loglik=as_operand(loglik))

    def solve(self, plan: Schedule, series: Series, count: int) -> Solution:
        return invertibility.search_again(self, plan, series, super().solve(plan, series, count))

    def estimate(self, rows: Row) -> tuple[Array, Array]:
        return log_arma.estimate(self.problem, self.settings, rows)

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        plan = narrowed(plan, 8 + 2 * len(self.fixed))
        equations = in_blocks(log_arma.sandwiches, self.problem, plan, series, solution.theta)
        normals, held = self.active_set(solution)
        return sandwich_covariances(self.covariance, equations, held, normals)

    def log_statistics(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        if self.fixed.all():
            return super().log_statistics(plan, series, solution)
        plan = narrowed(plan, 8)
        found = in_blocks(log_arma.log_statistics, self.problem, plan, series, solution.theta)
        return np.stack(found, axis=1)


class ChiSquaredEstimator(ArmaEstimator):
    """``method="cex2"``: the centred exponential χ² quasi-likelihood of the ARMA-X form.

    In the reported parameters that is the normal likelihood of the shocks, but for the start-up,
    and so it has that likelihood's standard errors.
    """

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        return self._normal_likelihood().asymptotic_covariances(plan, series, solution)

    def note(self) -> str:
        return f"Method: {self.problem.method}. {self._normal_likelihood().note()}"

    def _normal_likelihood(self) -> MaximumLikelihood:
        problem = replace(self.problem, model=replace(self.model, dist="normal"))
        return MaximumLikelihood(problem, self.settings, self.covariance, self.given_model)
