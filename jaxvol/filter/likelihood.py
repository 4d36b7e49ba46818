"""The log-likelihoods of a batch at known parameters, and the matrices behind standard errors."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import as_operand
from jaxvol.data.series import Series
from jaxvol.filter import batch_pass, hessian_pass, single_pass
from jaxvol.filter.evaluation import filter_series
from jaxvol.filter.passes import has_large_state, scan_lanes
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes
from jaxvol.runtime.programs import Program


class Derivatives(NamedTuple):
    """Two (k, k) matrices for each series, in the user's units.

    Attributes
    ----------
    hessian
        The Hessian of minus the log-likelihood.
    information
        The weighted sum of the scores' outer products.
    """

    hessian: Array
    information: Array


def batch_logliks(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Array:
    """Return the log-likelihoods of a batch of shape (series, time), of shape (series,).

    ``theta`` has shape (k, series), with one column for each series.
    """
    summary = jax.vmap(problem.model.summarize)(batch)
    return -scan_lanes(batch_pass.loss, problem, theta, lanes.series_last(batch), summary, cpu=cpu)


def logliks_on_host(problem: Problem, batch: Series, params: Iterable[ArrayLike]) -> Array:
    """Return the log-likelihoods of a small batch as a NumPy array, one series at a time.

    The batch has shape (series, time) and ``params`` has shape (series, k). This cannot be traced.
    It runs the compiled filter, which the series' results need anyway, and so compiles nothing
    more.
    """
    run, terms = Program(filter_series, static=1), []
    for i, theta in enumerate(params):
        series = jax.tree.map(lambda x, i=i: x[i], batch)
        _, output = run(problem.likelihood, series, series, theta)
        terms.append(np.asarray(output.loglik))
    return as_operand(np.sum(terms, axis=1))


def derivatives(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Derivatives:
    """Return the Hessian and the information of each series, each of shape (series, k, k).

    The batch has shape (series, time), and ``theta`` has shape (series, k).
    """
    summary = jax.vmap(problem.model.summarize)(batch)
    return lanes.series_first(
        derivatives_in_lanes(problem, cpu, theta.T, lanes.series_last(batch), summary)
    )


def derivatives_in_lanes(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> Derivatives:
    """Return the Hessian and the information in each lane, each of shape (k, k, lanes).

    ``theta`` has shape (k, lanes), the series have shape (time, lanes), and the summary has the
    lanes last.
    """
    arguments = theta, series, summary
    is_single = theta.shape[-1] == 1 and not problem.has_many_parameters
    if is_single and not has_large_state(problem, *arguments):
        found = single_pass.hessian_and_information(
            problem, cpu, *jax.tree.map(lambda x: x[..., 0], arguments)
        )
        return Derivatives(*(matrix[..., None] for matrix in found))
    both = hessian_pass.hessian_and_information
    return Derivatives(*scan_lanes(both, problem, *arguments, cpu=cpu))
