"""What the estimates of one series imply for the long run: persistence, variance, stationarity."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from jaxvol.estimators import caveats
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import evaluation
from jaxvol.filter.problem import Problem
from jaxvol.filter.process import simulated_variance
from jaxvol.models.base import Model, Params, SampleStatistics, Scalar
from jaxvol.models.distributions import Empirical
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime.devices import precision
from jaxvol.runtime.keys import is_built_in
from jaxvol.runtime.programs import call, to_device, to_numpy


class LongRun:
    """The long-run figures of one series' fit, each computed when first read and then kept.

    ``Fit`` shows them, and documents their meaning. They depend on the fitted sample alone, so they
    stay valid after ``Fit.update``.
    """

    def __init__(self, state: FittedState) -> None:
        self._state = state

    @cached_property
    def has_arbitrary_decay(self) -> bool:
        """Whether the shocks have no effect on the variance, so that any persistence fits."""
        return caveats.has_arbitrary_decay(self._state)

    @property
    def has_arbitrary_level(self) -> bool:
        """Whether the decay is arbitrary, and so slow that the sample never shows its limit."""
        nobs = int(self._state.facts.nobs[0])
        return self.has_arbitrary_decay and min(abs(self._model_persistence), 1) ** nobs > 1e-3

    @property
    def persistence(self) -> float:
        """The persistence at the estimates, or NaN if it is arbitrary."""
        return math.nan if self.has_arbitrary_decay else self._model_persistence

    @cached_property
    def lyapunov_exponent(self) -> float:
        """The top Lyapunov exponent, or NaN if it is arbitrary or the model has no formula."""
        if self.has_arbitrary_decay:
            return math.nan
        problem, params = self._state.problem, self._state.solution.params
        return float(call(evaluation.lyapunov_exponents, problem, params, static=1)[0])

    @cached_property
    def variance(self) -> float:
        """The unconditional variance, by formula or else by simulation; NaN if it is arbitrary."""
        state = self._state
        if self.has_arbitrary_level:
            return math.nan
        if self.exact_variance is not None:
            return self.exact_variance
        if state.model.uses_dt:
            return math.nan
        means = {name: float(x) for name, x in self.sample_statistics.regressor_means.items()}
        problem = replace(state.problem, model=self.fitted_model)
        return simulated_variance(problem, state.theta, means)

    @cached_property
    def exact_variance(self) -> float | None:
        """The unconditional variance by formula, which may be infinite; None if there is none."""
        if self._model_persistence >= 1:
            return math.inf
        means = self.sample_statistics.regressor_means
        variance = self._at_estimates(evaluation.long_run_variance, self.fitted_model, means)
        return None if variance is None or math.isnan(variance) else variance

    @cached_property
    def fitted_model(self) -> Model:
        """The model, with the error distribution that goes with the estimates.

        After a method that assumes none, that is the distribution of the standardised residuals. A
        log model's long-run level moves with E ln z², so normal errors would misstate it.
        """
        state = self._state
        if state.estimator.rests_on_distribution or not isinstance(state.model, VarianceModel):
            return state.model
        z = state.standardized_residuals()
        return replace(state.model, dist=Empirical(z[z != 0]))

    @cached_property
    def sample_statistics(self) -> SampleStatistics:
        """The model's statistics of the fitted sample, such as the means of the regressors."""
        problem, series = self._state.problem.likelihood, self._state.batch.first_series()
        statistics: SampleStatistics = call(evaluation.sample_statistics, problem, series, static=1)
        return statistics

    @cached_property
    def _model_persistence(self) -> float:
        """The persistence by the model's formula, whether or not the data identify it."""
        value = self._at_estimates(evaluation.persistence, self._state.model)
        assert value is not None
        # The solver stops a rounding error short of a limit that binds.
        rounded = round(value, 12)
        return rounded if rounded and abs(value - rounded) < 1e-14 else value

    def _at_estimates(
        self, formula: Callable[..., Scalar | None], model: Model, *more: Params
    ) -> float | None:
        """Evaluate ``formula(problem, theta, *more)`` for ``model``, at the estimates.

        It is compiled as one program if it can be traced and ``model`` is the fit's own, and is
        otherwise run on the numbers themselves.
        """
        state = self._state
        problem, theta = Problem(model, state.problem.regressors), state.theta
        if model is state.model:
            with suppress(jax.errors.JAXTypeError):
                return _optional_float(call(formula, problem, theta, *more, static=1))
        with precision(), np.errstate(all="ignore"):
            # JAX would compile each operation alone, but a user's formula may expect its arrays.
            theta = theta if is_built_in(model) else to_device(theta)
            return _optional_float(to_numpy(formula(problem, theta, *more)))


def _optional_float(value: Scalar | None) -> float | None:
    return None if value is None else float(value)
