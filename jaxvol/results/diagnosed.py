"""The part of a ``Fit`` that checks it: tests of its residuals, and its figures."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
import scipy

from jaxvol.array_types import as_operand
from jaxvol.data import checks
from jaxvol.filter import forecast_paths
from jaxvol.plots import figures, risk_plots
from jaxvol.results import hypothesis_tests
from jaxvol.results.filtered import Filtered
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.runtime.programs import call

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnosed(Filtered):
    """The members of ``Fit`` that test and draw what its filter gives."""

    def arch_lm(self, lags: int | Iterable[int], *, standardized: bool = True) -> HypothesisTest:
        """Test the residuals for ARCH effects, by ``jaxvol.arch_lm``.

        Parameters
        ----------
        lags : int or sequence of int
            The number of lags, or several numbers for one test each.
        standardized : bool, default True
            Whether to test the standardised residuals, and so for effects that the model leaves
            over. False tests the plain residuals.

        Returns
        -------
        HypothesisTest
            The statistic, its degrees of freedom and its p-value.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.GARCH(), returns)
        >>> round(fit.arch_lm(5, standardized=False).statistic, 1)
        193.7
        >>> round(fit.arch_lm(5).statistic, 1)
        14.3
        """
        resid = self.std_resid if checks.flag("standardized", standardized) else self.resid
        return hypothesis_tests.arch_lm(resid, lags, missing="drop")

    def diagnostics(self, lags: int = 10) -> HypothesisTest:
        """Test the standardised residuals for dependence, asymmetry and non-normality.

        The tests are Ljung-Box on the residuals and on their squares, ARCH-LM, Engle and Ng's sign
        and size bias tests, and Jarque-Bera.

        Parameters
        ----------
        lags : int, default 10
            The number of lags in the Ljung-Box and ARCH-LM tests.

        Returns
        -------
        HypothesisTest
            Its ``statistic``, ``df`` and ``pvalue`` are Series with one entry a test.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.GARCH(), returns)
        >>> fit.diagnostics().pvalue.to_frame().round(3)
                                  pvalue
        Ljung-Box                  0.272
        Ljung-Box on squares       0.061
        ARCH-LM                    0.051
        Sign bias                  0.179
        Negative size bias         0.023
        Positive size bias         0.002
        Joint sign and size bias   0.000
        Jarque-Bera                0.125
        """
        return hypothesis_tests.of_residuals(np.asarray(self.std_resid.dropna(), np.float64), lags)

    def plot(self, *, annualize: float | None = None, historical: int | None = 30) -> "Figure":
        """Draw the residuals and the conditional volatility, with any components or regimes.

        Parameters
        ----------
        annualize : float, optional
            The number of periods a year, such as 252, by whose root to scale the volatility.
        historical : int or None, default 30
            The window of the historical volatility drawn beside it, or None to leave that out.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.GARCH(), returns)
        >>> fit.plot(annualize=252).savefig("volatility.png")
        """
        if annualize is not None:
            annualize = checks.number("annualize", annualize, positive=True)
        if historical is not None:
            historical = checks.integer("historical", historical, 2)
        sigma = self.conditional_volatility
        parts = self.components
        return figures.volatility(self.resid, sigma, self._title, annualize, historical, parts)

    def plot_residuals(self) -> "Figure":
        """Draw the standardised residuals, their Q-Q plot, and autocorrelations of z and z².

        The quantiles are set against those of the fitted error distribution, or of the normal if
        the fit has none.

        Returns
        -------
        matplotlib.figure.Figure
        """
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
        """Compute the news impact curve: the next variance as a function of a shock.

        The shock arrives on the row whose conditional variance is the sample's median.

        Returns
        -------
        Series
            The next variance, indexed by 200 shocks of up to five standard deviations either way.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> curve = jv.fit(jv.GARCH(), returns).news_impact()
        >>> round(float(curve.min()), 2), round(float(curve.max()), 2)
        (2.13, 7.65)
        """
        return self._news_impact()[0]

    def plot_news_impact(self) -> "Figure":
        """Draw the curve of ``news_impact``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return risk_plots.news_impact(*self._news_impact(), f"News impact in {self._title}")

    def _news_impact(self) -> tuple["pd.Series[float]", float]:
        """Return the news impact curve, and the conditional variance at which the shock arrives."""
        state = self._state
        series, skip = state.seen_series(), state.model.skip
        variances = self._variance[: series.length - skip]
        median = np.argsort(variances)[(len(variances) - state.lead) // 2]
        time = as_operand(np.int32(median + skip))
        # Cutting the series at that row leaves the filter in the state just before it.
        before = state.filter(series._replace(length=time), state.batch.first_series())[0]
        row, z = jax.tree.map(lambda x: x[time], series.rows), np.linspace(-5, 5, 200)
        arguments = state.problem.likelihood, state.theta, before, row, z
        curve = call(forecast_paths.news_impact, *arguments, static=1)
        shocks = pd.Index(z * np.sqrt(variances[median]), name="shock")
        return pd.Series(curve, shocks, name="variance"), float(variances[median])
