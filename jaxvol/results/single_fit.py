"""The result of fitting one series."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from jaxvol.estimators import caveats
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import constraint_values, evaluation
from jaxvol.filter.problem import Problem
from jaxvol.filter.process import simulated_variance
from jaxvol.filter.standardization import fault_in_distribution
from jaxvol.models.base import Model, SampleStatistics
from jaxvol.models.distributions import Empirical
from jaxvol.models.variance import MANY_ZEROS, VarianceModel
from jaxvol.results import fit_records
from jaxvol.results.estimates import LikelihoodResults
from jaxvol.results.filtered import Filtered
from jaxvol.results.report import Report, figure
from jaxvol.results.unconditional import UnconditionalMoments
from jaxvol.runtime.devices import precision
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.programs import call, to_device, to_numpy
from jaxvol.solver.status import Status

if TYPE_CHECKING:
    Floats = pd.Series[float]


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
        free = ~self._state.estimator.fixed
        with precision():
            equalities = [equality for _, equality in self._state.problem.constraint_kinds()]
        if not (any(equalities) and free.any()):
            return int(free.sum())
        theta = self._state.theta
        with precision():
            normals = constraint_values.constraints_at(self._state.problem, theta)[1]
        normals = (normals * np.where(theta == 0, 1, theta))[equalities][:, free]
        normals /= np.maximum(np.abs(normals).max(axis=1, keepdims=True), 1e-300)
        return int(free.sum() - np.linalg.matrix_rank(normals))

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance of the estimates, with the active constraints held as they are."""
        return pd.DataFrame(
            self._state.covariances[0], self.params.index, self.params.index, copy=True
        )

    @property
    def std_err(self) -> "Floats":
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

    @cached_property
    def persistence(self) -> float:
        """The share of a shock to the variance equation that is left one period later.

        It is NaN if it rests on an unidentified parameter, as are the figures that follow from it.
        """
        return math.nan if self._has_arbitrary_decay else self._persistence

    @cached_property
    def _persistence(self) -> float:
        value = float(self._at_estimates(evaluation.persistence, self._state.model))
        # The solver stops a rounding error short of a limit that binds.
        rounded = round(value, 12)
        return rounded if rounded and abs(value - rounded) < 1e-14 else value

    @property
    def half_life(self) -> float:
        """The periods in which ``persistence`` halves a shock; infinite from 1 upwards."""
        if abs(self.persistence) >= 1:
            return math.inf
        return math.log(0.5) / math.log(abs(self.persistence)) if self.persistence else 0.0

    @cached_property
    def unconditional_variance(self) -> float:
        """The long-run variance of the shocks, with any regressors at their sample means.

        It is infinite where none exists. Where no formula gives it, as in APARCH with a delta
        other than 2, it is the mean of a seeded simulation, or NaN in continuous time.
        """
        if self._has_arbitrary_level:
            return math.nan
        exact = self._exact_variance
        if exact is not None:
            return exact
        if self._state.model.uses_dt:
            return math.nan
        means = {name: float(x) for name, x in self._sample_summary.regressor_means.items()}
        problem = replace(self._state.problem, model=self._fitted_law)
        return simulated_variance(problem, self._state.theta, means)

    def unconditional_moments(
        self, *, orders: Any = (2, 4), lags: int = 25
    ) -> UnconditionalMoments:
        """``jaxvol.unconditional_moments`` at the estimates, with regressors at their means.

        After a method that assumes no density, z has the law of the standardised residuals, here
        and in ``unconditional_variance``.
        """
        params, means = (
            dict(zip(self._state.problem.names, self.params, strict=True)),
            self._sample_summary.regressor_means,
        )
        return UnconditionalMoments(self._fitted_law, params, means, orders, lags)

    @cached_property
    def lyapunov_exponent(self) -> float:
        """E ln(αz² + β), or its like: negative if the process is strictly stationary.

        It is NaN for a model that has no formula for it, such as one with several lags.
        """
        if self._has_arbitrary_decay:
            return math.nan
        arguments = self._state.problem, self._state.solution.params
        return float(call(evaluation.lyapunov_exponents, *arguments, static=1)[0])

    def summary(self) -> Report:
        """The estimates and their standard errors, with anything that qualifies them."""
        facts = [
            *self._facts(),
            ("Persistence", figure(self.persistence)),
            ("Half-life", figure(self.half_life)),
        ]
        if self._exact_variance is not None and not self._has_arbitrary_level:
            facts.append(("Long-run variance", figure(self._exact_variance)))
        if self._state.estimator.has_log_statistics:
            facts.append(("E ln z²", f"{figure(self.elnz2)} ± {figure(self.elnz2_std_err)}"))
            facts.append(("Zeros", f"{self.num_zeros:,}"))
        return Report(self._title, facts, self._table(), self._notes())

    def _notes(self) -> list[str]:
        notes = [self._state.estimator.note()]
        names, fixed = self.params.index, self._state.estimator.fixed
        if self._state.solution.status[0] != Status.CONVERGED:
            notes.append(f"Status: {self.status}.")
        if not self.converged:
            notes.append("These are not maximum-likelihood estimates. Do not rely on the table.")
        if self._state.solution.status[0] == Status.AT_KINK and self.covariance != "opg":
            notes.append(
                "A residual is zero at the maximum, where the Hessian can misstate the errors of "
                'the mean. Compare them with covariance="opg".'
            )
        if self.persistence >= 1 and not math.isnan(exponent := self.lyapunov_exponent):
            notes.append(
                f"The process is {'still' if exponent < 0 else 'not'} strictly stationary: its "
                f"Lyapunov exponent is {figure(exponent)}."
            )
        if later := len(self._state.seen.positions(0)) - len(self._state.batch.panel.positions(0)):
            notes.append(f"The filter has since gone on through {later:,} more observations.")
        if fixed.any():
            notes.append(f"Fixed: {', '.join(names[fixed])}.")
        if active := self.active_constraints:
            notes.append(
                f"Active constraints: {'; '.join(active)}. The standard errors take these as "
                "known, so a parameter on a bound has none. At a binding inequality the estimates "
                "are not normal, and the usual tests and intervals do not hold."
            )
        if self._state.unidentified[0].any():
            resting = self._state.estimator.confounded(self._state.unidentified[0])
            also = f" The estimate of {', '.join(resting)} and the persistence rest on it."
            notes.append(
                f"Unidentified: {', '.join(names[self._state.unidentified[0]])}. With no effect "
                "of the shocks, the data show no volatility clustering from which to estimate it."
                + also
                * bool(resting)
            )
        elif self._has_arbitrary_decay:
            notes.append(
                "The shocks have no effect on the variance, so the parameters of its decay are "
                "unidentified. Do not rely on them, on the intercept, or on their errors."
            )
        if not self._has_arbitrary_decay:
            notes += caveats.of_fit(self._state, all_of_them=True)
        notes += filter(
            None, [*self._state.model.caveats, fault_in_distribution(self._state.model)]
        )
        if self.covariance != "hessian" and (lone := self._state.batch.panel.one_day_regressors()):
            notes.append(
                f"{', '.join(lone)} rests on one observation, so the scores cannot give its "
                'standard error. Use covariance="hessian".'
            )
        if not fixed.all() and self.params.notna().all() and self.std_err.isna().all():
            notes.append("No standard errors: the likelihood is flat or not concave here.")
        if (zeros := float(self._sample_summary.zeros)) >= MANY_ZEROS:
            notes.append(f"{zeros:.0%} of the observations are exactly zero.")
        return notes

    @cached_property
    def _has_arbitrary_decay(self) -> bool:
        return caveats.has_arbitrary_decay(self._state)

    @property
    def _has_arbitrary_level(self) -> bool:
        """Whether, besides, the variance is still far from its limit in much of the sample."""
        return self._has_arbitrary_decay and min(abs(self._persistence), 1) ** self.nobs > 1e-3

    @property
    def _fixed(self) -> list[str]:
        return list(self.params.index[self._state.estimator.fixed])

    @property
    def _binding_inequalities(self) -> list[str]:
        return self._state.binding_inequalities

    @property
    def _degrees_of_freedom(self) -> Any:
        return self._state.estimator.degrees_of_freedom(self.nobs)

    @cached_property
    def _sample_summary(self) -> SampleStatistics:
        problem, series = self._state.problem.likelihood, self._state.batch.first_series()
        found: SampleStatistics = call(evaluation.summary, problem, series, static=1)
        return found

    @cached_property
    def _exact_variance(self) -> float | None:
        if self._persistence >= 1:
            return math.inf
        means = self._sample_summary.regressor_means
        variance = self._at_estimates(evaluation.long_run_variance, self._fitted_law, means)
        return None if variance is None or np.isnan(variance) else float(variance)

    @cached_property
    def _fitted_law(self) -> Model:
        """The model with the error law that goes with the estimates.

        A log model's long-run level moves with E ln z², so normal errors would misstate it.
        """
        if self._state.estimator.rests_on_distribution or not isinstance(
            self._state.model, VarianceModel
        ):
            return self._state.model
        z = self._state.standardized_residuals()
        return replace(self._state.model, dist=Empirical(z[z != 0]))

    def _at_estimates(self, formula: Callable[..., Any], model: Model, *more: Any) -> Any:
        """One of the model's formulas, compiled whole unless it needs the numbers themselves."""
        problem, theta = Problem(model, self._state.problem.regressors), self._state.theta
        if model is self._state.model:
            with suppress(jax.errors.JAXTypeError):
                return call(formula, problem, theta, *more, static=1)
        with precision(), np.errstate(all="ignore"):
            # JAX would compile each operation alone, but a user's formula may expect its arrays.
            theta = theta if is_built_in(model) else to_device(theta)
            return to_numpy(formula(problem, theta, *more))

    def _record(self) -> dict[str, Any]:
        state = self._state
        updated = (
            fit_records.panel_record(state.seen) if state.seen is not state.batch.panel else None
        )
        return fit_records.state_record(state) | {
            "param_cov": state.covariances[0],
            "updated": updated,
        }

    @classmethod
    def _restore(cls, record: dict[str, Any], model: Any) -> Self:
        state = fit_records.restore_state(record, model, record["param_cov"][None])
        if record["updated"]:
            state = state.extended(fit_records.restore_panel(record["updated"]))
        return cls(state)


def state_of(fit: Fit) -> FittedState:
    """Return what lies behind a fit, for the functions that take one, such as ``bootstrap``."""
    return fit._state


@lru_cache(maxsize=256)
def _index(names: tuple[str, ...]) -> "pd.Index[str]":
    """Making an index of text takes longer than a pass over the data."""
    return pd.Index(names)
