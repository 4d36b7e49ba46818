"""What a model implies at known parameters: its persistence, long-run variance and filter.

Each function takes a ``Problem`` first, so that ``runtime.programs`` can compile it. Unless stated
otherwise, ``theta`` has shape (k,) and a series has shape (time,).
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import run_filter
from jaxvol.models.base import Output, Params, SampleStatistics, Scalar, with_constants
from jaxvol.models.variance import reported_persistence


def summary(problem: Problem, series: Series) -> SampleStatistics:
    """Return the statistics that the model takes from one series before it sees any parameter."""
    return problem.model.summarize(series)


def persistence(problem: Problem, theta: Array) -> Scalar:
    """The model's persistence; NaN if that is only the one at large variances."""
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


def latent(problem: Problem, series: Series, theta: Array) -> tuple[Array, Array] | None:
    """Return one series' filtered and smoothed variances, each of shape (time - model.skip,).

    The result is None for a model whose variance is not latent, but decided by the past.
    """
    model = problem.model
    params = _params(problem, theta)
    return model.latent_variances(params, series, model.summarize(series))


def filtered(problem: Problem, series: Series, theta: Array) -> tuple[Output, SampleStatistics]:
    """Return the filter's outputs, of shape (time - model.skip,), and the sample statistics."""
    summary = problem.model.summarize(series)
    return run_filter(problem.model, problem.named(theta), series, summary)[1], summary
