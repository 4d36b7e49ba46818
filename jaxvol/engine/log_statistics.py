"""What the standardised residuals of a log model say of E ln z²."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.engine import lanes
from jaxvol.engine.native import native
from jaxvol.engine.problem import Problem
from jaxvol.engine.scan import run_filter
from jaxvol.models.base import Output, Series, Summary
from jaxvol.models.elementary import log
from jaxvol.models.log_model import LogModel, average, log_moment_estimate, weights_from


def outputs(problem: Problem, cpu: bool, theta: Array, series: Series, summary: Summary) -> Output:
    """The filter's outputs, for arguments with the series last."""

    def one(theta: Array, series: Series, summary: Summary) -> Output:
        return run_filter(problem.model, problem.named(theta), series, summary)[1]

    return native(lanes.over_lanes(one), theta, series, summary, cpu=cpu)


def log_statistics(
    problem: Problem, cpu: bool, batch: Series, theta: Array
) -> tuple[Array, Array, Array]:
    """E ln z², its standard error and the count of zeros, for series with no mean."""
    model = cast(LogModel, problem.model)
    summary, series = jax.vmap(model.summarize)(batch), lanes.series_last(batch)
    variance = outputs(problem, cpu, theta.T, series, summary).variance
    return lanes.over_lanes(partial(_statistics, model))(series, summary, variance)


def _statistics(
    model: LogModel, series: Series, summary: Summary, variance: Array
) -> tuple[Array, Array, Array]:
    logs, observed = model.log_squares(series.rows.y, summary)
    weight = (weights_from(series, model.skip) * observed)[model.skip :]
    logs = logs[model.skip :] - log(variance)
    influence = logs - jnp.exp(logs)
    spread = average((influence - average(influence, weight)) ** 2, weight)
    zeros = (series.used(0) & (series.rows.y == 0)).sum().astype(logs.dtype)
    return log_moment_estimate(logs, weight), jnp.sqrt(spread / (weight.sum() - 1)), zeros
