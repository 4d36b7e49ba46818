"""Run a pass of ``batch_pass`` in the way that suits the model and the device."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series
from jaxvol.filter import array_pass, batch_pass, hessian_pass, row_pass, single_pass
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics, State, with_constants
from jaxvol.runtime import lanes
from jaxvol.runtime.xla import native

Result = TypeVar("Result")
# The parameters, the series and their sample statistics.
_Arguments = tuple[Array, Series, SampleStatistics]

# From this many numbers in one array of the state, a CPU is faster on one lane at a time.
_LARGE_STATE = 256
# What takes the place of each pass, one series at a time, where no tangent can be written out.
_OF_ONE_SERIES: dict[Callable[..., object], Callable[..., Any]] = {
    batch_pass.loss: array_pass.loss,
    batch_pass.loss_and_gradient: array_pass.loss_and_gradient,
    batch_pass.loss_and_derivatives: single_pass.loss_and_derivatives,
    hessian_pass.hessian_and_information: array_pass.hessian_and_information,
}
# The same for a model that gives all its rows at once.
_OF_ALL_ROWS: dict[Callable[..., object], Callable[..., Any]] = {
    batch_pass.loss: row_pass.loss,
    batch_pass.loss_and_gradient: row_pass.loss_and_gradient,
    batch_pass.loss_and_derivatives: row_pass.loss_and_derivatives,
    hessian_pass.hessian_and_information: row_pass.hessian_and_information,
}


def scan_lanes(
    function: Callable[..., Result],
    problem: Problem,
    theta: Array,
    series: Series,
    summary: SampleStatistics,
    *,
    cpu: bool,
) -> Result:
    """Run ``function``, which is a pass of ``batch_pass`` or ``hessian_pass``, over a batch.

    ``theta`` has shape (k, lanes) and the series have shape (time, lanes). The summary and the
    result have the lanes last too. The lanes go side by side, except that a CPU takes one lane at a
    time if the model has a large state, arrays or many parameters, or gives all its rows at once.
    Its results for a lane of length zero then mean nothing.
    """
    model, arguments = problem.model, (theta, series, summary)
    is_stacked = problem.has_arrays or problem.has_many_parameters
    is_stacked |= model.observes_all_rows or model.steps_by_matrices

    def run(arguments: _Arguments) -> Result:
        return native(partial(function, model, problem.names), *arguments, cpu=cpu)

    if not is_stacked and (
        not cpu or theta.shape[-1] == 1 or not has_large_state(problem, *arguments)
    ):
        return run(arguments)

    @jax.jit
    def alone(single: _Arguments) -> Result:
        found: Result
        if is_stacked:
            of_one = _OF_ALL_ROWS if model.observes_all_rows else _OF_ONE_SERIES
            own: Callable[..., Result] = of_one[function]
            found = own(problem, cpu, *single)
            return found
        found = run(jax.tree.map(lambda leaf: leaf[..., None], single))
        squeezed: Result = jax.tree.map(lambda leaf: leaf[..., 0], found)
        return squeezed

    if not cpu:
        together: Result = lanes.over_lanes(alone)(arguments)
        return together

    # Such a state fills the vector registers by itself, and several would overflow the cache.
    group = math.gcd(theta.shape[-1], model.series_at_once)
    work = alone if group == 1 else jax.jit(jax.vmap(alone))

    def unless_idle(some: _Arguments) -> Result:
        zeros = jax.tree.map(jnp.zeros_like, work.eval_shape(some))
        _, own_series, _ = some
        found: Result = jax.lax.cond((own_series.length > 0).any(), work, lambda _: zeros, some)
        return found

    by_series = lanes.series_first(arguments)
    if group > 1:
        by_series = jax.tree.map(lambda x: x.reshape(-1, group, *x.shape[1:]), by_series)
    found = jax.lax.map(unless_idle, by_series)
    if group > 1:
        found = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
    result: Result = lanes.series_last(found)
    return result


def has_large_state(
    problem: Problem, theta: Array, series: Series, summary: SampleStatistics
) -> bool:
    """Whether one series' state holds a large array, as that of a filter on a grid does.

    So does, in effect, that of a model which gives all its rows at once. The arguments are as in
    ``scan_lanes``, and only their shapes are read.
    """
    if problem.model.observes_all_rows:
        return True

    def begin(theta: Array, series: Series, summary: SampleStatistics) -> State:
        theta, series, summary = jax.tree.map(lambda x: x[..., 0], (theta, series, summary))
        params = with_constants(problem.model, problem.named(theta))
        return problem.model.begin(params, series, summary)

    state = jax.eval_shape(begin, theta, series, summary)
    return any(leaf.size >= _LARGE_STATE for leaf in jax.tree.leaves(state))
