"""What is read from a model at known parameters: the likelihood, its curvature, the filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.engine import lanes, sweep
from jaxvol.engine.objective import scan_lanes
from jaxvol.engine.problem import Problem, Settings
from jaxvol.engine.scan import run_filter
from jaxvol.engine.search import Solution
from jaxvol.engine.status import Status
from jaxvol.models.base import Output, Params, Scalar, Series, Summary, with_constants


class Derivatives(NamedTuple):
    """For each series, in the user's units.

    Attributes:
        hessian: That of minus the log-likelihood.
        information: The weighted sum of the scores' outer products.
        normals: The gradient of each constraint.
    """

    hessian: Array
    information: Array
    normals: Array


def logliks(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Array:
    """The log-likelihoods of a batch with the series first, each at its column of ``theta``."""
    summary = jax.vmap(problem.model.summarize)(batch)
    return -scan_lanes(sweep.loss, problem, theta, lanes.series_last(batch), summary, cpu=cpu)


def evaluate(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """In place of ``queue.solve`` when every parameter is fixed, so that no solver is compiled."""
    theta = jnp.asarray(settings.lower)
    columns = jnp.tile(theta[:, None], len(batch.length))
    loglik = logliks(problem, cpu, batch, columns)
    status = jnp.where(jnp.isfinite(loglik), int(Status.EVALUATED), int(Status.NOT_FINITE))
    none = jnp.zeros_like(status)
    binding = jnp.abs(problem.relative_slack(theta)) < 1e-12
    binding = jnp.broadcast_to(binding, (len(loglik), len(binding)))
    return Solution(
        columns.T, loglik, status, jnp.zeros(columns.T.shape, int), binding, 0.0 * none, none + 1
    )


def derivatives(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Derivatives:
    """The derivatives behind the standard errors, for a batch with the series first."""
    summary = jax.vmap(problem.model.summarize)(batch)
    arguments = problem, theta.T, lanes.series_last(batch), summary
    hessian = scan_lanes(sweep.hessian, *arguments, cpu=cpu)
    information = scan_lanes(sweep.sweep, *arguments, cpu=cpu).information
    normals = jax.vmap(jax.jacfwd(problem.constraint_values))(theta)
    return Derivatives(jnp.moveaxis(hessian, -1, 0), jnp.moveaxis(information, -1, 0), normals)


def persistence(problem: Problem, theta: Array) -> Scalar:
    """The model's persistence."""
    return problem.model.persistence(_params(problem, theta))


def long_run_variance(problem: Problem, theta: Array, regressor_means: Params) -> Scalar | None:
    """The model's unconditional variance, if it has a formula."""
    return problem.model.unconditional_variance(_params(problem, theta), regressor_means)


def _params(problem: Problem, theta: Array) -> Params:
    return with_constants(problem.model, problem.named(jnp.asarray(theta)))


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


def filtered(problem: Problem, series: Series, theta: Array) -> tuple[Output, Summary]:
    """One series' residuals and variances from row ``model.skip`` on, and its summary."""
    summary = problem.model.summarize(series)
    return run_filter(problem.model, problem.named(theta), series, summary)[1], summary
