"""The notes under the table of ``Fit.summary``, which say what qualifies the estimates."""

import math
from collections.abc import Iterator
from itertools import compress

import numpy as np

from jaxvol.estimators import caveats
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter.standardization import fault_in_distribution
from jaxvol.models.variance import MANY_ZEROS
from jaxvol.results.long_run import LongRun
from jaxvol.results.report import figure
from jaxvol.solver.status import Status


def notes_of_fit(state: FittedState, long_run: LongRun) -> list[str]:
    """Return the notes for one series' fit, in the order in which they are printed."""
    return [
        state.estimator.note(),
        *_on_convergence(state),
        *_on_stationarity(long_run),
        *_on_later_rows(state),
        *on_constraints(state),
        *_on_identification(state, long_run),
        *_on_model(state),
        *_on_standard_errors(state),
        *_on_zeros(long_run),
    ]


def _on_convergence(state: FittedState) -> Iterator[str]:
    """Say how the estimation ended, unless it was at an ordinary maximum."""
    status = state.solution.status[0]
    if status != Status.CONVERGED:
        yield f"Status: {state.messages()[0]}."
    if not state.solution.converged[0]:
        kind = "indirect" if state.problem.method == "indirect" else "maximum-likelihood"
        yield f"These are not {kind} estimates. Do not rely on the table."
    if status == Status.AT_KINK and state.estimator.covariance != "opg":
        yield (
            "A residual is zero at the maximum, where the Hessian can misstate the errors of "
            'the mean. Compare them with covariance="opg".'
        )


def _on_stationarity(long_run: LongRun) -> Iterator[str]:
    """Say whether a process with a persistence of 1 or more is strictly stationary."""
    if long_run.persistence >= 1 and not math.isnan(exponent := long_run.lyapunov_exponent):
        yield (
            f"The process is {'still' if exponent < 0 else 'not'} strictly stationary: its "
            f"Lyapunov exponent is {figure(exponent)}."
        )


def _on_later_rows(state: FittedState) -> Iterator[str]:
    """Count the observations that ``Fit.update`` has added."""
    if later := len(state.seen.positions(0)) - len(state.batch.panel.positions(0)):
        yield f"The filter has since gone on through {later:,} more observations."


def on_constraints(state: FittedState) -> Iterator[str]:
    """List the fixed parameters and the active constraints."""
    if fixed := list(compress(state.problem.names, state.estimator.fixed)):
        yield f"Fixed: {', '.join(fixed)}."
    if active := state.active_constraints:
        yield (
            f"Active constraints: {'; '.join(active)}. The standard errors take these as "
            "known, so a parameter on a bound has none. At a binding inequality the estimates "
            "are not normal, and the usual tests and intervals do not hold."
        )


def _on_identification(state: FittedState, long_run: LongRun) -> Iterator[str]:
    """Name the parameters of which the data say nothing, or else give the fit's caveats."""
    unidentified = state.unidentified[0]
    if unidentified.any():
        note = (
            f"Unidentified: {', '.join(compress(state.problem.names, unidentified))}. With no "
            "effect of the shocks, the data show no volatility clustering from which to estimate "
            "it."
        )
        if confounded := state.estimator.confounded(unidentified):
            note += f" The estimate of {', '.join(confounded)} and the persistence rest on it."
        yield note
    elif long_run.has_arbitrary_decay:
        yield (
            "The shocks have no effect on the variance, so the parameters of its decay are "
            "unidentified. Do not rely on them, on the intercept, or on their errors."
        )
    if not long_run.has_arbitrary_decay:
        yield from caveats.of_fit(state, all_of_them=True)


def _on_model(state: FittedState) -> Iterator[str]:
    """Give the model's own caveats, and any fault in a user's error distribution."""
    for note in [*state.estimator.model_caveats, fault_in_distribution(state.model)]:
        if note:
            yield note


def _on_standard_errors(state: FittedState) -> Iterator[str]:
    """Explain standard errors that are invalid for a one-day dummy, or missing altogether."""
    estimator = state.estimator
    if estimator.covariance != "hessian" and (lone := state.batch.panel.one_day_regressors()):
        yield (
            f"{', '.join(lone)} rests on one observation, so the scores cannot give its "
            'standard error. Use covariance="hessian".'
        )
    has_estimates = not estimator.fixed.all() and not np.isnan(state.theta).any()
    if state.solution.status[0] in (Status.NO_CERTIFICATE, Status.NOT_IDENTIFIED):
        yield "No standard errors: they need a certified estimate."
    elif has_estimates and not (np.diag(state.covariances[0]) >= 0).any():
        yield "No standard errors: the likelihood is flat or not concave here."


def _on_zeros(long_run: LongRun) -> Iterator[str]:
    """Give the share of exact zeros in the data, if it is large."""
    if (zeros := float(long_run.sample_statistics.zeros)) >= MANY_ZEROS:
        yield f"{zeros:.0%} of the observations are exactly zero."
