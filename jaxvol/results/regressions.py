"""The regressions behind a log model's fit, as plain arrays for searches and restrictions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Series
from jaxvol.errors import InputError
from jaxvol.estimators.log import log_regression, mean_step
from jaxvol.estimators.log.regression import Regression
from jaxvol.filter.problem import Problem
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.log.logarch import LogARCH
from jaxvol.results.single_fit import Fit, state_of


class Equation(NamedTuple):
    """One regression over its own sample. Fixed parameters keep their columns.

    Attributes:
        names: The parameter of each column. The coefficient of omega's is omega + E ln z².
        target: The regressand.
        design: One row an observation.
        weight: The fit's weights, or ones.
        resid: The residuals e of the mean equation on these rows.
        labels: The rows' labels in the input's index.
    """

    names: tuple[str, ...]
    target: Floats
    design: Floats
    weight: Floats
    resid: Floats
    labels: pd.Index


def mean_equation(fit: Fit) -> Equation:
    """The regression of y on the constant, its own lags and ``mean_x``."""
    problem, model = state_of(fit).problem, state_of(fit).model
    if not isinstance(model, LogModel) or not (size := mean_step.mean_size(problem)):
        raise InputError(f"{model!r} has no least-squares mean equation.")
    found, order = state_of(fit).inspect(_mean), model.mean_equation.ar_order
    return _cut(fit, problem.names[:size], found, order, order)


def variance_equation(fit: Fit) -> Equation:
    """The regression of ln e² on the terms of a ``LogARCH`` and ``variance_x``."""
    if not isinstance(model := state_of(fit).model, LogARCH):
        raise InputError(f"{model!r} has no least-squares variance equation. Use LogARCH.")
    names = mean_step.second_problem(state_of(fit).problem).names
    return _cut(
        fit,
        names,
        state_of(fit).inspect(_variance),
        model.reach,
        model.skip,
    )


def _mean(problem: Problem, series: Series, theta: Array) -> tuple[Regression, Array]:
    found = mean_step.equation(problem, series)
    return found, found.target - found.design @ theta[: found.design.shape[1]]


def _variance(problem: Problem, series: Series, theta: Array) -> tuple[Regression, Array]:
    residuals = mean_step.residuals(problem, series, theta)
    return log_regression.equation(mean_step.second_problem(problem), residuals), residuals.rows.y


def _cut(
    fit: Fit, names: tuple[str, ...], found: tuple[Regression, Array], first: int, lost: int
) -> Equation:
    """The arrays from row ``first`` on, which is row ``lost`` of the series."""
    panel = state_of(fit).batch.panel
    index = panel.y.index[panel.positions(0)[lost:]]
    arrays = (np.array(x[first : first + len(index)]) for x in (*found[0], found[1]))
    return Equation._make([names, *arrays, index])
