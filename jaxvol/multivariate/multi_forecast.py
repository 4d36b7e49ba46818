"""Forecasts of covariance matrices, and of a portfolio's risk."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from jaxvol.array_types import DataLike, Floats, as_operand
from jaxvol.data.tables import label_text
from jaxvol.models.distributions import Distribution, Normal
from jaxvol.multivariate.dcc_targets import unit_diagonal
from jaxvol.multivariate.dependence import is_elliptical
from jaxvol.multivariate.joint_paths import ExactMoments
from jaxvol.multivariate.portfolio_weights import read_weights
from jaxvol.results import forecast_parts
from jaxvol.results.derived import Derived, saved_as_call
from jaxvol.results.forecast import Forecast
from jaxvol.results.forecast_parts import FIGURES, Moments, Outlook
from jaxvol.results.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MultiForecast(Derived):
    """The joint distribution of the coming observations, as ``MultiFit.forecast`` returns it.

    The first step is exact. Later correlations come from simulated paths, and so do the variances
    of margins that have no formula. All the moments of a BEKK are exact. Steps are numbered from 1.

    Attributes
    ----------
    mean, variance : pandas.DataFrame
        The expected observations and the expected variances of the shocks, with one row a step and
        one column a series.
    method : str
        How the paths' errors are drawn: ``"simulation"`` or ``"historical"``.
    dates : pandas.Index or None
        The steps' dates, or None if the data show no calendar.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.DCC(jv.GARCH())
    >>> truth = {"mu": 0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.87, "a": 0.05, "b": 0.9}
    >>> truth["rho"] = [[1, 0.5], [0.5, 1]]
    >>> returns = jv.simulate(model, truth, 1500, seed=0).to_frame().set_axis(["A", "B"], axis=1)
    >>> forecast = jv.fit(model, returns).forecast(5, reps=2000)
    >>> forecast.covariance.loc[1].round(2)
          A     B
    A  1.29  0.20
    B  0.20  0.96
    >>> round(float(forecast.value_at_risk(0.01, weights={"A": 0.5, "B": 0.5})[1]), 2)
    1.92
    """

    def __init__(
        self,
        title: str,
        exact: ExactMoments,
        first_correlations: Floats,
        simulate: Callable[[], tuple[Floats, Floats]],
        distributions: Sequence[Distribution] | None,
        margin_tail: Callable[[int, float], tuple[float, float]],
        method: str,
        past: pd.DataFrame,
        dates: pd.Index | None,
    ) -> None:
        """Complete the exact moments with those of simulated paths, if there are several steps.

        ``simulate`` gives the paths, of shape (steps, n, paths), and their mean conditional
        covariances, of shape (steps, n, n). ``distributions`` is None if residuals are resampled.
        ``margin_tail(i, probability)`` gives a quantile of the error of series i, and the mean
        beyond it. ``past`` holds the rows that all series have.
        """
        self._title, self._responses, self._simulate = title, exact.responses, simulate
        self._laws, self._margin_tail = distributions, margin_tail
        self._past, self.method, self.dates = past, method, dates
        mean, variance, self._correlation = exact.mean, exact.variance, first_correlations[None]
        self._source = method if exact.covariance is None else "exact"
        if exact.covariance is not None:
            self._correlation = np.asarray(unit_diagonal(as_operand(exact.covariance)))
        elif len(mean) > 1:
            y, covariance = simulate()
            mean = np.where(np.isnan(mean), y.mean(axis=2), mean)
            variance = np.where(np.isnan(variance), np.diagonal(covariance, 0, 1, 2), variance)
            self._correlation = np.concatenate(
                [first_correlations[None], unit_diagonal(as_operand(covariance[1:]))]
            )
        steps = pd.RangeIndex(1, len(mean) + 1, name="step")
        self.mean, self.variance = (pd.DataFrame(x, steps, past.columns) for x in (mean, variance))

    @property
    def covariance(self) -> pd.DataFrame:
        """The expected covariance matrices of the shocks: ``.loc[step]`` gives one."""
        return self._stacked(self._covariance)

    @property
    def correlation(self) -> pd.DataFrame:
        """The matrices of ``covariance`` scaled to a unit diagonal: ``.loc[step]`` gives one."""
        return self._stacked(self._correlation)

    @saved_as_call
    def portfolio(self, weights: DataLike | None) -> Forecast:
        """Forecast a weighted sum of the series.

        Parameters
        ----------
        weights : array_like or mapping
            One weight for each series, in order or by name, where a name left out has 0.

        Returns
        -------
        Forecast
            The forecast of the portfolio's return, with its moments, paths and risk measures.

        Raises
        ------
        InputError
            If the weights do not match the series, or are all zero.
        """
        w = read_weights(weights, list(map(str, self._past.columns)))
        held = np.flatnonzero(w)
        mean, covariance = self.mean.to_numpy() @ w, self._covariance[:, held][:, :, held]

        infinite = np.isinf(covariance).any(axis=(1, 2))
        finite = np.nan_to_num(covariance, posinf=0, neginf=0)
        variance = finite @ w[held] @ w[held]

        def returns() -> Floats:
            return np.asarray(w @ self._simulate()[0])

        def variance_of_sum(responses: Floats, of_paths: Callable[[], Floats]) -> Floats:
            """Return the variance at each step of a sum that weights shocks by ``responses``.

            If a margin has no formula for those, it is taken from the paths of that sum.
            """
            loadings, steps = (responses * w)[:, held], range(len(mean))
            if np.isnan(loadings).any() and len(mean) > 1:
                return np.append(variance[0], of_paths()[1:].var(axis=1))
            loadings[0] = w[held]
            return np.array(
                [
                    np.einsum("ki,kij,kj->", loadings[: h + 1], finite[h::-1], loadings[: h + 1])
                    for h in steps
                ]
            )

        own = variance_of_sum(self._responses, returns)
        summed = variance_of_sum(self._responses.cumsum(axis=0), lambda: returns().cumsum(axis=0))
        table = forecast_parts.moments_table(
            mean, *np.where(infinite, np.inf, [variance, own, summed])
        )

        past = pd.Series(self._past.to_numpy() @ w, self._past.index)
        moments = Moments(table, dict.fromkeys(FIGURES, self._source))
        tail = self._first_tail(w, mean[0], np.sqrt(variance[0]))
        outlook = Outlook(moments, returns, None, tail)
        return Forecast(f"a portfolio under {self._title}", outlook, past, self.dates)

    def value_at_risk(
        self,
        level: float = 0.01,
        *,
        weights: DataLike | None = None,
        cumulative: bool = False,
        tail: str = "lower",
    ) -> "pd.Series[float]":
        """Return the loss that a portfolio exceeds with probability ``level``.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk, between 0 and 0.5.
        weights : array_like or mapping
            The portfolio, as ``portfolio`` takes it. It is required.
        cumulative : bool, default False
            Whether to take the sum up to each step, in place of that step's own return.
        tail : {"lower", "upper"}, default "lower"
            ``"upper"`` gives the loss of a short position in the portfolio.

        Returns
        -------
        pandas.Series
            The loss as a positive number, by step.
        """
        return self.portfolio(weights).value_at_risk(level, cumulative=cumulative, tail=tail)

    def expected_shortfall(
        self,
        level: float = 0.01,
        *,
        weights: DataLike | None = None,
        cumulative: bool = False,
        tail: str = "lower",
    ) -> "pd.Series[float]":
        """Return a portfolio's mean loss beyond its value at risk.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk, between 0 and 0.5.
        weights : array_like or mapping
            The portfolio, as ``portfolio`` takes it. It is required.
        cumulative : bool, default False
            Whether to take the sum up to each step, in place of that step's own return.
        tail : {"lower", "upper"}, default "lower"
            ``"upper"`` gives the loss of a short position in the portfolio.

        Returns
        -------
        pandas.Series
            The loss as a positive number, by step.
        """
        return self.portfolio(weights).expected_shortfall(level, cumulative=cumulative, tail=tail)

    def summary(self) -> Report:
        """Tabulate each series' mean and variance at the first and the last step.

        Returns
        -------
        Report
            The table, with the forecast's origin and method.
        """
        steps = dict.fromkeys((1, len(self.mean)))
        table = {
            f"{k} at {h}": getattr(self, k).loc[h] for k in ("mean", "variance") for h in steps
        }
        facts = [("From", label_text(self._past.index[-1])), ("Method", self.method)]
        note = "See covariance for the matrices, and portfolio(weights) for its risk."
        return Report(f"Forecast of {self._title}", facts, pd.DataFrame(table), [note])

    def plot(self, *, weights: DataLike | None = None) -> "Figure":
        """Draw the fan chart of a portfolio's returns.

        Parameters
        ----------
        weights : array_like or mapping
            The portfolio, as ``portfolio`` takes it. It is required.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return self.portfolio(weights).plot()

    def _first_tail(
        self, w: Floats, mean: float, spread: float
    ) -> Callable[[float], tuple[float, float]] | None:
        """Return the exact tail of a portfolio's first step, or None if there is no formula.

        There is one if errors are not resampled, and the weights ``w`` hold one series or only
        jointly normal or t ones. It maps a probability to the quantile and the mean beyond it.
        ``mean`` and ``spread`` are the portfolio's mean and standard deviation.
        """
        held = np.flatnonzero(w).tolist()
        if self._laws is None:
            return None
        normal = all(self._laws[i] == Normal() for i in held)
        elliptical = is_elliptical(self._laws[i] for i in held)

        def tail(probability: float) -> tuple[float, float]:
            if normal:
                z = scipy.special.ndtri(probability)
                density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
                beyond = -density / probability if z < 0 else density / (1 - probability)
            else:
                # A short position's lower tail is the series' upper one.
                side = np.sign(w[held[0]])
                own = probability if side > 0 else 1 - probability
                z, beyond = side * np.array(self._margin_tail(held[0], own))
            return mean + spread * z, mean + spread * beyond

        return tail if elliptical or len(held) == 1 else None

    @cached_property
    def _covariance(self) -> Floats:
        """The expected covariance matrices, of shape (steps, n, n)."""
        sigma = np.sqrt(self.variance.to_numpy())
        return np.asarray(self._correlation * (sigma[:, None] * sigma[..., None]))

    def _stacked(self, matrices: Floats) -> pd.DataFrame:
        """Stack matrices of shape (steps, n, n) in a frame indexed by step and series."""
        columns = self._past.columns
        index = pd.MultiIndex.from_product([self.mean.index, columns.to_flat_index()])
        return pd.DataFrame(matrices.reshape(-1, len(columns)), index, columns, copy=True)
