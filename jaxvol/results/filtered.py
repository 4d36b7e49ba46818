"""The part of a ``Fit`` that comes from running its filter: series, diagnostics and forecasts."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
import scipy

from jaxvol.data import checks, continuation
from jaxvol.data.calendars import next_dates
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import ConvergenceWarning, DataWarning, warn
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import evaluation, forecast_origin, forecast_paths
from jaxvol.plots import figures, risk_plots
from jaxvol.results import forecast, hypothesis_tests
from jaxvol.results.forecast import Forecast
from jaxvol.results.forecast_moments import outlook
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.runtime.programs import call
from jaxvol.stats import risk

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    Numbers = pd.Series[float]


class Filtered:
    """A model at its estimates, on the fitted data and on any that ``update`` has added."""

    converged: bool
    status: str
    _state: FittedState

    @property
    def resid(self) -> "Numbers":
        """The data less their conditional mean, on the input's index."""
        return self._on_index(self._state.filtered[1].resid, "resid")

    @property
    def conditional_volatility(self) -> "Numbers":
        """The conditional standard deviation, on the input's index."""
        return self._volatility(self._state.filtered[1].variance, "conditional_volatility")

    @property
    def filtered_volatility(self) -> "Numbers":
        """The root of each row's expected variance, given the data up to and including it.

        It differs from ``conditional_volatility`` only where the variance is a hidden state.
        """
        return self._volatility(self._latent[0], "filtered_volatility")

    @property
    def smoothed_volatility(self) -> "Numbers":
        """As ``filtered_volatility``, given all the data."""
        return self._volatility(self._latent[1], "smoothed_volatility")

    @property
    def std_resid(self) -> "Numbers":
        """The residuals over the conditional volatility."""
        return (self.resid / self.conditional_volatility).rename("std_resid")

    @explains_keywords
    def forecast(
        self,
        horizon: int = 1,
        *,
        method: str = "auto",
        mean_x: Any = None,
        variance_x: Any = None,
        dt: Any = None,
        reps: int = 10_000,
        seed: int = 0,
    ) -> Forecast:
        """Forecast the observations that follow the last, taking the estimates as known.

        Args:
            horizon: How many steps.
            method: ``"exact"`` uses formulas; ``"simulation"`` draws errors from the model's law,
                and ``"historical"`` from the standardised residuals. ``"auto"`` is the last if the
                fit assumed no law, and otherwise exact where a formula exists.
            mean_x, variance_x: The regressors of the coming steps, one row each. From dated ones,
                the rows after the last observation are taken.
            dt: The coming gaps. If the fit's are all equal, they go on by default.
            reps, seed: The number of simulated paths, and their seed.

        Warns:
            ConvergenceWarning: If the fit did not converge.
        """
        forecast.read_options(horizon, method, reps, seed)
        if not self.converged:
            warn(
                f"This forecast is from a fit that did not converge ({self.status}).",
                ConvergenceWarning,
            )
        y, rows = self._state.seen.y, self._state.seen.positions(0)
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        coming = forecast_origin.coming_rows(
            continuation.future(self._state.seen, rows[-1], horizon, given)
        )
        origin = self._state.forecast_origin(coming, method)
        past = pd.Series(y.values[rows, 0], y.index[rows], float)
        dates = next_dates(y, rows[-1], horizon)
        return Forecast(self._title, *outlook(origin, method, reps, seed), past, dates)

    def update(
        self,
        new_data: Any,
        *,
        mean_x: Any = None,
        variance_x: Any = None,
        dt: Any = None,
        missing: str = "raise",
    ) -> Self:
        """A copy whose filter has gone on through later observations, with no new estimation.

        Its series, plots and forecasts include them. The estimates, the start-up and all that
        describes the likelihood stay those of the fitted sample.

        Args:
            new_data: The observations after the last. They may repeat the earlier data.
            mean_x, variance_x, dt, missing: As in ``fit``, for those rows.

        Warns:
            DataWarning: If the variance collapses, turns negative or overflows on the new rows.
        """
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        updated = copy.copy(self)
        seen = continuation.extended(self._state.seen, new_data, given, missing)
        updated._state = self._state.extended(seen)
        vars(updated).pop("_latent", None)
        updated._warn_of_collapse()
        return updated

    def arch_lm(self, lags: Any, *, standardized: bool = True) -> HypothesisTest:
        """``jaxvol.arch_lm`` on the standardised residuals, or on the plain ones."""
        resid = self.std_resid if checks.flag("standardized", standardized) else self.resid
        return hypothesis_tests.arch_lm(resid, lags, missing="drop")

    def diagnostics(self, lags: int = 10) -> HypothesisTest:
        """Test the standardised residuals: Ljung-Box, ARCH-LM, sign bias and Jarque-Bera."""
        return hypothesis_tests.of_residuals(np.asarray(self.std_resid.dropna(), np.float64), lags)

    def plot(self, *, annualize: float | None = None, historical: int | None = 30) -> "Figure":
        """Draw the residuals and the conditional volatility, and return the figure.

        Args:
            annualize: Periods a year, such as 252, by whose root to scale the volatility.
            historical: The window of the historical volatility drawn beside it, or None for none.
        """
        if annualize is not None:
            annualize = checks.number("annualize", annualize, positive=True)
        if historical is not None:
            historical = checks.integer("historical", historical, 2)
        sigma = self.conditional_volatility
        return figures.volatility(self.resid, sigma, self._title, annualize, historical)

    def plot_residuals(self) -> "Figure":
        """Draw the standardised residuals, their quantiles and autocorrelations; return that."""
        count = self.std_resid.count()
        places = (np.arange(count) + 0.5) / count
        quantiles, law = scipy.special.ndtri(places), "the normal law"
        if self._state.model.error_law is not None and self._state.estimator.rests_on_distribution:
            # A quantile function is smooth in the normal one, so a few values of it are enough.
            knots = np.linspace(quantiles[0], quantiles[-1], 64)
            arguments = self._state.problem.likelihood, self._state.theta, knots
            exact = call(forecast_paths.distribution_quantiles, *arguments, static=1)
            quantiles, law = np.interp(quantiles, knots, exact), "the fitted law"
        return risk_plots.residuals(self.std_resid, quantiles, law, self._title)

    def news_impact(self) -> "Numbers":
        """The next variance against a shock of up to five standard deviations.

        The shock arrives on the row whose conditional variance is the sample's median.
        """
        return self._news_impact()[0]

    def plot_news_impact(self) -> "Figure":
        """Draw ``news_impact``, and return the figure."""
        return risk_plots.news_impact(*self._news_impact(), f"News impact in {self._title}")

    @property
    def _title(self) -> str:
        y = self._state.batch.panel.y
        return (
            f"{self._state.model!r} fitted to {y.columns[0]}"
            if y.named
            else repr(self._state.model)
        )

    def _warn_of_collapse(self) -> None:
        output: Any = self._state.filtered[1]
        rows = self._state.seen.positions(0)[self._state.model.skip :]
        old = len(self._state.batch.panel.positions(0)) - self._state.model.skip
        variance, resid = output.variance[old : len(rows)], output.resid[old : len(rows)]
        with np.errstate(all="ignore"):
            lost = risk.has_collapsed(variance, resid, output.variance[:old].min())
            lost |= ~((variance > 0) & (variance < np.inf))
        if lost.any():
            place = self._state.seen.y.place(rows[old + lost.argmax()])
            warn(
                f"The filter breaks down at {place}, where "
                f"the variance is {variance[lost][0]:.3g}. Do not rely on it from there on. "
                "Fit the longer series again.",
                DataWarning,
            )

    def _news_impact(self) -> tuple["Numbers", float]:
        fitted = self._state
        series, problem, theta = fitted.seen_series(), fitted.problem.likelihood, fitted.theta
        variances = self._state.filtered[1].variance[: series.length - self._state.model.skip]
        middle = np.argsort(variances)[len(variances) // 2]
        time: Any = np.int32(middle + self._state.model.skip)
        state = fitted.filter(series._replace(length=time), fitted.batch.first_series())[0]
        row, z = jax.tree.map(lambda x: x[time], series.rows), np.linspace(-5, 5, 200)
        curve = call(forecast_paths.news_impact, problem, theta, state, row, z, static=1)
        shocks = pd.Index(z * np.sqrt(variances[middle]), name="shock")
        return pd.Series(curve, shocks, name="variance"), float(variances[middle])

    @cached_property
    def _latent(self) -> tuple[Any, Any]:
        found = self._state.inspect(evaluation.latent, all_seen=True)
        return found or (self._state.filtered[1].variance,) * 2

    def _volatility(self, variance: Any, name: str) -> "Numbers":
        return self._on_index(np.sqrt(np.where(variance > 0, variance, np.nan)), name)

    def _on_index(self, values: Any, name: str) -> "Numbers":
        panel = self._state.seen
        rows, full = (
            panel.positions(0)[self._state.model.skip :],
            np.full(len(panel.y.index), np.nan),
        )
        full[rows] = values[: len(rows)]
        return pd.Series(full, panel.y.index, name=name)
