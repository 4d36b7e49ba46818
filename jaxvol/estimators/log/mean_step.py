"""The first step of a log model: its mean by least squares, and the series of its residuals.

    y[t] = mu + Σ ar[i] y[t-i] + regressors + e[t]

Under ``weighted_mean`` the regression is repeated, with each row divided by its fitted volatility.
``MeanFirst`` runs these functions, and hands the residuals to the variance's estimator.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Regressors, Series
from jaxvol.estimators.log import regression
from jaxvol.estimators.log.regression import Regression, Sandwich
from jaxvol.filter.problem import Problem, WithZeros
from jaxvol.filter.scan import run_filter
from jaxvol.models.log.log_model import LogModel, average, weights_from
from jaxvol.models.log.logarch import LogARCH
from jaxvol.runtime import loops
from jaxvol.solver.settings import Settings

_WEIGHTED_ROUNDS = 4
# A residual that is near zero by chance makes the next fitted variance far too small. So this share
# of their geometric mean is added to the variances, which cuts the mean's error to a fifth.
_FLOOR = 0.1


def mean_size(problem: Problem) -> int:
    """Return how many leading parameters belong to a least-squares mean; 0 if not a log model."""
    model = problem.model
    if not isinstance(model, LogModel):
        return 0
    return len(model.mean_equation.parameters(problem.regressors.mean))


def second_problem(problem: Problem) -> Problem:
    """Return the problem of the variance equation alone, which is fitted to the residuals.

    The user's constraints are kept, and are given zeros for the mean's parameters.
    """
    absent = problem.names[: mean_size(problem)]
    return replace(
        problem,
        model=_model(problem).without_mean(),
        regressors=Regressors((), problem.regressors.variance),
        extra_constraints=tuple(
            replace(extra, formula=WithZeros(extra.formula, absent))
            for extra in problem.extra_constraints
        ),
    )


def second_settings(problem: Problem, settings: Settings) -> Settings:
    """Return the settings of ``second_problem``, which lack the mean's parameters."""
    size = mean_size(problem)
    return settings._replace(
        lower=settings.lower[size:],
        upper=settings.upper[size:],
        narrowed=settings.narrowed[size:],
        start=settings.start[..., size:],
    )


def rounds(problem: Problem) -> int:
    """Return how often the mean is fitted. Each later round is weighted by the one before."""
    return _WEIGHTED_ROUNDS if _model(problem).weighted_mean else 1


def equation(problem: Problem, series: Series, theta: Array | None = None) -> Regression:
    """Return one series' regression for the mean, whose sample starts after the AR lags.

    That is ahead of the variance's sample. Under ``weighted_mean``, if all the parameters are given
    in ``theta``, each row is divided by its volatility there, and the sample is the variance's.
    """
    model = _model(problem)
    names, weight = problem.names[: mean_size(problem)], weights_from(series, _ar_order(problem))
    plain = regression.stacked(names, series.rows.y, model.mean_columns(series), weight)
    if theta is None or not model.weighted_mean:
        return plain
    output = run_filter(model, problem.named(theta), series, model.summarize(series))[1]
    used = series.used(model.skip)
    variance = jnp.where(used, jnp.pad(output.variance, (model.skip, 0)), 1.0)
    sigma = jnp.sqrt(variance + _FLOOR * jnp.exp(average(jnp.log(variance), weight * used)))
    return Regression(plain.target / sigma, plain.design / sigma[:, None], weight * used)


def coefficients(
    problem: Problem, settings: Settings, series: Series, theta: Array | None = None
) -> Array:
    """Return the mean's estimates for one series, of shape (``mean_size``,).

    ``theta`` has any earlier estimates of all the parameters, by which ``equation`` weights the
    rows.
    """
    size = mean_size(problem)
    lower, upper = jnp.asarray(settings.lower)[:size], jnp.asarray(settings.upper)[:size]
    found = equation(problem, series, theta)
    return regression.coefficients(found, lower, upper, restrictions(problem))


def restrictions(problem: Problem) -> tuple[Array, Array]:
    """Return R and r of the user's equalities on the mean, as ``regression.restrictions`` does.

    Only a log-ARCH that is fitted by least squares can have any.
    """
    size = mean_size(problem)
    if problem.method != "least_squares" or not isinstance(problem.model, LogARCH):
        problem = replace(problem, extra_constraints=())
    return regression.restrictions(problem, size)


def residuals(problem: Problem, series: Series, theta: Array) -> Series:
    """Return one series' residuals, at a ``theta`` that begins with the mean's parameters.

    The rows that serve as AR lags are dropped, and as many rows of padding are added at the end.
    """
    order, params = _ar_order(problem), dict(zip(problem.names, theta, strict=False))
    shocks = _model(problem).residuals(params, series)
    rows = series.rows._replace(y=shocks, mean_x={})
    rows = jax.tree.map(lambda column: jnp.pad(column[order:], (0, order)), rows)
    return Series(rows, jnp.maximum(series.length - order, 0))


def fit(
    problem: Problem, settings: Settings, batch: Series, earlier: Array | None = None
) -> tuple[Array, Series]:
    """Fit the mean of each series in a batch of shape (series, time).

    Return the estimates, of shape (series, ``mean_size``), and the batch of residuals. ``earlier``
    has all the estimates of any round before, of shape (series, k).
    """

    def one(item: tuple[Series, Array | None]) -> tuple[Array, Series]:
        series, before = item

        def solve() -> Array:
            return coefficients(problem, settings, series, before)

        # Most rows of a batch can be padding.
        blank = jnp.full(mean_size(problem), jnp.nan)
        theta = jax.lax.cond(series.length > 0, solve, lambda: blank)
        return theta, residuals(problem, series, theta)

    found: tuple[Array, Series] = loops.map_rows(
        one, (batch, earlier), regression.numbers_held(problem, batch)
    )
    return found


def all_residuals(problem: Problem, batch: Series, theta: Array) -> Series:
    """Return the ``residuals`` of each series in a batch, at ``theta`` of shape (series, k)."""
    return jax.vmap(lambda series, row: residuals(problem, series, row))(batch, theta)


def sandwiches(problem: Problem, cpu: bool, batch: Series, theta: Array) -> Sandwich:
    """Return the mean's normal equations for each series, at ``theta`` of shape (series, k)."""

    def one(item: tuple[Series, Array]) -> Sandwich:
        series, estimates = item
        target, design, weight = equation(problem, series, estimates)
        return regression.sandwich(design, target - design @ estimates[: design.shape[1]], weight)

    found: Sandwich = loops.map_rows(one, (batch, theta), regression.numbers_held(problem, batch))
    return found


def _model(problem: Problem) -> LogModel:
    assert isinstance(problem.model, LogModel)
    return problem.model


def _ar_order(problem: Problem) -> int:
    return _model(problem).mean_equation.ar_order
