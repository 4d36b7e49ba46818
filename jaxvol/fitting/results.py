"""The result of fitting one series."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from jaxvol.analysis import plots
from jaxvol.data import checks
from jaxvol.engine import inspection, schedule
from jaxvol.engine.status import Status
from jaxvol.fitting.batch import Batch, Outcome
from jaxvol.fitting.diagnostics import HypothesisTest, arch_lm
from jaxvol.fitting.report import Report, Reported, figure
from jaxvol.fitting.simulation import simulated_variance
from jaxvol.fitting.unconditional import UnconditionalMoments
from jaxvol.models.base import Model, Output, Summary, with_constants
from jaxvol.models.distributions import Empirical
from jaxvol.models.log_model import LogModel
from jaxvol.models.variance import MANY_ZEROS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    Floats = pd.Series[float]

Result = TypeVar("Result")


class Fit(Reported):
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

    def __init__(self, batch: Batch, outcome: Outcome) -> None:
        self._batch, self._outcome = batch, outcome
        self.model: Model = batch.problem.model
        self.params = self._by_parameter(outcome.params[0], "params")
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
        with schedule.precision():
            theta = self._outcome.params[0]
            normals = np.asarray(jax.jacfwd(self._batch.problem.constraint_values)(theta))
        normals = (normals * np.where(theta == 0, 1, theta))[equalities][:, free]
        normals /= np.maximum(np.abs(normals).max(axis=1, keepdims=True), 1e-300)
        return int(free.sum() - np.linalg.matrix_rank(normals))

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2k − 2 ln L."""
        return 2 * self.num_params - 2 * self.loglikelihood

    @property
    def bic(self) -> float:
        """Schwarz's information criterion, k ln n − 2 ln L."""
        return self.num_params * math.log(self.nobs) - 2 * self.loglikelihood

    @cached_property
    def param_cov(self) -> pd.DataFrame:
        """The covariance of the estimates, with the active constraints held as they are."""
        names = self.params.index
        if self._batch.estimation.fixed.all():
            return pd.DataFrame(np.nan, names, names)
        return pd.DataFrame(self._batch.covariances(self._outcome)[0], names, names)

    @property
    def std_err(self) -> "Floats":
        """Standard errors; NaN for a parameter that is fixed, on a bound or unidentified."""
        return self._by_parameter(np.sqrt(np.diag(self.param_cov)), "std_err")

    @property
    def tvalues(self) -> "Floats":
        """Each estimate over its standard error."""
        return (self.params / self.std_err).rename("tvalues")

    @property
    def pvalues(self) -> "Floats":
        """Two-sided p-values of ``tvalues``, from the normal law, or Student's for a regression."""
        t, df = -self.tvalues.abs().to_numpy(), self._degrees_of_freedom
        return self._by_parameter(2 * (ndtr(t) if df is None else stdtr(df, t)), "pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of coverage ``1 - alpha``, by the law of ``pvalues``: ``lower``, ``upper``."""
        level, df = 1 - checks.tail(alpha) / 2, self._degrees_of_freedom
        reach = self.std_err * (ndtri(level) if df is None else stdtrit(df, level))
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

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
    def resid(self) -> "Floats":
        """The data less their conditional mean, on the input's index."""
        return self._on_index(self._filtered[0].resid, "resid")

    @property
    def conditional_volatility(self) -> "Floats":
        """The conditional standard deviation, on the input's index."""
        return self._volatility(self._filtered[0].variance, "conditional_volatility")

    @property
    def filtered_volatility(self) -> "Floats":
        """The root of each row's expected variance, given the data up to and including it.

        It differs from ``conditional_volatility`` only where the variance is a hidden state.
        """
        return self._volatility(self._latent[0], "filtered_volatility")

    @property
    def smoothed_volatility(self) -> "Floats":
        """As ``filtered_volatility``, given all the data."""
        return self._volatility(self._latent[1], "smoothed_volatility")

    @property
    def std_resid(self) -> "Floats":
        """The residuals over the conditional volatility."""
        return (self.resid / self.conditional_volatility).rename("std_resid")

    @property
    def active_constraints(self) -> list[str]:
        """The bounds and constraints that hold with equality, apart from fixed parameters."""
        settings, outcome, active = self._batch.estimation.settings, self._outcome, []
        for i in np.flatnonzero((outcome.bounds[0] != 0) & ~self._batch.estimation.fixed).tolist():
            sign, ends = (
                (">=", settings.lower) if outcome.bounds[0, i] < 0 else ("<=", settings.upper)
            )
            active.append(f"{self.params.index[i]} {sign} {ends[i]:g}")
        kinds = zip(self._constraint_kinds, outcome.binding[0], strict=True)
        return active + [label for (label, _), binds in kinds if binds]

    @cached_property
    def persistence(self) -> float:
        """The share of a shock to the variance equation that is left one period later."""
        with schedule.precision():
            value = float(self.model.persistence(self._with_constants()))
        # The solver stops a rounding error short of a limit that binds.
        return round(value, 12) if abs(value - round(value, 12)) < 1e-14 else value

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
        other than 2, it is the mean of a seeded simulation.
        """
        exact = self._exact_variance
        if exact is not None:
            return exact
        means = {name: float(x) for name, x in self._filtered[1].regressor_means.items()}
        problem = replace(self._batch.problem, model=self._fitted_law)
        return simulated_variance(problem, self._outcome.params[0], means)

    def unconditional_moments(
        self, *, orders: Any = (2, 4), lags: int = 25
    ) -> UnconditionalMoments:
        """``jaxvol.unconditional_moments`` at the estimates, with regressors at their means.

        After a method that assumes no density, z has the law of the standardised residuals, here
        and in ``unconditional_variance``.
        """
        params, means = self._batch.problem.named(self.params), self._filtered[1].regressor_means
        return UnconditionalMoments(self._fitted_law, params, means, orders, lags)

    @cached_property
    def lyapunov_exponent(self) -> float:
        """E ln(αz² + β), or its like: negative if the process is strictly stationary.

        It is NaN for a model that has no formula for it, such as one with several lags.
        """
        with schedule.precision():
            run = schedule.compiled(inspection.lyapunov_exponents, 1, self._batch.plan().cpu)
            return float(np.asarray(run(self._batch.problem, self._outcome.params))[0])

    def arch_lm(self, lags: Any, *, standardized: bool = True) -> HypothesisTest:
        """``jaxvol.arch_lm`` on the standardised residuals, or on the plain ones."""
        resid = self.std_resid if checks.flag("standardized", standardized) else self.resid
        return arch_lm(resid, lags, missing="drop")

    def summary(self) -> Report:
        """The estimates and their standard errors, with anything that qualifies them."""
        interval = self.conf_int()
        table = pd.DataFrame(
            {
                "estimate": self.params,
                "std. error": self.std_err,
                "t": self.tvalues.map(lambda t: "-" if math.isnan(t) else f"{t:.2f}"),
                "P>|t|": self.pvalues.map(lambda p: "-" if math.isnan(p) else f"{p:.4f}"),
                "2.5%": interval["lower"],
                "97.5%": interval["upper"],
            }
        )
        facts = [
            ("Observations", f"{self.nobs:,}"),
            ("Log-likelihood", f"{self.loglikelihood:.4f}"),
            ("AIC", f"{self.aic:.4f}"),
            ("BIC", f"{self.bic:.4f}"),
            ("Converged", "yes" if self.converged else "NO"),
            ("Persistence", figure(self.persistence)),
            ("Half-life", figure(self.half_life)),
        ]
        if self._exact_variance is not None:
            facts.append(("Long-run variance", figure(self._exact_variance)))
        if isinstance(self.model, LogModel):
            facts.append(("E ln z²", f"{figure(self.elnz2)} ± {figure(self.elnz2_std_err)}"))
            facts.append(("Zeros", f"{self.num_zeros:,}"))
        return Report(self._title, facts, table, self._notes())

    def plot(self, *, annualize: float | None = None) -> "Figure":
        """Draw the residuals and the conditional volatility, and return the figure.

        Args:
            annualize: Periods a year, such as 252, by whose root to scale the volatility.
        """
        if annualize is not None:
            annualize = checks.number("annualize", annualize, positive=True)
        return plots.volatility(self.resid, self.conditional_volatility, self._title, annualize)

    def _notes(self) -> list[str]:
        notes = [self._batch.estimation.estimator.note(self.method, self.covariance)]
        names, fixed = self.params.index, self._batch.estimation.fixed
        if self._outcome.status[0] != Status.CONVERGED:
            notes.append(f"Status: {self.status}.")
        if not self.converged:
            notes.append("These are not maximum-likelihood estimates. Do not rely on the table.")
        if self._outcome.status[0] == Status.AT_KINK:
            notes.append(
                "A residual is zero at the maximum, where the Hessian can misstate the errors of "
                'the mean. Compare them with covariance="opg".'
            )
        if self.persistence >= 1 and not math.isnan(exponent := self.lyapunov_exponent):
            notes.append(
                f"The process is {'still' if exponent < 0 else 'not'} strictly stationary: its "
                f"Lyapunov exponent is {figure(exponent)}."
            )
        if fixed.any():
            notes.append(f"Fixed: {', '.join(names[fixed])}.")
        if active := self.active_constraints:
            notes.append(
                f"Active constraints: {'; '.join(active)}. The standard errors take these as "
                "known, so a parameter on a bound has none. At a binding inequality the estimates "
                "are not normal, and the usual tests and intervals do not hold."
            )
        if (silent := self._batch.estimation.unidentified(self._outcome.params)[0]).any():
            notes.append(
                f"Unidentified: {', '.join(names[silent])}. With no effect of the shocks, the data "
                "show no volatility clustering from which to estimate it."
            )
        if self.covariance != "hessian" and (lone := self._batch.panel.one_day_regressors()):
            notes.append(
                f"{', '.join(lone)} rests on one observation, so the scores cannot give its "
                'standard error. Use covariance="hessian".'
            )
        if not fixed.all() and self.std_err.isna().all():
            notes.append("No standard errors: the likelihood is flat or not concave here.")
        if (zeros := float(self._filtered[1].zeros)) >= MANY_ZEROS:
            notes.append(f"{zeros:.0%} of the observations are exactly zero.")
        return notes

    @property
    def _binding_inequalities(self) -> list[str]:
        equalities = {label for label, equality in self._constraint_kinds if equality}
        return [label for label in self.active_constraints if label not in equalities]

    @property
    def _title(self) -> str:
        y = self._batch.panel.y
        return f"{self.model!r} fitted to {y.columns[0]}" if y.named else repr(self.model)

    @cached_property
    def _constraint_kinds(self) -> list[tuple[str, bool]]:
        with schedule.precision():
            return self._batch.problem.constraint_kinds()

    @property
    def _degrees_of_freedom(self) -> Any:
        estimation = self._batch.estimation
        return estimation.estimator.degrees_of_freedom(estimation, self.nobs)

    @cached_property
    def _log_statistics(self) -> Any:
        return self._batch.log_statistics(self._outcome)[0]

    @cached_property
    def _filtered(self) -> tuple[Output, Summary]:
        return self._inspect(inspection.filtered)

    @cached_property
    def _latent(self) -> tuple[Any, Any]:
        return self._inspect(inspection.latent) or (self._filtered[0].variance,) * 2

    def _inspect(self, function: Callable[..., Result]) -> Result:
        """``function(problem, series, theta)`` at the estimate, in NumPy arrays."""
        plan = self._batch.plan()
        series = jax.tree.map(lambda x: x[0], self._batch.pack(range(1), 1, plan.capacity)[0])
        with schedule.precision():
            run = schedule.compiled(function, 1, plan.cpu)
            found: Result = jax.device_get(
                run(self._batch.problem, series, self._outcome.params[0])
            )
        return found

    @cached_property
    def _exact_variance(self) -> float | None:
        if self.persistence >= 1:
            return math.inf
        means = self._filtered[1].regressor_means
        with schedule.precision():
            variance = self._fitted_law.unconditional_variance(self._with_constants(), means)
            return None if variance is None else float(variance)

    @cached_property
    def _fitted_law(self) -> Model:
        """The model with the error law that goes with the estimates.

        A log model's long-run level moves with E ln z², so normal errors would misstate it.
        """
        assumed = self.method == "likelihood" or self._batch.estimation.fixed.all()
        if assumed or not isinstance(self.model, LogModel):
            return self.model
        z = self._standardized()
        return replace(self.model, dist=Empirical(z[z != 0]))

    def _standardized(self) -> Any:
        """The standardised residuals of the rows that have any weight."""
        panel = self._batch.panel
        rows = panel.positions(0)[self.model.skip :]
        if panel.weights:
            rows = rows[panel.weights.values[rows, 0] > 0]
        return self.std_resid.to_numpy()[rows]

    def _with_constants(self) -> dict[str, jax.Array]:
        theta = map(jnp.asarray, self._outcome.params[0])
        return with_constants(self.model, self._batch.problem.named(theta))

    def _by_parameter(self, values: Any, name: str) -> "Floats":
        return pd.Series(values, list(self._batch.problem.names), float, name, copy=True)

    def _volatility(self, variance: Any, name: str) -> "Floats":
        return self._on_index(np.sqrt(np.where(variance > 0, variance, np.nan)), name)

    def _on_index(self, values: Any, name: str) -> "Floats":
        panel = self._batch.panel
        rows, full = panel.positions(0)[self.model.skip :], np.full(len(panel.y.index), np.nan)
        full[rows] = values[: len(rows)]
        return pd.Series(full, panel.y.index, name=name)
