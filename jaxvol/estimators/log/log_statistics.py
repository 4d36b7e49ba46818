"""What the standardised residuals of a log model say of E ln z².

With u = ln e² − ln σ² and ū its mean, the estimate is −ln mean exp(u − ū). Its variance is var(z² −
ln z²)/n. Both are from Sucarrat, Grønneberg and Escribano (2013), as cited in ``log_arma``.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import run_filter
from jaxvol.models.base import SampleStatistics
from jaxvol.models.elementary import log
from jaxvol.models.log.log_model import LogModel, average, log_moment_estimate, weights_from
from jaxvol.runtime import lanes
from jaxvol.runtime.xla import native


def log_statistics(
    problem: Problem, cpu: bool, batch: Series, theta: Array
) -> tuple[Array, Array, Array]:
    """Return E ln z², its standard error and the count of zeros, each of shape (series,).

    The batch has shape (series, time) and no mean. ``theta`` has shape (series, k).
    """
    model = cast(LogModel, problem.model)

    def one(theta: Array, series: Series, summary: SampleStatistics) -> tuple[Array, Array]:
        variance = run_filter(model, problem.named(theta), series, summary)[1].variance
        logs, observed = model.log_squares(series.rows.y, summary)
        weight = (weights_from(series, model.skip) * observed)[model.skip :]
        logs = logs[model.skip :] - log(variance)
        return log_moment_estimate(logs, weight), standard_error(logs, weight)

    arguments = theta.T, lanes.series_last(batch), jax.vmap(model.summarize)(batch)
    return (*native(lanes.over_lanes(one), *arguments, cpu=cpu), count_zeros(batch))


def standard_error(logs: Array, weight: Array) -> Array:
    """Return the standard error of E ln z², from ln z² and its weights, of shape (time,)."""
    influence = logs - jnp.exp(logs)
    spread = average((influence - average(influence, weight)) ** 2, weight)
    return jnp.sqrt(spread / (weight.sum() - 1))


def count_zeros(batch: Series) -> Array:
    """Count the shocks of zero in each series of a batch. Padding is zero too, but is left out."""
    return (batch.length - jnp.count_nonzero(batch.rows.y, axis=1)).astype(batch.rows.y.dtype)
