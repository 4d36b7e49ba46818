"""Passes over one series, for a model with too many tangents for ``batch_pass`` to write out.

That is one with arrays, or with many parameters. Where ``Problem.uses_reverse_mode``, a gradient
costs a few runs of the filter however many there are, but stores the state of every row. Otherwise
it comes from ``single_pass``. ``theta`` has shape (k,) and the series has shape (time,).
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series
from jaxvol.filter import single_pass
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import log_likelihood
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime.xla import native

# Reverse mode finds so many columns of the Hessian at once. Each stores its tangents along time.
_COLUMNS = 16


def loss(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> Array:
    """Return minus the weighted log-likelihood."""
    return -log_likelihood(problem.model, problem.named(theta), series, summary)


def loss_and_gradient(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """Return ``loss``, and its gradient of shape (k,)."""
    if not (problem.uses_reverse_mode or problem.model.observes_all_rows):
        totals = single_pass.loss_and_derivatives(problem, cpu, theta, series, summary)
        return totals.loss, totals.gradient
    found: tuple[Array, Array] = jax.value_and_grad(partial(loss, problem, cpu))(
        theta, series, summary
    )
    return found


def hessian_and_information(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> tuple[Array, Array]:
    """Return the exact Hessian of the loss, and the information, each of shape (k, k)."""

    def gradient(theta: Array) -> Array:
        # It is compiled for the device below, together with its derivative.
        return loss_and_gradient(problem, False, theta, series, summary)[1]

    def column(direction: Array) -> Array:
        change: Array = jax.jvp(gradient, (theta,), (direction,))[1]
        return change

    # Forward mode has k tangents already. A last block that is not full would compile again.
    size, block = len(theta), _COLUMNS if problem.uses_reverse_mode else None
    directions = jnp.eye(size + -size % (block or 1), size, dtype=theta.dtype)
    hessian = native(partial(jax.lax.map, column, batch_size=block), directions, cpu=cpu)[:size]
    totals = single_pass.loss_and_derivatives(problem, cpu, theta, series, summary)
    return (hessian + hessian.T) / 2, totals.information
