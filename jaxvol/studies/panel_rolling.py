"""``PanelRolling``, which shows the rolling forecasts of many series as frames."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.tables import Table, align, as_table, column_number, label_text, match_columns
from jaxvol.errors import InputError
from jaxvol.io.saved_keys import Record
from jaxvol.plots import origin_plots
from jaxvol.results import forecast_parts
from jaxvol.results.derived import saved_as_call
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.results.panel_forecast import PanelForecast
from jaxvol.results.panel_tests import each_series
from jaxvol.results.report import MOST_SERIES, Report, spread_over_series
from jaxvol.studies.rolling_results import Rolling
from jaxvol.studies.rolling_risk import RollingRisk
from jaxvol.studies.window_forecasts import WindowForecasts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PanelRolling(RollingRisk[pd.DataFrame]):
    """The rolling forecasts of each series of a panel, as ``rolling`` returns them.

    What is a Series on ``Rolling`` is here a frame with one column a series, and NaN on the dates
    outside that series. A test has one column a series too. ``result[name]`` is the ``Rolling`` of
    one series, and iterating gives the names.

    Attributes
    ----------
    model, horizon
        As on ``Rolling``.
    mean, variance, volatility, actual, source : pandas.DataFrame
        As on ``Rolling``.
    cumulative_mean, cumulative_variance, cumulative_actual : pandas.DataFrame
        The same for the sum of the ``horizon`` observations that end on the date.
    params : pandas.DataFrame
        The estimates, one row a fit, indexed by its series and the first date after its window.
    converged, status : pandas.DataFrame
        Whether each fit is certified and how it ended, on those dates. They are missing elsewhere.
    left_out : pandas.Series
        For each series that could not be rolled, the reason.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> panel = {"early": returns[:700], "late": returns[400:]}
    >>> rolled = jv.rolling(jv.GARCH(), panel, window=500, refit_every=100)
    >>> rolled.variance.count().to_dict()
    {'early': 200, 'late': 297}
    >>> rolled.breaches(0.05).sum().to_dict()
    {'early': 18, 'late': 12}
    >>> rolled["late"].params.shape
    (3, 4)
    """

    _rolled: WindowForecasts

    def __init__(self, rolled: WindowForecasts, step: int | None = None) -> None:
        """Label the forecasts of one ``step``, which by default is the last."""
        super().__init__(rolled, step or rolled.horizon)
        self._data, self._y = rolled.job.data, rolled.job.batch.panel.y
        self._names = self._y.columns
        faults, later = dict(self._data.faults), np.diff(self._data.offsets) - rolled.window
        for column in self._data.columns[later < self.horizon].tolist():
            subject = self._y.subject(column)
            faults[column] = f"{subject} ends before step {self.horizon} of its first forecast."
        self._faults = faults = dict(sorted(faults.items()))
        names = self._names[list(faults)]
        self.left_out = pd.Series(list(faults.values()), names, str, name="left_out")

    @cached_property
    def params(self) -> pd.DataFrame:
        """The estimates, one row a fit, indexed by series and date."""
        fits, (rows, columns) = self._rolled.replications, self._cells(self._rolled.job.origins)
        levels = self._names.to_flat_index()[columns], self._y.index.to_flat_index()[rows]
        return fits.frame(fits.values, "fit").set_axis(pd.MultiIndex.from_arrays(levels))

    @cached_property
    def converged(self) -> pd.DataFrame:
        """Whether each fit is certified, and ``pandas.NA`` where a series has no fit on a date."""
        certified = self._rolled.replications.converged.astype(float)
        return self._spread(certified, self._rolled.job.origins).astype("boolean")

    @cached_property
    def status(self) -> pd.DataFrame:
        """How each fit ended, in words."""
        fits = self._rolled.replications
        return self._spread(fits.statuses.astype(object)[fits.codes], self._rolled.job.origins)

    @saved_as_call
    @explains_keywords
    def forecast(
        self,
        horizon: int | None = None,
        *,
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
    ) -> PanelForecast:
        """Forecast each series past its last date, as ``Rolling.forecast`` does.

        Parameters
        ----------
        horizon, mean_x, variance_x, dt
            As in ``Rolling.forecast``.

        Returns
        -------
        PanelForecast
            Frames with one row a step and one column a series.
        """
        rolled, given = self._rolled, {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        steps, options = self.horizon if horizon is None else horizon, ("auto", *rolled.steps[1:])
        forecast_parts.read_options(steps, *options)
        columns, ends, origins, notes = rolled.last_origins(steps, given)
        panel, notes = rolled.job.batch.panel, [*notes, *self._left_out_notes()]
        return PanelForecast(rolled.title, panel, columns, ends, origins, options, notes)

    def to_frame(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> pd.DataFrame:
        """Return the observations, the forecasts and their risk in one long table.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        pandas.DataFrame
            One row for each series and date, with the columns of ``Rolling.to_frame``.
        """
        rows, columns = self._cells(self._targets)
        levels = self._names.to_flat_index()[columns], self._y.index.to_flat_index()[rows]
        return self._table(pd.MultiIndex.from_arrays(levels), level, method, cumulative, tail)

    def summary(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> Report:
        """Tabulate each series' breaches of the value at risk, and the p-values of its backtests.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        Report
            One row a series, or for many series the spread of each figure over them.
        """
        rolled, fits = self._rolled, self._rolled.replications
        self._check_risk(level, method, cumulative, tail)
        table = pd.DataFrame({"forecasts": self.variance.count()})
        notes = [*self._left_out_notes(), *fits.remarks()]
        try:
            breaches = self.breaches(level, method=method, cumulative=cumulative, tail=tail)
            tests = self.backtest(level, method=method, cumulative=cumulative, tail=tail)
        except InputError as error:
            notes += [f"No backtest: {error}", *self._source_notes()]
        else:
            table["breaches"], table["expected"] = breaches.sum(), level * breaches.count()
            table = table.join(tests.pvalue.T)
            opening = (
                f"The breaches are of the {100 * level:g}% VaR, and the last three are p-values."
            )
            notes = [opening, *tests.notes, *self._risk_notes(method, tail), *notes]
        if len(table) > MOST_SERIES:
            table = spread_over_series(table)
        dates = self.variance.index
        facts = [
            ("Series", f"{len(self):,}"),
            ("From", label_text(dates[0])),
            ("To", label_text(dates[-1])),
            ("First window" if rolled.growing else "Window", f"{rolled.window:,}"),
            ("Fits", f"{len(fits.converged):,}"),
            ("Failed", f"{(~fits.converged).sum():,}"),
        ]
        return Report(self._title(cumulative), facts, table, notes)

    def plot(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> "Figure":
        """Mark the breaches of each series along time, which shows those that come together.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        matplotlib.figure.Figure
            One line a series. ``result[name].plot()`` draws one with its returns.
        """
        marks = self._label(self._breaches(level, method, cumulative, tail), "breaches")
        return origin_plots.breaches_by_series(marks, level, self._title(cumulative))

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __getitem__(self, name: Hashable) -> Rolling:
        column = column_number(self._names, name)
        if column in self._faults:
            raise InputError(f"{name!r} was not rolled: {self._faults[column]}")
        series = int(np.searchsorted(self._data.columns, column))
        return Rolling(self._rolled.single(series), self.horizon)

    @property
    def _targets(self) -> Positions:
        """The place, in the stacked series, of the row that each forecast is for."""
        return self._rolled.places[self._kept] + self.horizon - 1

    def _cells(self, places: Positions) -> tuple[Positions, Positions]:
        """Return the panel's rows and columns at some places of the stacked series."""
        return self._data.positions[places], self._data.columns[self._data.series_before(places)]

    def _spread(self, values: np.ndarray, places: Positions) -> pd.DataFrame:
        """Put values at their places in a frame, on the dates on which any series has one."""
        rows, columns = self._cells(places)
        used = np.bincount(rows, minlength=len(self._y.index)) > 0
        full = np.full((used.sum(), len(self)), np.nan, values.dtype)
        full[(np.cumsum(used) - 1)[rows], columns] = values
        return pd.DataFrame(full, self._y.index[used], self._names, copy=False)

    def _label(self, values: np.ndarray, name: str) -> pd.DataFrame:
        return self._spread(values, self._targets)

    def _read_proxy(self, proxy: DataLike) -> tuple[Table, Positions, Positions]:
        table = align(as_table("proxy", proxy).require_readable(), self._y)
        return match_columns(table, self._y), *self._cells(self._rolled.places)

    def _test(self, test: Callable[..., HypothesisTest], *arrays: Floats) -> HypothesisTest:
        rows, columns = self._cells(self._targets)
        bounds = np.searchsorted(columns, np.arange(len(self) + 1))
        column_of = {name: column for column, name in enumerate(self._names)}

        def test_series(name: Hashable) -> HypothesisTest:
            if (column := column_of[name]) in self._faults:
                raise InputError("It was not rolled; see left_out.")
            own = slice(*bounds[column : column + 2])
            dates = self._y.index[rows[own]]
            return test(*(pd.Series(values[own], dates) for values in arrays))

        tests = each_series(column_of, test_series)
        return replace(tests, notes=(*tests.notes, *self._source_notes(missing=False)))

    def _left_out_notes(self) -> list[str]:
        if self.left_out.empty:
            return []
        count = f"{len(self.left_out):,} of {len(self):,}"
        return [f"{count} series are left out; see left_out. {self.left_out.iloc[0]}"]

    def _gap_notes(self) -> list[str]:
        return [*self._left_out_notes(), *self._source_notes()]

    def _record(self) -> Record:
        return self._rolled.record() | {"step": self.horizon}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(WindowForecasts.restore(record, model), record["step"])
