"""Passes over one series for a model that gives all its rows at once, with no loop along time.

Such a model has ``observe_all``. Its derivative along each parameter is taken alone, so that no
work is spent on arrays that the parameter does not reach. ``theta`` has shape (k,) and the series
has shape (time,).
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series
from jaxvol.filter import array_pass
from jaxvol.filter.batch_pass import PassTotals
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import filter_rows, is_counted, weighted_term
from jaxvol.filter.tangents import SparseFunction
from jaxvol.models import elementary
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime.xla import once, once_with_tangent

# Past this many parameters, a derivative of its own for each takes too long to compile.
_MOST_WRITTEN_OUT = 10


def loss(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> Array:
    """Return minus the weighted log-likelihood."""
    with elementary.in_lanes(once):
        return array_pass.loss(problem, cpu, theta, series, summary)


def loss_and_gradient(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """Return ``loss``, and its gradient of shape (k,)."""
    found: tuple[Array, Array] = jax.value_and_grad(loss, 2)(problem, cpu, theta, series, summary)
    return found


def loss_and_derivatives(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> PassTotals:
    """Return the totals that the solver needs. The filter is taken to be invertible."""
    model = problem.model
    unweighted = series._replace(rows=series.rows._replace(weight=None))
    rows, is_real = jax.tree.map(lambda x: x[model.skip :], (series.rows, series.used(0)))

    def outputs(values: list[Array]) -> list[Array]:
        output = filter_rows(model, problem.named(values), unweighted, summary)
        return [output.loglik, output.variance]

    values = list(theta)
    with elementary.in_lanes(once_with_tangent):
        function = SparseFunction(outputs, values)
    terms, variances = function(values)
    if len(values) <= _MOST_WRITTEN_OUT:
        pushed = (function.push(values, {i: jnp.ones_like(x)}) for i, x in enumerate(values))
        scores = jnp.stack([tangents.get(0, 0 * terms) for tangents in pushed])
    else:
        scores = jax.jacfwd(lambda theta: function(list(theta))[0])(theta).T
    scores = jnp.where(is_counted(rows, is_real), scores, 0.0)
    weighted = scores if rows.weight is None else rows.weight * scores
    return PassTotals(
        loss=-weighted_term(terms, rows, is_real).sum(),
        gradient=-weighted.sum(axis=1),
        information=weighted @ scores.T,
        state_sensitivity=jnp.zeros((), theta.dtype),
        lowest_variance=jnp.where(is_real, variances, jnp.inf).min(),
    )


def hessian_and_information(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """Return the exact Hessian of the loss, and the information, each of shape (k, k)."""
    hessian = jax.hessian(partial(loss, problem, cpu))(theta, series, summary)
    totals = loss_and_derivatives(problem, cpu, theta, series, summary)
    return (hessian + hessian.T) / 2, totals.information
