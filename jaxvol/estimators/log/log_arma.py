"""Log-GARCH through its ARMA-X form, for series with no mean.

With L = ln e², its prediction f = ln σ² + E ln z² is free of the error distribution:

    f[t] = c + Σ alpha[i] L[t-i] + Σ beta[j] f[t-j] + regressors,    u[t] = L[t] − f[t]

The solver finds this form's parameters, called ``phi`` here. All but the first are the model's own,
and omega follows from the first and from the residuals:

    E ln z² = −ln mean exp(u − ū),    omega = c − (1 − Σ beta) E ln z²

``method="arma"`` minimises Σ u², and ``"least_squares"`` does too but leaves out ū. ``"cex2"``
maximises Σ (v − exp v) with v = u + E ln z², and its first parameter is E ln z² itself.
``models.log.arma_form`` has the form's recursion, in which L and the regressors are centred.

References
----------
Sucarrat, G., Grønneberg, S. and Escribano, A. (2013). Estimation and inference in univariate and
multivariate log-GARCH-X models when the conditional density is unknown.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import PyTree, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.estimators.likelihood import implicit, queue
from jaxvol.estimators.log import regression
from jaxvol.estimators.log.log_statistics import count_zeros, standard_error
from jaxvol.estimators.log.regression import Sandwich
from jaxvol.filter import likelihood
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import run_filter
from jaxvol.models.base import Params, with_constants
from jaxvol.models.log.arma_form import ArmaForm, ChiSquaredForm
from jaxvol.models.log.log_model import average, log_moment_estimate
from jaxvol.models.log.loggarch import LogGARCH
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes, loops
from jaxvol.runtime.blocks import by_blocks, narrow_width
from jaxvol.runtime.xla import native
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution

Result = TypeVar("Result")


class _ArmaProblem:
    """A log-GARCH problem in its ARMA-X form, and the way between the two sets of parameters.

    Each method is for one series. Its ``series`` and ``means`` are the centred logarithms and the
    means taken out of them, as ``prepare`` returns them. ``phi`` and ``theta`` have shape (k,).

    Attributes
    ----------
    model, problem
        The form as a model, and the problem that the solver is given.
    has_intercept
        Whether the first parameter is an intercept, which it is for all methods but ``"cex2"``.
    centres_residuals
        Whether E ln z² is estimated from centred residuals, as it is for ``"arma"``.
    """

    def __init__(self, problem: Problem) -> None:
        self.has_intercept, self.centres_residuals = (
            problem.method != "cex2",
            problem.method == "arma",
        )
        kind = ArmaForm if self.has_intercept else ChiSquaredForm
        self.model = kind(cast(LogGARCH, problem.model))
        self.problem = replace(problem, model=self.model)

    def residuals(self, phi: Array, series: Series) -> Array:
        """Return the form's residuals u at ``phi``, of shape (time,)."""
        params = self.problem.named(phi)
        return run_filter(self.model, params, series, self.model.summarize(series))[1].resid

    def elnz2(self, u: Array, series: Series) -> Array:
        """Return the estimate of E ln z² from the form's residuals ``u``, of shape (time,)."""
        weight = self.model.observed_weights(series)
        return log_moment_estimate(u, weight) - (
            0.0 if self.centres_residuals else average(u, weight)
        )

    def model_params(self, phi: Array, series: Series, means: Params, elnz2: Array) -> Array:
        """Return the model's parameters, which are ``phi`` with omega in the first place."""
        omega = self.model.omega(self.problem.named(phi), series, means, elnz2)
        return jnp.concatenate([omega[None], phi[1:]])

    def agrees_with_filter(self, series: Series) -> bool:
        """Return whether the model's own filter finds the same E ln z² and the same variances."""
        source = self.model.source
        same_start = source.presample in ("sample", "backcast") and not source.has_chosen_law
        return self.centres_residuals and same_start and series.rows.weight is None

    def finish(
        self, phi: Array, series: Series, means: Params, shocks: Array
    ) -> tuple[Array, Array]:
        """Return the model's parameters, and the shocks' log-likelihood at the form's variances.

        ``shocks`` is the series before its logarithms were taken, of shape (time,).
        """
        u = self.residuals(phi, series)
        elnz2, weight = self.elnz2(u, series), self.model.observed_weights(series)
        theta = self.model_params(phi, series, means, elnz2)
        log_variance = series.rows.y + means["y"] - u - elnz2
        params, dist = self.problem.named(theta), self.model.source.distribution
        z = shocks * jnp.exp(-0.5 * log_variance)
        terms = dist.logpdf(with_constants(self.model, params), z) - 0.5 * log_variance
        return theta, average(terms, weight) * weight.sum()

    def recover(self, theta: Array, series: Series) -> tuple[Array, Array]:
        """Return the form's parameters and residuals behind the model's estimates ``theta``.

        The residuals are linear in the intercept, so one step of least squares restores it.
        """
        phi = jnp.concatenate([jnp.zeros_like(theta[:1]), theta[1:]])
        if not self.has_intercept:
            return phi, self.residuals(phi, series)
        first = (jnp.arange(len(phi)) == 0).astype(phi.dtype)
        u, slope = jax.jvp(lambda phi: self.residuals(phi, series), (phi,), (first,))
        weight = self.model.observed_weights(series)
        intercept = -average(u * slope, weight) / average(slope**2, weight)
        return phi + intercept * first, u + intercept * slope


