"""The first step over univariate margins: each series' own fit, and its influence functions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.panel import Panel
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators import failures
from jaxvol.estimators.batch import Batch, read_batch
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.estimators.log import mean_step
from jaxvol.estimators.log.mean_first import MeanFirst
from jaxvol.estimators.methods import estimator_class, estimator_for, method_of
from jaxvol.estimators.options import MAX_ITERATIONS, FitOptions
from jaxvol.filter import evaluation
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model, Output
from jaxvol.models.multivariate import DCC
from jaxvol.models.parameter import entries_of
from jaxvol.multivariate.first_step import (
    ConvergenceReport,
    FirstStep,
    ParameterGroup,
    Sensitivity,
    on_rows,
)
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime.programs import Program
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import Settings


def fit_margins(layout: Layout, panel: Panel, options: JointOptions) -> FirstStep:
    """Fit each series on all its own rows. Those with the same model and options make one batch."""
    # Every batch's options are checked before the first is fitted.
    batches = [
        (read_margin(layout, model, _select_columns(panel, columns), own), columns)
        for model, own, columns in alike_margins(layout, options)
    ]
    fits = {i: fit for b, columns in batches for i, fit in zip(columns, solve(b), strict=True)}
    names = [[layout.name(i, own) for own in fits[i].params.index] for i in range(len(fits))]
    return as_first_step(panel, [fits[i] for i in range(len(fits))], names)


def alike_margins(
    layout: Layout, options: JointOptions
) -> list[tuple[Model, FitOptions, list[int]]]:
    """List each distinct pair of a margin's model and options, with the series that have it."""
    assert isinstance(layout.margins, list)
    if len({model.uses_dt for model in layout.margins}) > 1:
        raise InputError(
            f"Only some margins of {layout.model!r} count time by dt. Use continuous-time models "
            "for all series, or for none."
        )
    alike: dict[tuple[Model, str], tuple[FitOptions, list[int]]] = {}
    for i, model in enumerate(layout.margins):
        parameters = entries_of(model.parameters(layout.regressors))
        own = options.select({layout.name(i, p.name): p.name for p in parameters})
        key = model, repr((own.start, own.fixed, own.bounds))
        _, columns = alike.setdefault(key, (own, []))
        columns.append(i)
    return [(model, own, columns) for (model, _), (own, columns) in alike.items()]


def read_margin(layout: Layout, model: Model, panel: Panel, options: FitOptions) -> Batch:
    """Check the model, data and options of some margins, and return them as a batch."""
    with errors_naming(panel.y.subject(0)):
        return read_batch(model, panel, usable_options(layout, model, options))


def usable_options(layout: Layout, model: Model, options: FitOptions) -> FitOptions:
    """Return the options that one margin is to take.

    A closed-form margin would refuse the solver's options. Under DCC they are dropped for it, since
    they still serve the second step.
    """
    closed_form = estimator_class(method_of(model, options), model).closed_form
    if isinstance(layout.model, DCC) and closed_form:
        return replace(options, search="auto", tolerance=None, max_iterations=MAX_ITERATIONS)
    return options


def solve(batch: Batch) -> Iterator[Fit]:
    """Fit every series of a batch, and give the warnings that ``fit`` would."""
    state = FittedState(batch, *batch.solve())
    failures.check_batch(state)
    return fits_of(state)


def fits_of(state: FittedState) -> Iterator[Fit]:
    """Yield the ``Fit`` of each series in turn, and raise at one that has no estimate."""
    for j in range(len(state.solution.status)):
        own = state.single(j)
        failures.require_estimate(own, state.batch.panel.y.subject(j))
        yield Fit(own)


def as_first_step(panel: Panel, fits: list[Fit], names: list[list[str]]) -> FirstStep:
    """Collect one fit a series into a first step. ``names`` has each fit's full parameter names."""
    groups = []
    for i, (fit, full) in enumerate(zip(fits, names, strict=True)):
        subject = panel.y.subject(i)
        active = [f"{panel.y.columns[i]}: {label}" for label in fit.active_constraints]
        convergence = ConvergenceReport(
            fit.converged, fit.status, fit.optimality, fit.iterations, active
        )
        params = dict(zip(full, fit.params.tolist(), strict=True))
        groups.append(
            ParameterGroup(
                subject, params, [i], fit.num_params, convergence, partial(sensitivity_of, fit)
            )
        )
    resid = np.column_stack([fit.resid for fit in fits])
    volatility = np.column_stack([fit.conditional_volatility for fit in fits])
    return FirstStep(groups, resid, volatility, dict(zip(panel.y.columns, fits, strict=True)))


