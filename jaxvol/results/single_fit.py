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

from jaxvol.estimators import caveats, clustering
from jaxvol.estimators.batch import Batch, Outcome
from jaxvol.filter import constraint_values, evaluation, forecast_paths
from jaxvol.filter.problem import Problem
from jaxvol.filter.process import simulated_variance
from jaxvol.filter.standardization import fault_in_distribution
from jaxvol.models.base import Model, SampleStatistics
from jaxvol.models.distributions import Empirical
from jaxvol.models.log.log_model import LogModel
from jaxvol.models.variance import MANY_ZEROS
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

    def __init__(self, batch: Batch, outcome: Outcome, covariance: Any = None) -> None:
        self._batch, self._outcome, self._seen = batch, outcome, batch.panel
        self._known_covariance = covariance
        self.model: Model = batch.estimation.given_model
        self._model = batch.problem.model
        self.params = pd.Series(
            outcome.params[0].copy(),
            _index(batch.problem.names).copy(deep=True),
            name="params",
            copy=False,
        )
        self.loglikelihood = float(outcome.loglik[0])
        self.converged = bool(outcome.converged[0])
        self.status = outcome.messages()[0]
        self.optimality = float(outcome.optimality[0])
        self.iterations = int(outcome.iterations[0])
        self.nobs = int(outcome.nobs[0])
        self.method = batch.problem.method
        self.covariance = batch.estimation.covariance

    @cached_property
    def num_params(self) -> int:
        """The number of parameters, less those fixed and the equalities among the rest."""
        free = ~self._batch.estimation.fixed
        equalities = [equality for _, equality in self._constraint_kinds]
        if not (any(equalities) and free.any()):
            return int(free.sum())
        theta = self._outcome.params[0]
        with precision():
            normals = constraint_values.constraints_at(self._batch.problem, theta)[1]
        normals = (normals * np.where(theta == 0, 1, theta))[equalities][:, free]
        normals /= np.maximum(np.abs(normals).max(axis=1, keepdims=True), 1e-300)
        return int(free.sum() - np.linalg.matrix_rank(normals))

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance of the estimates, with the active constraints held as they are."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    @property
    def std_err(self) -> "Floats":
        """Standard errors; NaN for a parameter that is fixed, on a bound or unidentified."""
        return self._by_parameter(np.sqrt(np.diag(self._covariance)), "std_err")

    @property
    def elnz2(self) -> float:
        """A log model's estimate of E ln z², which is −1.27 for normal errors."""
        return float(self._log_statistics[0])

    @property
    def elnz2_std_err(self) -> float:
        """Its standard error, the root of var(z² − ln z²) / n."""
        return float(self._log_statistics[1])

    @property
    def num_zeros(self) -> int:
        """How many of a log model's residuals are zero, and so have no logarithm."""
        return int(self._log_statistics[2])

    @property
    def active_constraints(self) -> list[str]:
        """The bounds and constraints that hold with equality, apart from fixed parameters."""
        settings, outcome, active = self._batch.estimation.settings, self._outcome, []
        for i in np.flatnonzero((outcome.bounds[0] != 0) & ~self._batch.estimation.fixed).tolist():
            sign, ends = (
                (">=", settings.lower) if outcome.bounds[0, i] < 0 else ("<=", settings.upper)
            )
            # The bound of ``Status.RESTRICTED`` is not among the user's settings.
            end = 0.0 if outcome.params[0, i] == 0 else ends[i]
            active.append(f"{self.params.index[i]} {sign} {end:g}")
        kinds = zip(self._constraint_kinds, outcome.binding[0], strict=True)
        return active + [label for (label, _), binds in kinds if binds]

    @cached_property
    def persistence(self) -> float:
        """The share of a shock to the variance equation that is left one period later.

        It is NaN if it rests on an unidentified parameter, as are the figures that follow from it.
        """
        return math.nan if self._has_arbitrary_decay else self._persistence

    @cached_property
    def _persistence(self) -> float:
        value = float(self._at_estimates(evaluation.persistence, self._model))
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
        if self._model.uses_dt:
            return math.nan
        means = {name: float(x) for name, x in self._sample_summary.regressor_means.items()}
        problem = replace(self._batch.problem, model=self._fitted_law)
        return simulated_variance(problem, self._outcome.params[0], means)

    def unconditional_moments(
        self, *, orders: Any = (2, 4), lags: int = 25
    ) -> UnconditionalMoments:
        """``jaxvol.unconditional_moments`` at the estimates, with regressors at their means.

        After a method that assumes no density, z has the law of the standardised residuals, here
        and in ``unconditional_variance``.
        """
        params, means = (
            dict(zip(self._batch.problem.names, self.params, strict=True)),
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
        arguments = self._batch.problem, self._outcome.params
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
        if isinstance(self._model, LogModel):
            facts.append(("E ln z²", f"{figure(self.elnz2)} ± {figure(self.elnz2_std_err)}"))
            facts.append(("Zeros", f"{self.num_zeros:,}"))
        return Report(self._title, facts, self._table(), self._notes())

    def _notes(self) -> list[str]:
        notes = [self._batch.estimation.estimator.note(self.method, self.covariance)]
        names, fixed = self.params.index, self._batch.estimation.fixed
        if self._outcome.status[0] != Status.CONVERGED:
            notes.append(f"Status: {self.status}.")
        if not self.converged:
            notes.append("These are not maximum-likelihood estimates. Do not rely on the table.")
        if self._outcome.status[0] == Status.AT_KINK and self.covariance != "opg":
            notes.append(
                "A residual is zero at the maximum, where the Hessian can misstate the errors of "
                'the mean. Compare them with covariance="opg".'
            )
        if self.persistence >= 1 and not math.isnan(exponent := self.lyapunov_exponent):
            notes.append(
                f"The process is {'still' if exponent < 0 else 'not'} strictly stationary: its "
                f"Lyapunov exponent is {figure(exponent)}."
            )
        if later := len(self._seen.positions(0)) - len(self._batch.panel.positions(0)):
            notes.append(f"The filter has since gone on through {later:,} more observations.")
        if fixed.any():
            notes.append(f"Fixed: {', '.join(names[fixed])}.")
        if active := self.active_constraints:
            notes.append(
                f"Active constraints: {'; '.join(active)}. The standard errors take these as "
                "known, so a parameter on a bound has none. At a binding inequality the estimates "
                "are not normal, and the usual tests and intervals do not hold."
            )
        if self._unidentified.any():
            resting = self._batch.estimation.confounded(self._unidentified)
            also = f" The estimate of {', '.join(resting)} and the persistence rest on it."
            notes.append(
                f"Unidentified: {', '.join(names[self._unidentified])}. With no effect of the "
                "shocks, the data show no volatility clustering from which to estimate it."
                + also
                * bool(resting)
            )
        elif self._has_arbitrary_decay:
            notes.append(
                "The shocks have no effect on the variance, so the parameters of its decay are "
                "unidentified. Do not rely on them, on the intercept, or on their errors."
            )
        if not self._has_arbitrary_decay:
            notes += caveats.of_fit(self._batch, self._outcome, all_of_them=True)
        notes += filter(None, [*self._model.caveats, fault_in_distribution(self._model)])
        if self.covariance != "hessian" and (lone := self._batch.panel.one_day_regressors()):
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
    def _unidentified(self) -> Any:
        return self._batch.estimation.unidentified(self._outcome.params)[0]

    @cached_property
    def _has_arbitrary_decay(self) -> bool:
        """Whether the shocks have no effect, so that any persistence would fit as well."""
        if self._unidentified.any():
            return bool(self._batch.estimation.confounded(self._unidentified))
        if not self._binding_inequalities or self._batch.panel.variance_x:
            return False
        if is_built_in(self._model) or not clustering.at_stake(self._batch):
            return False
        # A user's model does not say when that is, so its filter is given other shocks.
        sample = self._batch.only_series()
        other = sample._replace(rows=sample.rows._replace(y=-2 * sample.rows.y))
        problem, count = self._batch.problem.likelihood, sample.length - self._model.skip
        own, moved = (
            call(forecast_paths.filter_series, problem, sample, x, self._theta, static=1)[
                1
            ].variance[:count]
            for x in (sample, other)
        )
        return bool(np.allclose(own, moved, rtol=1e-9, atol=0))

    @property
    def _has_arbitrary_level(self) -> bool:
        """Whether, besides, the variance is still far from its limit in much of the sample."""
        return self._has_arbitrary_decay and min(abs(self._persistence), 1) ** self.nobs > 1e-3

    @cached_property
    def _covariance(self) -> Any:
        if self._known_covariance is not None:
            return self._known_covariance
        if self._batch.estimation.fixed.all():
            return np.full((len(self.params),) * 2, np.nan)
        return self._batch.covariance_of_only(self._outcome)

    @property
    def _fixed(self) -> list[str]:
        return list(self.params.index[self._batch.estimation.fixed])

    @property
    def _binding_inequalities(self) -> list[str]:
        equalities = {label for label, equality in self._constraint_kinds if equality}
        return [label for label in self.active_constraints if label not in equalities]

    @cached_property
    def _constraint_kinds(self) -> list[tuple[str, bool]]:
        with precision():
            return self._batch.problem.constraint_kinds()

    @property
    def _degrees_of_freedom(self) -> Any:
        estimation = self._batch.estimation
        return estimation.estimator.degrees_of_freedom(estimation, self.nobs)

    @cached_property
    def _sample_summary(self) -> SampleStatistics:
        problem, series = self._batch.problem.likelihood, self._batch.only_series()
        found: SampleStatistics = call(evaluation.summary, problem, series, static=1)
        return found

    @cached_property
    def _log_statistics(self) -> Any:
        return self._batch.log_statistics(self._outcome)[0]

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
        if self._batch.estimation.assumes_distribution or not isinstance(self._model, LogModel):
            return self._model
        z = self._standardized()
        return replace(self._model, dist=Empirical(z[z != 0]))

    def _at_estimates(self, formula: Callable[..., Any], model: Model, *more: Any) -> Any:
        """One of the model's formulas, compiled whole unless it needs the numbers themselves."""
        problem, theta = Problem(model, self._batch.problem.regressors), self._theta
        if model is self._model:
            with suppress(jax.errors.JAXTypeError):
                return call(formula, problem, theta, *more, static=1)
        with precision(), np.errstate(all="ignore"):
            # JAX would compile each operation alone, but a user's formula may expect its arrays.
            theta = theta if is_built_in(model) else to_device(theta)
            return to_numpy(formula(problem, theta, *more))

    def _record(self) -> dict[str, Any]:
        updated = self._seen is not self._batch.panel
        return {
            "batch": fit_records.batch_record(self._batch, self._outcome.params),
            "outcome": fit_records.outcome_record(self._outcome),
            "param_cov": self.param_cov.to_numpy(),
            "updated": fit_records.panel_record(self._seen) if updated else None,
        }

    @classmethod
    def _restore(cls, record: dict[str, Any], model: Any) -> Self:
        batch = fit_records.restore_batch(record["batch"], model)
        fit = cls(batch, fit_records.restore_outcome(record["outcome"]), record["param_cov"])
        if record["updated"]:
            fit._seen = fit_records.restore_panel(record["updated"])
        return fit


@lru_cache(maxsize=256)
def _index(names: tuple[str, ...]) -> "pd.Index[str]":
    """Making an index of text takes longer than a pass over the data."""
    return pd.Index(names)
