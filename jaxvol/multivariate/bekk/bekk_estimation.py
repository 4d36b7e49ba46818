"""Fit a BEKK to one table or to many, by the estimator of one series."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data.data_warnings import looks_like_prices, warn_of_prices
from jaxvol.data.panel import Panel, Requirements
from jaxvol.data.series import Regressors
from jaxvol.errors import InputError
from jaxvol.estimators import failures
from jaxvol.estimators.batch import read_batch
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.methods import read_estimator
from jaxvol.estimators.options import FitOptions
from jaxvol.multivariate.batched import margin_fits
from jaxvol.multivariate.batched.margin_fits import FittedGroup, MarginEstimator, MarginGroup
from jaxvol.multivariate.batched.stacked_tables import (
    FirstSteps,
    Outcomes,
    Sensitivities,
    StackedTables,
)
from jaxvol.multivariate.bekk.covariances import Covariances
from jaxvol.multivariate.first_step import ConvergenceReport, FirstStep, ParameterGroup, Sensitivity
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results.single_fit import Fit

_SUBJECT = "the covariances"


def fit_bekk(layout: Layout, panel: Panel, options: JointOptions) -> TwoStepState:
    """Maximise the joint likelihood on the rows that all series have."""
    y, count = panel.y, len(layout.labels)
    each = panel.pad(range(count), count, len(y.index), Requirements(0, 0, {}))
    if each.faults:
        raise InputError(next(iter(each.faults.values())))
    warn_of_prices([y.subject(i) for i in looks_like_prices(each)])
    names = pd.Index([name.removeprefix("variance[")[:-1] for name in layout.bekk.other_series])
    others = replace(y, name="variance_x", values=y.values[:, 1:], columns=names)
    first = replace(panel.single(0), variance_x=others)
    batch = read_batch(layout.bekk, first, _own(layout, options))
    state = FittedState(batch, *batch.solve(strict=True))
    state.facts.like_prices[:] = False
    failures.check_batch(state)
    failures.require_estimate(state, "y")
    return state_around(layout, panel, Fit(state), list(options.fixed))


def state_around(layout: Layout, panel: Panel, fit: Fit, fixed: list[str]) -> TwoStepState:
    """Present the fit of a ``BEKKFilter`` as the state of a multivariate fit."""
    second, everyone = Covariances(fit, panel), list(range(len(layout.labels)))
    report = ConvergenceReport._make(getattr(fit, name) for name in ConvergenceReport._fields)
    params = dict(zip(layout.entries, fit.params.tolist(), strict=True))
    sensitivity = partial(_sensitivity, fit, len(panel.y.index))
    group = ParameterGroup(_SUBJECT, params, everyone, fit.num_params, report, sensitivity)
    first = FirstStep([group], second.resid, second.volatility, {})
    return TwoStepState(layout, panel, first, second, fixed, fit.covariance)


def _sensitivity(fit: Fit, rows: int) -> Sensitivity:
    """Return the estimates' covariance. With no later step, nothing reads their influence."""
    size = len(fit.params)
    return Sensitivity(fit.param_cov.to_numpy(), np.zeros((rows, size)), np.zeros((rows, 0, size)))


def _own(layout: Layout, options: JointOptions) -> FitOptions:
    """Return the options of the one estimation, whose parameters have their full names."""
    return options.select({name: name for name in layout.entries})


@dataclass(frozen=True, eq=False)
class BEKKEstimator(MarginEstimator):
    """Fits many tables as one batch. Its one group is the first series, with the others beside."""

    def solve(self, tables: StackedTables, outcomes: Outcomes) -> FirstSteps:
        (group,), layout = self.groups, tables.layout
        every_series = dict.fromkeys(range(len(layout.labels)), ())
        margin_fits.refuse_unusable(replace(group, names=every_series), tables, outcomes)
        columns = np.moveaxis(tables.y[..., 1:], -1, 0)
        others = dict(zip(layout.bekk.other_series, columns, strict=True))
        fitted = FittedGroup(group, tables, outcomes, {0: others})
        outcomes.add(_SUBJECT, fitted.solution, range(len(tables.y)))
        params: dict[str, Floats] = dict(
            zip(group.names[0], fitted.solution.estimates.T, strict=True)
        )

        def sensitivities() -> list[Sensitivities]:
            nothing = np.zeros((*tables.y.shape[:2], len(params)))
            slopes = np.zeros((*tables.y.shape[:2], 0, len(params)))
            covariance = np.full((len(nothing), len(params), len(params)), np.nan)
            if not group.estimator.fixed.all():
                covariance = fitted.revisit(group.estimator.covariances)
            return [Sensitivities(list(params), [], covariance, nothing, slopes)]

        # The constant correlations that a second step finds in y have no names, and are dropped.
        return FirstSteps(params, tables.y, sensitivities)


def estimator_around(layout: Layout, estimator: Estimator) -> BEKKEstimator:
    """Return the estimator of many tables, given that of the ``BEKKFilter``."""
    return BEKKEstimator([MarginGroup(estimator, {0: list(layout.entries)})])


def read_bekk(layout: Layout, has_dt: bool, options: JointOptions) -> BEKKEstimator:
    """Check the options of a fit, and set up the estimator of many tables."""
    regressors = Regressors((), layout.bekk.other_series)
    estimator = read_estimator(layout.bekk, regressors, has_dt, _own(layout, options))
    return estimator_around(layout, estimator)
