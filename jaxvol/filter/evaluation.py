"""What a model implies at known parameters: its persistence, long-run variance and filter.

Each function takes a ``Problem`` first, so that ``runtime.programs`` can compile it. Unless stated
otherwise, ``theta`` has shape (k,) and a series has shape (time,).
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import filter_rows, run_filter, scan_rows
from jaxvol.models.base import (
    Model,
    Output,
    Params,
    SampleStatistics,
    Scalar,
    State,
    with_constants,
)
from jaxvol.models.variance import reported_persistence
from jaxvol.runtime import lanes
from jaxvol.runtime.xla import native


def sample_statistics(problem: Problem, series: Series) -> SampleStatistics:
    """Return the statistics that the model takes from one series before it sees any parameter."""
    return problem.model.summarize(series)


def persistence(problem: Problem, theta: Array) -> Scalar:
    """Return the persistence, or NaN if the model's formula holds only at large variances."""
    return reported_persistence(problem.model, _params(problem, theta))


def long_run_variance(problem: Problem, theta: Array, regressor_means: Params) -> Scalar | None:
    """Return the unconditional variance, or None if the model has no formula for it.

    ``regressor_means`` holds each regressor's mean under the name of its coefficient.
    """
    return problem.model.unconditional_variance(_params(problem, theta), regressor_means)


def _params(problem: Problem, theta: Array) -> Params:
    """Return the parameters by name, together with the model's constants."""
    return with_constants(problem.model, problem.named(theta))


def lyapunov_exponents(problem: Problem, theta: Array) -> Array:
    """Return the top Lyapunov exponent, of shape (n,), for ``theta`` of shape (n, k)."""

    def one(row: Array) -> Array:
        params = _params(problem, row)
        return jnp.asarray(problem.model.top_lyapunov_exponent(params), theta.dtype)

    exponents: Array = jax.lax.map(one, theta, batch_size=256)
    return exponents


def latent_variances(problem: Problem, series: Series, theta: Array) -> tuple[Array, Array] | None:
    """Return one series' filtered and smoothed variances, each of shape (time - model.skip,).

    The result is None for a model whose variance is not latent, but decided by the past.
    """
    model = problem.model
    params = _params(problem, theta)
    return model.latent_variances(params, series, model.summarize(series))


def filter_outputs(
    problem: Problem, series: Series, theta: Array
) -> tuple[Output, SampleStatistics]:
    """Return the filter's outputs, of shape (time - model.skip,), and the sample statistics."""
    summary = problem.model.summarize(series)
    return filter_rows(problem.model, problem.named(theta), series, summary), summary


def filter_series(
    problem: Problem, sample: Series, seen: Series, theta: Array
) -> tuple[State, Output]:
    """Filter ``seen``, and return the last state and outputs of shape (time - model.skip,).

    ``sample`` is the series that was fitted, and ``seen`` is that series followed by any later
    observations. The first state is computed from ``sample`` alone, so later observations change no
    earlier output.
    """
    summary = problem.model.summarize(sample)
    return run_filter(problem.model, problem.named(theta), seen, summary, sample)


def components(problem: Problem, sample: Series, seen: Series, theta: Array) -> dict[str, Array]:
    """Return the model's components along ``seen`` by name, each of shape (time - model.skip,).

    The arguments are those of ``filter_series``.
    """
    model, params = problem.model, _params(problem, theta)

    def step(state: State, row: Row, _: Array) -> tuple[State, dict[str, Array]]:
        return model.observe(params, state, row)[0], model.component_values(params, state, row)

    first = model.begin(params, sample, model.summarize(sample))
    found = scan_rows(step, first, seen, model.skip)[1]
    return model.smoothed_components(params, found, seen.used(0)[model.skip :])


def predictions_in_lanes(
    problem: Problem, cpu: bool, batch: tuple[Series, Series], theta: Array
) -> tuple[Array, Array]:
    """Return the one-step means and variances of a batch, each of shape (series, time - skip).

    ``batch`` holds the ``sample`` and the ``seen`` of ``filter_series``, each with the series
    first. ``theta`` has shape (series, k).
    """
    model = problem.model
    samples, extended = batch
    summary = jax.vmap(model.summarize)(samples)

    def run(
        theta: Array, sample: Series, seen: Series, summary: SampleStatistics
    ) -> tuple[Array, Array]:
        params = with_constants(model, problem.named(theta))

        def step(state: State, row: Row, _: Array) -> tuple[State, tuple[Array, Array]]:
            # An observation less its residual would carry that observation's rounding error.
            return model.observe(params, state, row)[0], next_moments(model, params, state, row)

        return scan_rows(step, model.begin(params, sample, summary), seen, model.skip)[1]

    arguments = lanes.series_last((theta, samples, extended, summary))
    mean, variance = native(lanes.over_lanes(run), *arguments, cpu=cpu)
    return mean.T, variance.T


def next_moments(model: Model, params: Params, state: State, row: Row) -> tuple[Array, Array]:
    """Return the conditional mean and variance of the row that follows a state.

    The row's ``y`` is ignored: the mean is minus the residual of an observation of zero.
    """
    output = model.observe(params, state, row._replace(y=jnp.zeros_like(row.y)))[1]
    return -output.resid, output.variance
