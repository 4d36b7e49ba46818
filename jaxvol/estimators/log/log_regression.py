"""Log-ARCH by least squares on ln e², for series with no mean.

The regression's intercept is omega + E ln z², and its residuals give E ln z².
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.estimators.log import regression
from jaxvol.estimators.log.regression import Regression, Sandwich
from jaxvol.filter.problem import Problem
from jaxvol.models.base import with_constants
from jaxvol.models.log.log_model import average, log_moment_estimate, weights_from
from jaxvol.models.log.logarch import LogARCH
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution


def equation(problem: Problem, series: Series) -> Regression:
    """ln e² and the design matrix, whose first column is omega's."""
    model = cast(LogARCH, problem.model)
    target, columns = model.variance_columns(series)
    return regression.stacked(problem.names, target, columns, weights_from(series, model.skip))


def solve(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """The estimates for a batch with the series first, in place of ``queue.solve``."""
    theta, loglik = jax.lax.map(lambda series: _fit(problem, settings, series), batch)
    status = regression.status_of(theta)
    bounds = jnp.zeros(theta.shape, int)
    binding = jnp.ones((len(theta), len(problem.constraint_kinds())), bool)
    return Solution(theta, loglik, status, bounds, binding, 0.0 * status, 0 * status + 1)


def estimate(problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
    """The parameters and the ``Status`` for one series."""
    theta = _fit(problem, settings, Series(rows, jnp.int32(len(rows.y))))[0]
    return theta, regression.status_of(theta)


def sandwiches(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Sandwich:
    """The estimating equations of the parameters and then of E ln z², for each series."""

    def one(item: tuple[Series, Array]) -> Sandwich:
        target, design, weight = equation(problem, item[0])
        logs = target - design @ item[1]
        elnz2 = average(logs, weight)
        parts = design, jnp.where(weight != 0, logs - elnz2, 0.0), weight
        equations = regression.with_log_moment(regression.sandwich(*parts), *parts, elnz2)
        return regression.reparametrized(equations, jnp.eye(len(item[1]) + 1).at[0, -1].set(1.0))

    found: Sandwich = jax.lax.map(one, (batch, theta))
    return found


def _fit(problem: Problem, settings: Settings, series: Series) -> tuple[Array, Array]:
    """The parameters, and the log-likelihood that the filter would give at them."""
    model = cast(LogARCH, problem.model)
    target, design, weight = found = equation(problem, series)
    lower, upper = map(jnp.asarray, settings[:2])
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
