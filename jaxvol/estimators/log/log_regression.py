"""Log-ARCH by least squares on ln e², for series with no mean.

With X the terms of the variance equation, which are all observed:

    ln e²[t] = c + X[t]′b + u[t],    E ln z² = −ln mean exp(u − ū),    omega = c − E ln z²

The estimator is that of Sucarrat, Grønneberg and Escribano (2013), as cited in ``log_arma``.
"""

from collections.abc import Sequence
from functools import partial
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.log import regression, restrictions
from jaxvol.estimators.log.log_estimator import DensityFree
from jaxvol.estimators.log.regression import Regression, Sandwich
from jaxvol.estimators.log.sandwich import sandwich_covariances
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model, with_constants
from jaxvol.models.log.log_model import average, log_moment_estimate, weights_from
from jaxvol.models.log.logarch import LogARCH
from jaxvol.runtime import loops
from jaxvol.runtime.blocks import in_blocks
from jaxvol.runtime.schedule import Schedule
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution, closed_form_solution, closed_form_status


class LogRegression(DensityFree):
    """``method="least_squares"`` for log-ARCH: ordinary least squares on ln e²."""

    model_type = LogARCH
    closed_form = True

    @classmethod
    def require(cls, method: str, model: Model, given: Sequence[str]) -> None:
        if cast(LogARCH, model).max_persistence is not None:
            raise InputError(
                f"method={method!r} cannot impose max_persistence on LogARCH. Leave it out, or use "
                'method="likelihood".'
            )
        served = ("mean_x or variance_x", "fixed", "constraints", "covariance")
        super().require(method, model, [name for name in given if name not in served])

    @classmethod
    def _likelihood_takes(cls, model: Model, option: str) -> bool:
        # The mean is fitted by least squares under any method.
        concerns_mean = option in ("start", "bounds") and cast(LogARCH, model).mean != "zero"
        return not concerns_mean

    def check(self) -> None:
        super().check()
        restrictions.require_linear(self, len(self.fixed))

    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        return self.run_compiled(solve, plan, series, count)

    def estimate(self, rows: Row) -> tuple[Array, Array]:
        theta = _fit(self.problem, self.settings, Series(rows, jnp.int32(len(rows.y))))[0]
        return theta, closed_form_status(theta)

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        theta = solution.theta
        equations = in_blocks(sandwiches, self.problem, plan, series, theta)
        held = np.broadcast_to(self.fixed, theta.shape)
        normals = restrictions.normals(self, theta.shape[1], len(theta))
        return sandwich_covariances(self.covariance, equations, held, normals)

    def degrees_of_freedom(self, nobs: int) -> Floats:
        size = len(self.fixed)
        return np.full(size, nobs - restrictions.count_free(self, size), float)


def equation(problem: Problem, series: Series) -> Regression:
    """Return one series' regression of ln e² on the variance's terms. Omega's column is first."""
    model = cast(LogARCH, problem.model)
    target, columns = model.variance_columns(series)
    return regression.stacked(problem.names, target, columns, weights_from(series, model.skip))


def solve(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """Estimate every series of a batch of shape (series, time). This is a ``BatchSolver``."""
    theta, loglik = loops.map_rows(
        partial(_fit, problem, settings), batch, regression.numbers_held(problem, batch)
    )
    solution = closed_form_solution(theta, loglik, len(problem.constraint_kinds()))
    # The only constraints that least squares takes are equalities.
    return solution._replace(binding=jnp.ones_like(solution.binding))


def sandwiches(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Sandwich:
    """Return each series' estimating equations, for the model's parameters and then E ln z².

    ``theta`` has shape (series, k), and the matrices (series, k + 1, k + 1).
    """

    def one(item: tuple[Series, Array]) -> Sandwich:
        series, estimates = item
        target, design, weight = equation(problem, series)
        logs = target - design @ estimates
        elnz2 = average(logs, weight)
        parts = design, jnp.where(weight != 0, logs - elnz2, 0.0), weight
        equations = regression.with_log_moment(regression.sandwich(*parts), *parts, elnz2)
        # The regression's intercept is omega + E ln z².
        jacobian = jnp.eye(len(estimates) + 1).at[0, -1].set(1.0)
        return regression.reparametrized(equations, jacobian)

    found: Sandwich = loops.map_rows(one, (batch, theta), regression.numbers_held(problem, batch))
    return found


def _fit(problem: Problem, settings: Settings, series: Series) -> tuple[Array, Array]:
    """Return one series' parameters, of shape (k,), and the filter's log-likelihood at them."""
    model = cast(LogARCH, problem.model)
    found = equation(problem, series)
    target, design, weight = found
    lower, upper = jnp.asarray(settings.lower), jnp.asarray(settings.upper)
    beta = regression.coefficients(
        found, lower, upper, regression.restrictions(problem, len(lower))
    )
    fitted = design @ beta
    elnz2 = log_moment_estimate(target - fitted, weight)
    theta = beta.at[0].add(-elnz2)
    params = with_constants(model, problem.named(theta))
    z, log_variance = model.standardize(params, series.rows.y, fitted - elnz2)
    terms = model.distribution.logpdf(params, z) - 0.5 * log_variance
    return theta, average(terms, weight) * weight.sum()
