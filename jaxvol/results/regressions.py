"""The regressions behind a log model's fit, as plain arrays.

``gets`` searches over their columns, and the multivariate log models use them too.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Series
from jaxvol.errors import InputError
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.log import log_regression, mean_step
from jaxvol.estimators.log.regression import Regression
from jaxvol.filter.problem import Problem
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.log.logarch import LogARCH
from jaxvol.results.single_fit import Fit, state_of


class Equation(NamedTuple):
    """One regression over its own sample of n rows. Fixed parameters keep their columns.

    Attributes
    ----------
    names
        The parameter of each of the k columns. The coefficient of omega's is omega + E ln z².
    target
        The regressand, of shape (n,).
    design
        The regressors, of shape (n, k).
    weight
        The fit's weights, or ones, of shape (n,).
    resid
        The residuals e of the mean equation on these rows, of shape (n,).
    labels
        The rows' labels in the input's index.
    """

    names: tuple[str, ...]
    target: Floats
    design: Floats
    weight: Floats
    resid: Floats
    labels: pd.Index


def mean_equation(fit: Fit) -> Equation:
    """Return the regression of y on the constant, its own lags and ``mean_x``."""
    state = state_of(fit)
    problem, model = state.problem, state.model
    if not isinstance(model, LogModel) or not (size := mean_step.mean_size(problem)):
        raise InputError(f"{model!r} has no least-squares mean equation.")
    regression, resid = state.inspect(_mean_regression)
    order = model.mean_equation.ar_order
    return _cut_to_sample(state, problem.names[:size], regression, resid, first=order, skip=order)


def variance_equation(fit: Fit) -> Equation:
    """Return the regression of ln e² on the terms of a ``LogARCH`` and ``variance_x``."""
    state = state_of(fit)
    if not isinstance(model := state.model, LogARCH):
        raise InputError(f"{model!r} has no least-squares variance equation. Use LogARCH.")
    names = mean_step.second_problem(state.problem).names
    regression, resid = state.inspect(_variance_regression)
    return _cut_to_sample(state, names, regression, resid, first=model.reach, skip=model.skip)


def _mean_regression(problem: Problem, series: Series, theta: Array) -> tuple[Regression, Array]:
    """Return the mean's regression and its residuals at ``theta``, on the padded rows."""
    regression = mean_step.equation(problem, series)
    design = regression.design
    return regression, regression.target - design @ theta[: design.shape[1]]


def _variance_regression(
    problem: Problem, series: Series, theta: Array
) -> tuple[Regression, Array]:
    """Return the variance's regression and the mean's residuals at ``theta``, on padded rows."""
    residuals = mean_step.residuals(problem, series, theta)
    return log_regression.equation(mean_step.second_problem(problem), residuals), residuals.rows.y


def _cut_to_sample(
    state: FittedState,
    names: tuple[str, ...],
    regression: Regression,
    resid: Array,
    *,
    first: int,
    skip: int,
) -> Equation:
    """Cut padded arrays down to the rows of a regression's sample.

    The sample starts at row ``first`` of the arrays, which is observation ``skip`` of the series.
    """
    panel = state.batch.panel
    labels = panel.y.index[panel.positions(0)[skip:]]
    rows = slice(first, first + len(labels))
    return Equation(
        names=names,
        target=np.array(regression.target[rows]),
        design=np.array(regression.design[rows]),
        weight=np.array(regression.weight[rows]),
        resid=np.array(resid[rows]),
        labels=labels,
    )