@contextmanager
def errors_naming(subject: str) -> Iterator[None]:
    """Say in any ``InputError`` raised in the block which series' model it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the model of {subject}: {error}") from None


def _select_columns(panel: Panel, columns: list[int]) -> Panel:
    """Return the panel with only these series in ``y``."""
    y = replace(panel.y, values=panel.y.values[:, columns], columns=panel.y.columns[columns])
    return replace(panel, y=y)


def sensitivity_of(fit: Fit) -> Sensitivity:
    """Return the covariance and influence functions of one series' fit, and the slopes of its z.

    A parameter that has no standard error counts as known, and has zeros in the last two.
    """
    state = state_of(fit)
    batch, total = state.batch, len(state.batch.panel.y.index)
    rows, covariance = batch.panel.positions(0), fit.param_cov.to_numpy()
    used = rows[state.model.skip :]
    scores, slopes = state.inspect(row_derivatives)
    if not fit.num_params:
        influence = np.zeros((total, len(covariance)))
    elif isinstance(batch.estimator, MaximumLikelihood):
        plain = replace(batch, estimator=replace(batch.estimator, covariance="hessian"))
        inverse = np.nan_to_num(FittedState(plain, state.solution, state.facts).covariances[0])
        influence = on_rows(scores, used, total) @ inverse
    else:
        own = influence_by_weights(batch.estimator, batch.first_rows(), state.theta)
        influence = on_rows(own, rows, total)
    held = np.isnan(np.diag(covariance))
    of_z = np.where(held, 0.0, on_rows(slopes, used, total))
    return Sensitivity(covariance, np.where(held, 0.0, influence), of_z[:, None])


def row_derivatives(problem: Problem, series: Series, theta: Array) -> tuple[Array, Array]:
    """Return the derivatives of each row's log-likelihood and of its z, both of shape (rows, k)."""

    def rows(theta: Array) -> tuple[Output, Output]:
        output = evaluation.filter_outputs(problem, series, theta)[0]
        return output, output

    change, output = jax.jacfwd(rows, has_aux=True)(theta)
    # A log model's mean moves its variance by terms in 1/e, which have no mean to estimate. As in
    # its own standard errors, they count as zero.
    of_variance = change.variance.at[:, : mean_step.mean_size(problem)].set(0.0)
    resid, variance = output.resid[:, None], output.variance[:, None]
    return change.loglik, (change.resid - resid * of_variance / (2 * variance)) / jnp.sqrt(variance)


def influence_by_weights(estimator: Estimator, rows: Row, theta: Floats) -> Floats:
    """Return the influence of each of a series' rows on its estimates ``theta``, as (rows, k).

    Under any estimator, that is the derivative of the estimates in the row's weight.
    """
    settings = estimator.settings._replace(start=as_operand(theta))
    run = Program(_weight_derivatives, static=1, effort=Effort.SOME, templated=False)
    return np.asarray(run(estimator.problem, settings, rows)).T


def _weight_derivatives(problem: Problem, settings: Settings, rows: Row) -> Array:
    """Differentiate the estimates in the rows' weights, which by default are one, as (k, rows).

    A mean that is fitted first counts as known when the variance equation is estimated.
    """

    def estimate(weight: Array) -> Array:
        series = Series(rows._replace(weight=weight), jnp.int32(len(weight)))
        estimator = estimator_for(problem, settings)
        if not isinstance(estimator, MeanFirst):
            return estimator.estimate(series.rows)[0]
        mean = mean_step.coefficients(problem, settings, series, settings.start)
        residuals = estimator.residual_rows(series, jax.lax.stop_gradient(mean))
        theta, _ = estimator.second.estimate(residuals)
        return jnp.concatenate([mean, theta])

    weight = jnp.ones_like(rows.y) if rows.weight is None else rows.weight
    return jnp.asarray(jax.jacrev(estimate)(weight))
