"""What is read from a model at known parameters: the likelihood, its curvature, the filter."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import run_filter
from jaxvol.models.base import Output, Params, SampleStatistics, Scalar, with_constants
from jaxvol.models.variance import reported_persistence


def summary(problem: Problem, series: Series) -> SampleStatistics:
    """What the model learns from one series before it sees any parameter."""
    return problem.model.summarize(series)


def persistence(problem: Problem, theta: Array) -> Scalar:
    """The model's persistence; NaN if that is only the one at large variances."""
    return reported_persistence(problem.model, _params(problem, theta))


def long_run_variance(problem: Problem, theta: Array, regressor_means: Params) -> Scalar | None:
    """The model's unconditional variance, if it has a formula."""
    return problem.model.unconditional_variance(_params(problem, theta), regressor_means)


def _params(problem: Problem, theta: Array) -> Params:
    return with_constants(problem.model, problem.named(theta))


def lyapunov_exponents(problem: Problem, theta: Array) -> Array:
    """The model's exponent at each row of ``theta``."""

    def one(row: Array) -> Array:
        params = _params(problem, row)
        return jnp.asarray(problem.model.top_lyapunov_exponent(params), theta.dtype)

    exponents: Array = jax.lax.map(one, theta, batch_size=256)
    return exponents


def latent(problem: Problem, series: Series, theta: Array) -> tuple[Array, Array] | None:
    """One series' filtered and smoothed variances, if the model's variance is hidden."""
    model = problem.model
    params = _params(problem, theta)
    return model.latent_variances(params, series, model.summarize(series))


def filtered(problem: Problem, series: Series, theta: Array) -> tuple[Output, SampleStatistics]:
    """One series' residuals and variances from row ``model.skip`` on, and its summary."""
    summary = problem.model.summarize(series)
    return run_filter(problem.model, problem.named(theta), series, summary)[1], summary
