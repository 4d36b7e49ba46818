"""``Fit``, the result of fitting one series.

This file has the estimates and the summary. The members that run the filter, such as ``forecast``,
are in ``filtered``, its tests and figures in ``diagnosed``, and the t-ratios, intervals and
information criteria in ``estimates``.
"""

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
from jaxvol.results.asymptotic import AsymptoticDistribution, of_linear_estimator
from jaxvol.results.diagnosed import Diagnosed
from jaxvol.results.estimates import LikelihoodResults
from jaxvol.results.long_run import LongRun
from jaxvol.results.profile import profile_ends
from jaxvol.results.report import Report, figure
from jaxvol.results.summary_notes import notes_of_fit
from jaxvol.results.unconditional import UnconditionalMoments
from jaxvol.runtime.devices import precision


class Fit(LikelihoodResults, Diagnosed):
    """A model fitted to one series, as ``fit`` returns it.

    Printing it shows its ``summary``. Check it with ``diagnostics`` and ``plot``, look ahead with
    ``forecast``, add later observations with ``update``, and keep it with ``save``. Standard errors
    and series are computed when first read.

    Attributes
    ----------
    model : Model
        The model.
    params : Series
        The estimates by name, in the units of the data.
    std_err, tvalues, pvalues : Series
        Their standard errors, t-ratios and two-sided p-values.
    param_cov : DataFrame
        Their covariance matrix.
    loglikelihood : float
        The log-likelihood at ``params``, with all constants and any weights.
    aic, bic : float
        The information criteria of Akaike and of Schwarz.
    nobs, num_params : int
        The numbers of observations in the likelihood, and of free parameters.
    resid, std_resid, conditional_volatility : Series
        The residuals, the standardised residuals and σ, on the input's index.
    filtered_volatility, smoothed_volatility : Series
        The estimates of σ in a model whose variance is a hidden state.
    persistence, half_life, unconditional_variance, lyapunov_exponent : float
        What the estimates imply for the long run.
    elnz2, elnz2_std_err, num_zeros
        For a log model only: E ln z², its standard error, and the number of zero residuals.
    converged : bool
        Whether the first-order conditions are certified at ``params``.
    status : str
        How the estimation ended, with the reason if it did not converge.
    optimality : float
        The distance from the first-order conditions, in standard errors.
    active_constraints : list of str
        The bounds and constraints that hold with equality.
    iterations : int
        The number of passes over the data, from all starting points.
    method, covariance : str
        The estimator, and the kind of standard errors.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fit = jv.fit(jv.GARCH(), returns)
    >>> fit.converged, fit.nobs, round(fit.loglikelihood, 2)
    (True, 1197, -2286.92)
    >>> fit.std_err.round(3).to_dict()
    {'mu': 0.04, 'omega': 0.014, 'alpha[1]': 0.016, 'beta[1]': 0.016}
    >>> round(fit.persistence, 3), round(fit.half_life)
    (0.991, 73)
    >>> fit.conditional_volatility.tail(3).round(3).tolist()
    [1.017, 0.981, 0.961]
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
        return count_free_parameters(self._state)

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
    def returns_loglikelihood(self) -> float:
        """The part of ``loglikelihood`` that is due to the returns.

        It is the whole, except in ``RealizedGARCH``, where only this part can be set against the
        likelihood of a model of the returns alone.
        """
        state = self._state
        if not state.model.uses_realized:
            return self.loglikelihood
        rows, skip = state.batch.first_rows(), state.model.skip
        terms = self._components["returns_loglik"][: len(rows.y) - skip]
        return float(terms.sum() if rows.weight is None else terms @ rows.weight[skip:])

    @property
    def elnz2(self) -> float:
        """A log model's estimate of E ln z², which is −1.27 for normal errors."""
        return float(self._state.log_statistics[0, 0])

    @property
    def elnz2_std_err(self) -> float:
        """The standard error of ``elnz2``, which is the root of var(z² − ln z²) / n."""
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
        """Compute the moments of the shocks that the estimates imply.

        This is ``jaxvol.unconditional_moments`` at the estimates, with any regressors at their
        sample means. After a method that assumes no density, z has the distribution of the
        standardised residuals, here and in ``unconditional_variance``.

        Parameters
        ----------
        orders : float or sequence of float, default (2, 4)
            The s of E|e|^s: even for GARCH, and any positive number for a log model.
        lags : int, default 25
            How many autocorrelations of e² to compute.

        Returns
        -------
        UnconditionalMoments
            The moments and autocorrelations, with the conditions for them to exist.

        Raises
        ------
        InputError
            If the model has no formula for its moments.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.GARCH(), returns)
        >>> moments = fit.unconditional_moments()
        >>> round(moments.variance, 2), round(moments.kurtosis)
        (3.44, 53)
        """
        params = self._state.problem.named(self.params.to_numpy())
        means = self._long_run.sample_statistics.regressor_means
        return UnconditionalMoments(self._long_run.fitted_model, params, means, orders, lags)

    def normal_approximation(self, var_z2: float) -> AsymptoticDistribution:
        """Compute the linear or preliminary estimator's standard errors at a given var(z²).

        For the linear estimator the covariance is V (Σ ZZ′/h²)⁻¹, with V = var(z²), Z a constant
        and the lagged squares, and h the fitted variance. ``std_err`` estimates V instead.

        Parameters
        ----------
        var_z2 : float
            V, which is the kurtosis of the errors less 1. It is 2 for normal errors.

        Returns
        -------
        AsymptoticDistribution
            The estimates, with their standard errors, covariances and correlations.

        Raises
        ------
        InputError
            If the fit is by another method.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.ARCH(2, mean="zero"), returns, method="linear")
        >>> fit.normal_approximation(2).std_err.round(3).tolist()
        [0.134, 0.041, 0.051]
        """
        return of_linear_estimator(self._state, var_z2)

    @property
    def lyapunov_exponent(self) -> float:
        """The top Lyapunov exponent, which is negative if the process is strictly stationary.

        For GARCH(1,1) it is E ln(αz² + β). It is NaN for a model that has no formula for it, such
        as one with several lags.
        """
        return self._long_run.lyapunov_exponent

    def summary(self) -> Report:
        """Tabulate the estimates and their standard errors, with anything that qualifies them.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``. Its
            ``notes`` tell of a failure to converge, active constraints and unidentified parameters.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.GARCH(), returns)
        >>> report = fit.summary()
        >>> report.table[["estimate", "std. error"]].round(3)
                  estimate  std. error
        mu          -0.002       0.040
        omega        0.033       0.014
        alpha[1]     0.094       0.016
        beta[1]      0.896       0.016
        >>> dict(report.facts)["Converged"]
        'yes'
        >>> latex = report.as_latex()
        """
        long_run = self._long_run
        facts = [
            *self._facts(),
            ("Persistence", figure(self.persistence)),
            ("Half-life", figure(self.half_life)),
        ]
        if long_run.exact_variance is not None and not long_run.has_arbitrary_level:
            facts.append(("Long-run variance", figure(long_run.exact_variance)))
        if self._state.model.uses_realized:
            facts.append(("Returns' part", f"{self.returns_loglikelihood:.4f}"))
        if self._state.estimator.has_log_statistics:
            facts.append(("E ln z²", f"{figure(self.elnz2)} ± {figure(self.elnz2_std_err)}"))
            facts.append(("Zeros", f"{self.num_zeros:,}"))
        return Report(self._title, facts, self._table(), notes_of_fit(self._state, long_run))

    @cached_property
    def _long_run(self) -> LongRun:
        return LongRun(self._state)

    @property
    def _fixed(self) -> list[str]:
        """The names of the parameters that the user has fixed."""
        return list(self.params.index[self._state.estimator.fixed])

    @property
    def _unit_free(self) -> list[str]:
        """The names of the parameters that carry no power of the data's unit."""
        return [x.name for x in self._state.problem.parameters if not x.units]

    @property
    def _binding_inequalities(self) -> list[str]:
        """The active constraints that are not equalities, which ``wald_test`` allows for."""
        return self._state.binding_inequalities

    @property
    def _degrees_of_freedom(self) -> Floats | None:
        return self._state.estimator.degrees_of_freedom(self.nobs)

    def _profile_ends(self, names: list[str], alpha: float) -> Floats:
        return profile_ends(self._state, names, alpha)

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
            state = state.extended(fit_records.restore_panel(record["updated"], state.model))
        return cls(state)


def state_of(fit: Fit) -> FittedState:
    """Return what lies behind a fit, for the functions that take one, such as ``bootstrap``."""
    return fit._state


def count_free_parameters(state: FittedState) -> int:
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
    """Return a shared index of names, since making one takes longer than a pass over the data."""
    return pd.Index(names)
