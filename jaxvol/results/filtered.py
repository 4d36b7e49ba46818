"""The part of a ``Fit`` that comes from running its filter: series, diagnostics and forecasts."""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxvol.array_types import DataLike, Floats, as_operand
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


class _LatentVariances(NamedTuple):
    """Each row's expected variance, given the data up to it and given all the data."""

    filtered: Floats
    smoothed: Floats


class Filtered:
    """A model at its estimates, on the fitted data and on any that ``update`` has added."""

    converged: bool
    status: str
    _state: FittedState

    @property
    def resid(self) -> "pd.Series[float]":
        """The data less their conditional mean, on the input's index."""
        return self._on_index(self._state.filtered[1].resid, "resid")

    @property
    def conditional_volatility(self) -> "pd.Series[float]":
        """The conditional standard deviation, on the input's index."""
        return self._volatility(self._variance, "conditional_volatility")

    @property
    def filtered_volatility(self) -> "pd.Series[float]":
        """The root of each row's expected variance, given the data up to and including it.

        It differs from ``conditional_volatility`` only where the variance is a hidden state.
        """
        return self._volatility(self._latent.filtered, "filtered_volatility")

    @property
    def smoothed_volatility(self) -> "pd.Series[float]":
        """As ``filtered_volatility``, given all the data."""
        return self._volatility(self._latent.smoothed, "smoothed_volatility")

    @property
    def std_resid(self) -> "pd.Series[float]":
        """The residuals over the conditional volatility."""
        return (self.resid / self.conditional_volatility).rename("std_resid")

    @explains_keywords
    def forecast(
        self,
        horizon: int = 1,
        *,
        method: str = "auto",
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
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
        seen = self._state.seen
        y, rows = seen.y, seen.positions(0)
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        coming = forecast_origin.coming_rows(continuation.future(seen, rows[-1], horizon, given))
        origin = self._state.forecast_origin(coming, method)
        past = pd.Series(y.values[rows, 0], y.index[rows], float)
        dates = next_dates(y, rows[-1], horizon)
        moments, paths, first_tail = outlook(origin, method, reps, seed)
        return Forecast(self._title, moments, paths, first_tail, past, dates)

    def update(
        self,
        new_data: DataLike,
        *,
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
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

    def arch_lm(self, lags: int | Iterable[int], *, standardized: bool = True) -> HypothesisTest:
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
        state, z = self._state, self.std_resid
        probabilities = (np.arange(z.count()) + 0.5) / z.count()
        quantiles, source = scipy.special.ndtri(probabilities), "the normal distribution"
        if state.model.error_law is not None and state.estimator.rests_on_distribution:
            # A quantile function is smooth in the normal one, so a few values of it are enough.
            knots = np.linspace(quantiles[0], quantiles[-1], 64)
            arguments = state.problem.likelihood, state.theta, knots
            exact = call(forecast_paths.distribution_quantiles, *arguments, static=1)
            quantiles, source = np.interp(quantiles, knots, exact), "the fitted distribution"
        return risk_plots.residuals(z, quantiles, source, self._title)

    def news_impact(self) -> "pd.Series[float]":
        """The next variance against a shock of up to five standard deviations.

        The shock arrives on the row whose conditional variance is the sample's median.
        """
        return self._news_impact()[0]

    def plot_news_impact(self) -> "Figure":
        """Draw ``news_impact``, and return the figure."""
        return risk_plots.news_impact(*self._news_impact(), f"News impact in {self._title}")

    @property
    def _title(self) -> str:
        """The model, followed by the name of the series if it has one."""
        model, y = self._state.model, self._state.batch.panel.y
        return f"{model!r} fitted to {y.columns[0]}" if y.named else repr(model)

    @property
    def _variance(self) -> Floats:
        """The conditional variance of each of the state's ``filtered_rows``, then padding."""
        return np.asarray(self._state.filtered[1].variance)

    @cached_property
    def _latent(self) -> _LatentVariances:
        """The hidden variances, laid out as ``_variance``, which they equal if none is hidden."""
        hidden = self._state.inspect(evaluation.latent, all_seen=True)
        if hidden is None:
            return _LatentVariances(self._variance, self._variance)
        return _LatentVariances(*hidden)

    def _warn_of_collapse(self) -> None:
        """Warn if the variance collapses, turns negative or overflows after the fitted sample."""
        state = self._state
        rows = state.filtered_rows
        fitted = len(state.batch.panel.positions(0)) - state.model.skip
        later = slice(fitted, len(rows))
        variance, resid = self._variance[later], np.asarray(state.filtered[1].resid)[later]
        with np.errstate(all="ignore"):
            broken = risk.has_collapsed(variance, resid, self._variance[:fitted].min())
            broken |= ~((variance > 0) & (variance < np.inf))
        if broken.any():
            first = broken.argmax()
            warn(
                f"The filter breaks down at {state.seen.y.place(rows[later][first])}, where "
                f"the variance is {variance[first]:.3g}. Do not rely on it from there on. "
                "Fit the longer series again.",
                DataWarning,
            )

    def _news_impact(self) -> tuple["pd.Series[float]", float]:
        """Return the news impact curve, and the conditional variance at which the shock arrives."""
        state = self._state
        series, skip = state.seen_series(), state.model.skip
        variances = self._variance[: series.length - skip]
        median = np.argsort(variances)[len(variances) // 2]
        time = as_operand(np.int32(median + skip))
        # Cutting the series at that row leaves the filter in the state just before it.
        before = state.filter(series._replace(length=time), state.batch.first_series())[0]
        row, z = jax.tree.map(lambda x: x[time], series.rows), np.linspace(-5, 5, 200)
        arguments = state.problem.likelihood, state.theta, before, row, z
        curve = call(forecast_paths.news_impact, *arguments, static=1)
        shocks = pd.Index(z * np.sqrt(variances[median]), name="shock")
        return pd.Series(curve, shocks, name="variance"), float(variances[median])

    def _volatility(self, variance: Floats, name: str) -> "pd.Series[float]":
        """Return the root of ``variance`` on the input's index, with NaN unless it is positive."""
        return self._on_index(np.sqrt(np.where(variance > 0, variance, np.nan)), name)

    def _on_index(self, values: ArrayLike, name: str) -> "pd.Series[float]":
        """Put one of the filter's padded outputs on the input's index, with NaN on other rows."""
        index, rows = self._state.seen.y.index, self._state.filtered_rows
        full = np.full(len(index), np.nan)
        full[rows] = np.asarray(values)[: len(rows)]
        return pd.Series(full, index, name=name)
