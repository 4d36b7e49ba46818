"""What is read from a model at known parameters: the likelihood, its curvature, the filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.filter import batch_pass, single_pass
from jaxvol.filter.forecast_paths import carried
from jaxvol.filter.passes import has_large_state, scan_lanes
from jaxvol.filter.problem import Problem, Settings
from jaxvol.filter.scan import run_filter
from jaxvol.models.base import Output, Params, Scalar, Series, Summary, with_constants
from jaxvol.models.theory import expected_level
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.runtime.programs import Program, to_numpy
from jaxvol.solver.search import Solution
from jaxvol.solver.status import Status


class Derivatives(NamedTuple):
    """For each series, in the user's units.

    Attributes:
        hessian: That of minus the log-likelihood.
        information: The weighted sum of the scores' outer products.
    """

    hessian: Array
    information: Array


def logliks(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Array:
    """The log-likelihoods of a batch with the series first, each at its column of ``theta``."""
    summary = jax.vmap(problem.model.summarize)(batch)
    return -scan_lanes(batch_pass.loss, problem, theta, lanes.series_last(batch), summary, cpu=cpu)


def evaluate(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """In place of ``queue.solve`` when every parameter is fixed, so that no solver is compiled."""
    theta = jnp.asarray(settings.lower)
    loglik = logliks(problem, cpu, batch, jnp.tile(theta[:, None], len(batch.length)))
    return _evaluated(theta, loglik, relative_slack(theta, *_constraints_at(problem, theta)))


def each_loglik(problem: Problem, batch: Series, params: Any) -> Any:
    """The log-likelihoods of a few series in NumPy arrays, each at its row of ``params``.

    They come from the filter, which the series' results need anyway.
    """
    run, terms = Program(carried, 1), []
    for i, theta in enumerate(params):
        series = jax.tree.map(lambda x, i=i: x[i], batch)
        terms.append(np.asarray(run(problem.likelihood, series, series, theta)[1].loglik))
    return np.sum(terms, axis=1)


def evaluate_on_host(problem: Problem, settings: Settings, batch: Series) -> Solution:
    """What ``evaluate`` gives, for a few series in NumPy arrays."""
    theta = settings.lower
    with np.errstate(all="ignore"):
        loglik = each_loglik(problem, batch, [theta] * len(batch.length))
        return _evaluated(theta, loglik, relative_slack(theta, *constraints_at(problem, theta)))


def _evaluated(theta: Array, loglik: Array, slack: Array) -> Solution:
    status = xp.where(xp.isfinite(loglik), int(Status.EVALUATED), int(Status.NOT_FINITE))
    params, binding = (
        xp.broadcast_to(x, (len(loglik), len(x))) for x in (theta, xp.abs(slack) < 1e-12)
    )
    none = xp.zeros_like(status)
    return Solution(
        params, loglik, status, xp.zeros_like(params, dtype=int), binding, 0.0 * none, none + 1
    )


def derivatives(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Derivatives:
    """The derivatives behind the standard errors, for a batch with the series first."""
    summary = jax.vmap(problem.model.summarize)(batch)
    return lanes.series_first(hessians(problem, cpu, theta.T, lanes.series_last(batch), summary))


def hessians(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: Summary
) -> Derivatives:
    """The same for a batch with the series last, given its summary."""
    arguments = theta, series, summary
    if theta.shape[-1] == 1 and not has_large_state(problem, *arguments):
        found = single_pass.second_order(
            problem, cpu, *jax.tree.map(lambda x: x[..., 0], arguments)
        )
        return Derivatives(*(matrix[..., None] for matrix in found))
    hessian = scan_lanes(batch_pass.hessian, problem, *arguments, cpu=cpu)
    return Derivatives(
        hessian, scan_lanes(batch_pass.sweep, problem, *arguments, cpu=cpu).information
    )


def constraints_at(problem: Problem, theta: Any) -> tuple[Any, Any]:
    """The constraints' values at one vector of parameters and their gradients, in NumPy arrays."""
    if not problem.constraint_kinds():
        return np.zeros(0), np.zeros((0, len(theta)))
    # The arguments of ``estimate`` are checked at once, even if the caller is tracing.
    with jax.core.eval_context():
        found: tuple[Any, Any] = to_numpy(
            Program(_constraints_at, 1)(problem, np.asarray(theta, float))
        )
    return found


def _constraints_at(problem: Problem, theta: Array) -> tuple[Array, Array]:
    twice = lambda theta: (problem.constraint_values(theta),) * 2  # noqa: E731
    gradients, values = jax.jacfwd(twice, has_aux=True)(theta)
    return values, gradients


def relative_slack(theta: Array, values: Array, gradients: Array) -> Array:
    """The constraints' values over the size of the terms that make them up."""
    size = xp.abs(gradients * theta).sum(axis=1)
    return values / xp.where(size > 0, size, 1.0)


def binding_normals(problem: Problem, params: Any, binding: Any) -> Any:
    """For each row of estimates, the gradients of the constraints that bind; zeros for the rest.

    The result has the shape (rows, constraints, parameters).
    """
    normals = np.zeros((*binding.shape, params.shape[1]))
    for i in np.flatnonzero(binding.any(axis=1)):
        normals[i] = np.where(binding[i, :, None], constraints_at(problem, params[i])[1], 0.0)
    return normals


def summary(problem: Problem, series: Series) -> Summary:
    """What the model learns from one series before it sees any parameter."""
    return problem.model.summarize(series)


def persistence(problem: Problem, theta: Array) -> Scalar:
    """The model's persistence; NaN if that is only the one at large variances."""
    model, params = problem.model, _params(problem, theta)
    if isinstance(model, VarianceModel) and type(model).persistence is expected_level.persistence:
        linear = expected_level.is_linear(model, params, model.intercept(params))
        return jnp.where(linear, model.persistence(params), jnp.nan)
    return model.persistence(params)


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


def filtered(problem: Problem, series: Series, theta: Array) -> tuple[Output, Summary]:
    """One series' residuals and variances from row ``model.skip`` on, and its summary."""
    summary = problem.model.summarize(series)
    return run_filter(problem.model, problem.named(theta), series, summary)[1], summary
