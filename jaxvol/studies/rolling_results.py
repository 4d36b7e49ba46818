"""``Rolling``, the forecasts of one series. Its risk methods are in ``rolling_risk``."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.tables import Table, align, label_text, one_series
from jaxvol.errors import InputError
from jaxvol.io.saved_keys import Record
from jaxvol.plots import risk_plots
from jaxvol.results import forecast_parts
from jaxvol.results.derived import saved_as_call
from jaxvol.results.forecast import Forecast
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.results.origin_figures import MOMENTS
from jaxvol.results.report import Report, figure
from jaxvol.studies.rolled_series import RolledSeries
from jaxvol.studies.rolling_risk import RollingRisk
from jaxvol.studies.window_forecasts import WindowForecasts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Rolling(RollingRisk["pd.Series[float]"]):
    """Forecasts out of sample, each indexed by the date that it is for.

    Each was made ``horizon`` observations before its date. ``step`` gives the earlier steps,
    ``by_origin`` all steps side by side, and ``forecast`` what follows the last date.

    Attributes
    ----------
    model : Model
        The model that was fitted to each window.
    horizon : int
        How many steps ahead the forecasts are.
    mean, variance, volatility : pandas.Series
        The forecasts, with NaN on a date that has none.
    actual : pandas.Series
        The observations.
    cumulative_mean, cumulative_variance, cumulative_actual : pandas.Series
        The same for the sum of the ``horizon`` observations that end on the date.
    source : pandas.Series
        Where each date's forecast is from: ``"own fit"``; ``"carried"``, the last certified
        estimates, since its own fit failed or broke down; ``"uncertified"``, the best point of that
        fit, since none had converged before; or ``"none"``.
    params : pandas.DataFrame
        The estimates, one row a fit, indexed by the first date after its window. A regressor that
        a window cannot estimate, such as a dummy of zeros, has NaN.
    converged, status : pandas.Series
        Whether each fit is certified, and how it ended in words.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> rolled = jv.rolling(jv.GARCH(), returns, window=1000, refit_every=50)
    >>> rolled.value_at_risk(0.05).head(3).round(2).tolist()
    [2.13, 2.12, 2.06]
    >>> int(rolled.breaches(0.05).sum()), len(rolled.actual)
    (8, 197)
    >>> rolled.backtest(0.05).pvalue.round(2).to_dict()
    {'Kupiec': 0.53, 'Christoffersen': 0.41, 'joint': 0.59}
    """

    def __init__(self, rolled: RolledSeries, step: int | None = None) -> None:
        """Label the forecasts of one ``step``, which by default is the last."""
        super().__init__(rolled, step or rolled.horizon)
        self._dates = rolled.dates[self.horizon :]
        fits, refits = rolled.replications, rolled.dates[1 :: rolled.every]
        self.params = fits.frame(fits.values, "fit").set_axis(refits)
        self.converged, self.status = (x.set_axis(refits) for x in fits.outcomes("fit"))

    @saved_as_call
    @explains_keywords
    def forecast(
        self,
        horizon: int | None = None,
        *,
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
    ) -> Forecast:
        """Forecast past the last date, as the study would if the data went on.

        If a refit is due, the window that ends on the last date is fitted first.

        Parameters
        ----------
        horizon : int, optional
            The number of steps. By default it is the study's own.
        mean_x, variance_x, dt : array-like, optional
            As in ``Fit.forecast``.

        Returns
        -------
        Forecast
            The coming steps, with their value at risk and expected shortfall.

        Warns
        -----
        ConvergenceWarning
            If it is not from the certified estimates of the last window.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> rolled = jv.rolling(jv.GARCH(), returns, window=1000, refit_every=50, horizon=3)
        >>> rolled.forecast().volatility.round(2).tolist()
        [0.95, 0.97, 0.98]
        """
        steps = self.horizon if horizon is None else horizon
        steps = checks.integer("horizon", steps, 1, forecast_parts.MAX_HORIZON)
        return self._rolled.forecast(steps, {"mean_x": mean_x, "variance_x": variance_x, "dt": dt})

    def by_origin(
        self,
        *,
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
    ) -> pd.DataFrame:
        """Return the means and variances of all steps, by the last date that they have seen.

        The last row is ``forecast``. With regressors or unequal time gaps, the other rows' steps
        past the last date are NaN.

        Parameters
        ----------
        mean_x, variance_x, dt : array-like, optional
            As in ``forecast``.

        Returns
        -------
        pandas.DataFrame
            One row an origin. ``["mean"]``, ``["variance"]``, ``["return_variance"]`` and
            ``["cumulative_variance"]`` each have one column a step.
        """
        last = self.forecast(mean_x=mean_x, variance_x=variance_x, dt=dt).to_frame()[list(MOMENTS)]
        values = np.concatenate([self._rolled.moments[:, : self.horizon], [last.to_numpy(float)]])
        columns = pd.MultiIndex.from_product([MOMENTS, last.index], names=[None, "step"])
        return pd.DataFrame(values.mT.reshape(len(values), -1), self._rolled.dates, columns)

    def to_frame(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> pd.DataFrame:
        """Return the observations, the forecasts and their risk in one table.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        pandas.DataFrame
            One row a date, with the columns ``actual``, ``mean``, ``variance``, ``value_at_risk``,
            ``expected_shortfall``, ``breaches`` and ``source``. With ``cumulative``, of the sums.
        """
        return self._table(self._dates, level, method, cumulative, tail)

    def summary(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> Report:
        """Tabulate the backtests of the value at risk, with the mean losses.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        Report
            The tests or, if they cannot be made, the reason and a summary of the estimates.
        """
        rolled, count = self._rolled, self.variance.count()
        self._check_risk(level, method, cumulative, tail)
        facts = [("Forecasts", f"{count:,}")]
        if self.variance.hasnans:
            facts.append(("No forecast", f"{len(self._dates) - count:,}"))
        qlike, squared = (self.loss(x, cumulative=cumulative).mean() for x in ("qlike", "squared"))
        facts += [
            ("From", label_text(self._dates[0])),
            ("To", label_text(self._dates[-1])),
            ("First window" if rolled.growing else "Window", f"{rolled.window:,}"),
            ("Fits", f"{len(self.params):,}"),
            ("Failed", f"{(~self.converged).sum():,}"),
            ("Mean QLIKE", figure(float(qlike))),
            ("Mean squared error", figure(float(squared))),
        ]
        title, remarks = self._title(cumulative), rolled.replications.remarks()
        try:
            tests = self.backtest(level, method=method, cumulative=cumulative, tail=tail).summary()
        except InputError as error:
            notes = [f"No backtest: {error}", *remarks, *self._gap_notes()]
            return Report(title, facts, self.params.describe().T[["mean", "std"]], notes)
        breaches = self.breaches(level, method=method, cumulative=cumulative, tail=tail)
        facts.append((f"Breaches of the {100 * level:g}% VaR", f"{breaches.sum():,}"))
        facts.append(("Expected", f"{level * breaches.count():,.1f}"))
        notes = [*tests.notes, *remarks, *self._risk_notes(method, tail)]
        return Report(title, facts, tests.table, notes)

    def plot(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> "Figure":
        """Draw the observations, the value at risk and its breaches.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        matplotlib.figure.Figure
            Its title counts any dates whose forecast is not from their own certified fit.
        """
        limit = self.value_at_risk(level, method=method, cumulative=cumulative, tail=tail)
        title, actual = self._title(cumulative), self._label(self._actual(cumulative), "actual")
        counts = self.source[self.source != "own fit"].value_counts().rename({"none": "missing"})
        if marked := ", ".join(f"{count:,} {kind}" for kind, count in counts.items()):
            title += f" ({marked})"
        label = f"Sum of {self.horizon} returns" if cumulative and self.horizon > 1 else "Return"
        return risk_plots.breaches(actual, limit, level, title, tail=tail, ylabel=label)

    def _label(self, values: np.ndarray, name: str) -> "pd.Series[float]":
        kind = str if values.dtype == object else None
        return pd.Series(values, self._dates, kind, name=name, copy=True)

    def _read_proxy(self, proxy: DataLike) -> tuple[Table, Positions, Positions]:
        given, rolled = one_series("proxy", proxy, ""), self._rolled
        if not given.labelled and len(given.index) == rolled.window + len(rolled.observed):
            # An array as long as the whole series begins with the first window.
            given = one_series("proxy", given.values[rolled.window :, 0], "")
        # An array may have one row for each forecast, which leaves out the dates before the first.
        absent = (
            self.horizon - 1 if len(given.index) == len(self._dates) and not given.labelled else 0
        )
        dates = pd.Series(rolled.observed, rolled.dates[1:]).iloc[absent:]
        table = align(given, one_series("the forecasts", dates, ""))
        values = np.pad(table.values.astype(float), ((absent, 0), (0, 0)), constant_values=np.nan)
        rows = np.arange(len(values))
        return replace(table, values=values, index=rolled.dates[1:]), rows, 0 * rows

    def _test(self, test: Callable[..., HypothesisTest], *arrays: Floats) -> HypothesisTest:
        found = test(*(self._label(values, "") for values in arrays))
        # The test's own note already counts the dates that have no forecast.
        return replace(found, notes=(*found.notes, *self._source_notes(missing=False)))

    def _record(self) -> Record:
        return self._rolled.record() | {"kind": type(self._rolled).__name__, "step": self.horizon}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        kind = RolledSeries.kinds[record["kind"]] if "kind" in record else WindowForecasts
        return cls(kind.restore(record, model), record.get("step"))
