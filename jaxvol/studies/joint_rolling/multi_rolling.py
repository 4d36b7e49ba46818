"""``MultiRolling``, which holds a multivariate model's forecasts out of sample."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats, as_operand
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.tables import label_text
from jaxvol.io.saved_keys import Record
from jaxvol.multivariate.dcc_targets import unit_diagonal
from jaxvol.multivariate.multi_forecast import MultiForecast
from jaxvol.multivariate.portfolio_weights import read_dated_weights
from jaxvol.plots import correlation_plots
from jaxvol.results.derived import saved_as_call
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.stats import risk
from jaxvol.studies import rolled_series
from jaxvol.studies.joint_rolling.rolled_portfolio import RolledPortfolio
from jaxvol.studies.joint_rolling.rolled_table import COVARIANCES, MEAN, RolledTable
from jaxvol.studies.rolling_results import Rolling

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MultiRolling(Saved):
    """A multivariate model's forecasts out of sample, each indexed by the date that it is for.

    ``rolling`` returns it. For value at risk and backtests, take a ``portfolio``.

    Attributes
    ----------
    model : CCC, DCC, BEKK, MultiLogGARCH or MultiLogARCH
        The model that was fitted to each window.
    horizon : int
        How many rows before its date each forecast was made.
    mean, variance, volatility : pandas.DataFrame
        The expected observations and the expected variances of the shocks, one column a series,
        with NaN on a date that has no forecast.
    covariance, correlation : pandas.DataFrame
        The matrices of the shocks: ``.loc[date]`` gives one.
    source : pandas.Series
        Where each date's forecast is from, as in ``Rolling``.
    actual : pandas.DataFrame
        The observations.
    params : pandas.DataFrame
        The estimates, one row a fit, indexed by the first date after its window.
    converged, status : pandas.Series
        Whether each fit is certified, and how it ended in words.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.DCC(jv.GARCH())
    >>> truth = {"mu": 0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.87, "a": 0.05, "b": 0.9}
    >>> truth["rho"] = [[1, 0.5], [0.5, 1]]
    >>> returns = jv.simulate(model, truth, 1500, seed=0).to_frame().set_axis(["A", "B"], axis=1)
    >>> rolled = jv.rolling(model, returns, window=1000, refit_every=100)
    >>> rolled.covariance.loc[1499].round(2)
          A     B
    A  1.21  0.17
    B  0.17  0.98
    >>> int(rolled.portfolio({"A": 0.5, "B": 0.5}).breaches(0.05).sum()), len(rolled.actual)
    (25, 500)
    """

    def __init__(self, table: RolledTable, step: int | None = None) -> None:
        windows, fits = table.windows, table.replications
        self._table, self.model, self.horizon = table, windows.layout.model, step or windows.horizon
        self.actual = windows.observations.iloc[windows.window + self.horizon - 1 :].copy()
        dates, columns = self.actual.index, self.actual.columns
        moments = table.moments[: len(dates), self.horizon - 1]
        self._covariance = moments[..., COVARIANCES]
        self.mean = pd.DataFrame(moments[..., MEAN], dates, columns, copy=True)
        self.variance = pd.DataFrame(self._covariance.diagonal(0, 1, 2), dates, columns, copy=True)
        refits = windows.observations.index[windows.window :: windows.every]
        self.params = fits.frame(fits.values, "fit").set_axis(refits)
        self.converged, self.status = (x.set_axis(refits) for x in fits.outcomes("fit"))
        sources = table.sources[: len(dates)]
        codes = np.where(fits.converged[sources], rolled_series.OWN_FIT, rolled_series.UNCERTIFIED)
        codes[sources != np.arange(len(dates)) // windows.every] = rolled_series.CARRIED
        codes[np.isnan(self._covariance[:, 0, 0])] = rolled_series.NONE
        self.source = pd.Series(rolled_series.SOURCES[codes], dates, str, name="source")

    @property
    def volatility(self) -> pd.DataFrame:
        """The square root of ``variance``."""
        return self.variance**0.5

    @property
    def covariance(self) -> pd.DataFrame:
        """The expected covariance matrices of the shocks: ``.loc[date]`` gives one."""
        return self._stacked(self._covariance)

    @property
    def correlation(self) -> pd.DataFrame:
        """The matrices of ``covariance`` scaled to a unit diagonal: ``.loc[date]`` gives one."""
        return self._stacked(self._correlation)

    def step(self, step: int) -> Self:
        """Return the forecasts of a shorter horizon, from the same fits.

        Parameters
        ----------
        step : int
            That horizon, from 1 to this one.

        Returns
        -------
        MultiRolling
            The forecasts so many rows ahead, each indexed by the date that it is for.
        """
        return type(self)(self._table, checks.integer("step", step, 1, self.horizon))

    def portfolio(self, weights: DataLike) -> Rolling:
        """Return the rolling forecasts of a weighted sum of the series.

        Their risk is exact one step ahead, if the portfolio holds one series or only normal ones
        and the fits assumed those distributions. Otherwise it is read from simulated paths, which
        the method ``"historical"`` draws from the rows of each window's standardised residuals.

        Parameters
        ----------
        weights : array_like, mapping or DataFrame
            One weight for each series, in order or by name, where a name left out has 0. Or a table
            of them, with a row for every date after the first window. That row weights the date's
            own returns, so it must be known ``horizon`` rows before. The portfolio's ``forecast``
            keeps the weights of the last date.

        Returns
        -------
        Rolling
            The portfolio's forecasts, with their value at risk, expected shortfall and backtests.

        Raises
        ------
        InputError
            If the weights do not match the series, lack a date, or are all zero on one.
        """
        windows = self._table.windows
        w = read_dated_weights(weights, windows.observations.iloc[windows.window :])
        return Rolling(RolledPortfolio(self._table, w), self.horizon)

    @saved_as_call
    @explains_keywords
    def forecast(
        self,
        horizon: int | None = None,
        *,
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
    ) -> MultiForecast:
        """Forecast past the last date, as the study would if the data went on.

        If a refit is due, the estimates are those of the window that ends on the last date.

        Parameters
        ----------
        horizon : int, optional
            The number of steps, which by default is that of the rolling forecasts.
        mean_x, variance_x, dt : array_like, optional
            The regressors and time gaps of the coming steps, as in ``MultiFit.forecast``.

        Returns
        -------
        MultiForecast
            The joint distribution of the coming observations.

        Raises
        ------
        InputError
            If coming regressors are missing, or the last window gives no forecast.

        Warns
        -----
        ConvergenceWarning
            If the estimates are not the last window's own certified ones.
        """
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        return self._table.forecast(self.horizon if horizon is None else horizon, given)

    def summary(self) -> Report:
        """Tabulate how well each series' variance was forecast.

        Returns
        -------
        Report
            One row a series, with the failed fits and the dates that they affect in its notes.
        """
        windows, dates = self._table.windows, self.actual.index
        count = int((self.source != "none").sum())
        facts = [("Series", f"{self.actual.shape[1]:,}"), ("Forecasts", f"{count:,}")]
        facts += [
            ("From", label_text(dates[0])),
            ("To", label_text(dates[-1])),
            ("First window" if windows.growing else "Window", f"{windows.window:,}"),
            ("Horizon", f"{self.horizon:,}"),
            ("Fits", f"{len(self.params):,}"),
            ("Failed", f"{(~self.converged).sum():,}"),
        ]
        squares = (self.actual - self.mean) ** 2
        qlike = risk.loss("qlike", squares.to_numpy(), self.variance.to_numpy())
        others = (self._correlation.sum(axis=2) - 1) / (self.actual.shape[1] - 1)
        table = {
            "forecast volatility": self.variance.mean() ** 0.5,
            "realised": squares.mean() ** 0.5,
            "mean QLIKE": self._by_date(qlike).mean(),
            "mean correlation": self._by_date(others).mean(),
        }
        notes = [
            "The volatilities are root mean squares over the dates, and a series' correlation is "
            "that with the others. portfolio(weights) has the value at risk and its backtests.",
            *self._table.replications.remarks(),
            *rolled_series.source_notes(self.source),
        ]
        if lost := windows.rows_left_out:
            notes.append(f"The windows leave out {lost:,} rows that only some series have.")
        return Report(self._title, facts, pd.DataFrame(table), notes)

    def plot(self, *, annualize: float | None = None) -> "Figure":
        """Draw the forecasts of the volatilities and correlations.

        Parameters
        ----------
        annualize : float, optional
            The periods in a year, such as 252, by whose root to scale the volatility.

        Returns
        -------
        matplotlib.figure.Figure
            Its title counts any dates whose forecast is not from their own certified fit.
        """
        if annualize is not None:
            annualize = checks.number("annualize", annualize, positive=True)
        labels, title = self._table.windows.layout.labels, self._title
        first, second = np.triu_indices(len(labels), 1)
        names = [f"{labels[i]}, {labels[j]}" for i, j in zip(first, second, strict=True)]
        pairs = pd.DataFrame(self._correlation[:, first, second], self.actual.index, names)
        counts = self.source[self.source != "own fit"].value_counts().rename({"none": "missing"})
        if marked := ", ".join(f"{count:,} {kind}" for kind, count in counts.items()):
            title += f" ({marked})"
        return correlation_plots.volatilities_and_correlations(
            self.volatility, pairs, title, annualize
        )

    @property
    def _title(self) -> str:
        ahead = f", {self.horizon:,} steps ahead" if self.horizon > 1 else ""
        return f"Rolling forecasts by {self.model!r}{ahead}"

    @property
    def _correlation(self) -> Floats:
        """The correlation matrices, of shape (dates, n, n), with NaN where there is no forecast."""
        with np.errstate(invalid="ignore"):
            scaled = unit_diagonal(as_operand(self._covariance))
        return np.where(np.isnan(self._covariance), np.nan, scaled)

    def _by_date(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self.actual.index, self.actual.columns)

    def _stacked(self, matrices: Floats) -> pd.DataFrame:
        """Stack matrices of shape (dates, n, n) in a frame indexed by date and series."""
        dates, columns = self.actual.axes
        index = pd.MultiIndex.from_product([dates.to_flat_index(), columns.to_flat_index()])
        return pd.DataFrame(matrices.reshape(-1, len(columns)), index, columns, copy=True)

    def _record(self) -> Record:
        return self._table.record() | {"step": self.horizon}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(RolledTable.restore(record, model), record["step"])
