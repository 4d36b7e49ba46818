"""The result of fitting one series."""

import math
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import constraint_values
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Model
from jaxvol.results import fit_records
from jaxvol.results.estimates import LikelihoodResults
from jaxvol.results.filtered import Filtered
from jaxvol.results.long_run import LongRun
from jaxvol.results.report import Report, figure
from jaxvol.results.summary_notes import notes_of_fit
from jaxvol.results.unconditional import UnconditionalMoments
from jaxvol.runtime.devices import precision


class Fit(LikelihoodResults, Filtered):
    """A model fitted to one series, as ``fit`` returns it.

    Standard errors and series are computed when first read.

    Attributes:
        model: The model.
        params: The estimates, in the units of the data.
        loglikelihood: Its value at ``params``, with all constants and any weights.
        converged: Whether the first-order conditions are certified at ``params``.
        status: The same in words, with the reason if they are not.
        optimality: The distance from those conditions, in standard errors.
        iterations: Passes over the data, from all starting points.
        nobs: Observations in the likelihood.
        method: The estimator.
        covariance: The kind of standard errors.
    """

    def __init__(self, state: FittedState) -> None:
        self._state, batch, solution = state, state.batch, state.solution
        self.model: Model = batch.estimator.given_model
        self.params = pd.Series(
            state.theta.copy(),
            _index(batch.problem.names).copy(deep=True),
            name="params",
            copy=False,
        )
        self.loglikelihood = float(solution.loglik[0])
        self.converged = bool(solution.converged[0])
        self.status = state.messages()[0]
        self.optimality = float(solution.optimality[0])
        self.iterations = int(solution.iterations[0])
        self.nobs = int(state.facts.nobs[0])
        self.method = batch.problem.method
        self.covariance = batch.estimator.covariance

    @cached_property
    def num_params(self) -> int:
        """The number of parameters, less those fixed and the equalities among the rest."""
        return _count_free_parameters(self._state)

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance of the estimates, with the active constraints held as they are."""
        return pd.DataFrame(
            self._state.covariances[0], self.params.index, self.params.index, copy=True
        )

    @property
    def std_err(self) -> "pd.Series[float]":
        """Standard errors; NaN for a parameter that is fixed, on a bound or unidentified."""
        return self._by_parameter(np.sqrt(np.diag(self._state.covariances[0])), "std_err")

    @property
    def elnz2(self) -> float:
        """A log model's estimate of E ln z², which is −1.27 for normal errors."""
        return float(self._state.log_statistics[0, 0])

    @property
    def elnz2_std_err(self) -> float:
        """Its standard error, the root of var(z² − ln z²) / n."""
        return float(self._state.log_statistics[0, 1])

    @property
    def num_zeros(self) -> int:
        """How many of a log model's residuals are zero, and so have no logarithm."""
        return int(self._state.log_statistics[0, 2])

    @property
    def active_constraints(self) -> list[str]:
        """The bounds and constraints that hold with equality, apart from fixed parameters."""
        return list(self._state.active_constraints)

    @property
    def persistence(self) -> float:
        """The share of a shock to the variance equation that is left one period later.

        It is NaN if it rests on an unidentified parameter, as are the figures that follow from it.
        """
        return self._long_run.persistence

    @property
    def half_life(self) -> float:
        """The periods in which ``persistence`` halves a shock; infinite from 1 upwards."""
        if abs(self.persistence) >= 1:
            return math.inf
        return math.log(0.5) / math.log(abs(self.persistence)) if self.persistence else 0.0

    @property
    def unconditional_variance(self) -> float:
        """The long-run variance of the shocks, with any regressors at their sample means.

        It is infinite where none exists. Where no formula gives it, as in APARCH with a delta
        other than 2, it is the mean of a seeded simulation, or NaN in continuous time.
        """
        return self._long_run.variance

    def unconditional_moments(
        self, *, orders: float | Iterable[float] = (2, 4), lags: int = 25
    ) -> UnconditionalMoments:
        """``jaxvol.unconditional_moments`` at the estimates, with regressors at their means.

        After a method that assumes no density, z has the law of the standardised residuals, here
        and in ``unconditional_variance``.
        """
        params = dict(zip(self._state.problem.names, self.params, strict=True))
        means = self._long_run.sample_statistics.regressor_means
        return UnconditionalMoments(self._long_run.fitted_model, params, means, orders, lags)

    @property
    def lyapunov_exponent(self) -> float:
        """E ln(αz² + β), or its like: negative if the process is strictly stationary.

        It is NaN for a model that has no formula for it, such as one with several lags.
        """
        return self._long_run.lyapunov_exponent

    def summary(self) -> Report:
        """The estimates and their standard errors, with anything that qualifies them."""
        long_run = self._long_run
        facts = [
            *self._facts(),
            ("Persistence", figure(self.persistence)),
            ("Half-life", figure(self.half_life)),
        ]
        if long_run.exact_variance is not None and not long_run.has_arbitrary_level:
            facts.append(("Long-run variance", figure(long_run.exact_variance)))
        if self._state.estimator.has_log_statistics:
            facts.append(("E ln z²", f"{figure(self.elnz2)} ± {figure(self.elnz2_std_err)}"))
            facts.append(("Zeros", f"{self.num_zeros:,}"))
        return Report(self._title, facts, self._table(), notes_of_fit(self._state, long_run))

    @cached_property
    def _long_run(self) -> LongRun:
        return LongRun(self._state)

    @property
    def _fixed(self) -> list[str]:
        return list(self.params.index[self._state.estimator.fixed])

    @property
    def _binding_inequalities(self) -> list[str]:
        return self._state.binding_inequalities

    @property
    def _degrees_of_freedom(self) -> Floats | None:
        return self._state.estimator.degrees_of_freedom(self.nobs)

    def _record(self) -> Record:
        state, updated = self._state, None
        if state.seen is not state.batch.panel:
            updated = fit_records.panel_record(state.seen)
        covariance = state.covariances[0]
        return fit_records.state_record(state) | {"param_cov": covariance, "updated": updated}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        state = fit_records.restore_state(record, model, record["param_cov"][None])
        if record["updated"]:
            state = state.extended(fit_records.restore_panel(record["updated"]))
        return cls(state)


def state_of(fit: Fit) -> FittedState:
    """Return what lies behind a fit, for the functions that take one, such as ``bootstrap``."""
    return fit._state


def _count_free_parameters(state: FittedState) -> int:
    """Count the parameters that are not fixed, less the independent equalities among them."""
    free, theta = ~state.estimator.fixed, state.theta
    with precision():
        is_equality = [equality for _, equality in state.problem.constraint_kinds()]
    if not (any(is_equality) and free.any()):
        return int(free.sum())
    with precision():
        gradients = constraint_values.constraints_at(state.problem, theta)[1]
    # Rows and columns are scaled so that the rank does not depend on the units.
    gradients = (gradients * np.where(theta == 0, 1, theta))[is_equality][:, free]
    gradients /= np.maximum(np.abs(gradients).max(axis=1, keepdims=True), 1e-300)
    return int(free.sum() - np.linalg.matrix_rank(gradients))


@lru_cache(maxsize=256)
def _index(names: tuple[str, ...]) -> "pd.Index[str]":
    """Making an index of text takes longer than a pass over the data."""
    return pd.Index(names)