def in_arma_form(problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
    """Return the problem and the settings that the solver is given.

    A start for omega says nothing of the form's first parameter, and is dropped.
    """
    is_omega = as_operand(np.arange(len(problem.names)) == 0)
    start = xp.where(is_omega, np.nan, settings.start)
    return _ArmaProblem(problem).problem, settings._replace(start=start)


def prepare(problem: Problem, batch: Series) -> tuple[Series, Params]:
    """Return the centred logarithms of a batch of shape (series, time), and the means taken out."""
    return jax.vmap(_ArmaProblem(problem).model.prepare)(batch)


def finish(
    problem: Problem, cpu: bool, data: tuple[Series, Series, Params], phi: Array
) -> tuple[Array, Array]:
    """Return the model's parameters and log-likelihoods, from the form's parameters ``phi``.

    ``data`` is a batch of shape (series, time), followed by the two results of ``prepare``. ``phi``
    and the parameters have shape (series, k), and the log-likelihoods (series,).
    """
    form, (batch, logs, means) = _ArmaProblem(problem), data
    theta, loglik = _in_each_lane(
        form.finish, cpu, *lanes.series_last((phi, logs, means, batch.rows.y))
    )
    if not form.agrees_with_filter(batch):
        loglik = likelihood.batch_logliks(problem, cpu, batch, theta)
    return theta.T, loglik


def solve(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """Fit the first ``count`` series of a batch of shape (series, time), as a ``BatchSolver``."""
    few = narrow_width(width, batch.rows.y.shape[1], 6, cpu)
    logs, means = by_blocks(partial(prepare, problem), few, count, batch)
    form, settings = in_arma_form(problem, settings)
    found = queue.solve(form, width, cpu, settings, logs, count)
    data = batch, logs, means
    theta, loglik = by_blocks(partial(finish, problem, cpu), few, count, data, found.params)
    return found._replace(params=theta, loglik=loglik)


def estimate(problem: Problem, settings: Settings, rows: Row) -> tuple[Array, Array]:
    """Return one series' parameters, of shape (k,), and its ``Status``, differentiably."""
    form = _ArmaProblem(problem)
    logs, means = form.model.prepare(Series(rows, jnp.int32(len(rows.y))))
    phi, status = implicit.maximum(*in_arma_form(problem, settings), logs.rows)
    return form.finish(phi, logs, means, rows.y)[0], status


def log_statistics(
    problem: Problem, cpu: bool, batch: Series, theta: Array
) -> tuple[Array, Array, Array]:
    """Return the E ln z² that went into omega, its standard error and the count of zeros.

    Each has shape (series,). ``theta`` has the model's estimates, of shape (series, k).
    """
    form = _ArmaProblem(problem)

    def one(theta: Array, series: Series) -> tuple[Array, Array]:
        u = form.recover(theta, series)[1]
        elnz2 = form.elnz2(u, series)
        return elnz2, standard_error(u + elnz2, form.model.observed_weights(series))

    logs = lanes.series_last(jax.vmap(form.model.prepare)(batch)[0])
    elnz2, error = _in_each_lane(one, cpu, theta.T, logs)
    return elnz2, error, count_zeros(batch)


def sandwiches(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Sandwich:
    """Return each series' estimating equations, for the model's parameters and then E ln z².

    ``theta`` has shape (series, k), and the matrices (series, k + 1, k + 1). Taking the two sets of
    equations together gives omega its standard error, by the delta method.
    """
    form = _ArmaProblem(problem)
    logs, means = jax.vmap(form.model.prepare)(batch)
    summary, columns = jax.vmap(form.model.summarize)(logs), lanes.series_last(logs)
    phi, u = _in_each_lane(form.recover, cpu, theta.T, columns)
    hessian = likelihood.derivatives_in_lanes(form.problem, cpu, phi, columns, summary)[0]

    def slope(direction: Array, phi: Array, series: Series) -> Array:
        return jnp.asarray(jax.jvp(lambda at: -form.residuals(at, series), (phi,), (direction,))[1])

    slopes = loops.map_rows(
        lambda d: _in_each_lane(partial(slope, d), cpu, phi, columns), jnp.eye(len(phi)), u.size
    )

    def one(item: tuple[Series, Params, Array, Array, Array, Array]) -> Sandwich:
        series, means, phi, u, slopes, bread = item
        weight, elnz2 = form.model.observed_weights(series), form.elnz2(u, series)
        parts = jnp.where(weight != 0, slopes, 0.0).T, jnp.where(weight != 0, u, 0.0), weight
        equations = regression.with_log_moment(regression.sandwich(*parts, bread), *parts, elnz2)

        def to_reported(both: Array) -> Array:
            return jnp.append(form.model_params(both[:-1], series, means, both[-1]), both[-1])

        # Only omega's row differs from the identity's, so the inverse is at hand.
        row = jax.jacfwd(to_reported)(jnp.append(phi, elnz2))[0]
        inverse = jnp.eye(len(row)).at[0].set(-row.at[0].set(-1.0) / row[0])
        return regression.reparametrized(equations, inverse)

    arrays = lanes.series_first((phi, u, slopes, hessian * summary.scale**2))
    found: Sandwich = loops.map_rows(
        one, (logs, means, *arrays), regression.numbers_held(problem, batch)
    )
    return found


def _in_each_lane(function: Callable[..., Result], cpu: bool, *arguments: PyTree) -> Result:
    """Apply a function of one series to arguments that have the lanes last, as its result has."""
    return native(lanes.over_lanes(function), *arguments, cpu=cpu)
