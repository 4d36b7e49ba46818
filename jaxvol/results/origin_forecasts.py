"""``OriginForecasts``: one fit's forecasts from every date, as ``Fit.forecast(start=)`` gives."""

from collections.abc import Hashable
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data import checks
from jaxvol.data.series import Row
from jaxvol.data.tables import Table, label_text, row_keys
from jaxvol.errors import DataWarning, InputError, shown, warn
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter.forecast_origin import Origin
from jaxvol.filter.forecast_origins import Origins, repeated, states_along
from jaxvol.models.base import State
from jaxvol.plots import origin_plots
from jaxvol.results.forecast_frames import ForecastFrames
from jaxvol.results.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A position, or a label of the data's index.
OriginLike = int | np.integer | str | date | np.datetime64 | pd.Period


class History(NamedTuple):
    """A fit's filter along the n rows that it has seen, of which the first ``skip`` are lags.

    Attributes
    ----------
    positions
        Their positions in the data, of shape (n,).
    rows
        The rows after the lags, each array of shape (n - skip,).
    states
        The state before each of those and after the last, along a first axis of n - skip + 1.
    lags
        How many of the n rows have no forecast: ``skip``, and those of any periods' lags.
    """

    positions: Positions
    rows: Row
    states: State
    lags: int


class OriginForecasts(ForecastFrames):
    """One fit's forecasts from each of many dates, as ``Fit.forecast`` returns them with ``start``.

    Each frame has one row an origin and one column a step, from 1. The row of a date uses the
    observations up to and including that date, so the last row is the ordinary forecast. The
    estimates are the fit's throughout, so only dates that ``Fit.update`` added are out of sample.

    Attributes
    ----------
    mean, variance, volatility : DataFrame
        The expected observation, and the expected variance of its shock with its root.
    return_variance, cumulative_mean, cumulative_variance : DataFrame
        As on ``Forecast``.
    method : str
        How the variances were found: ``"exact"``, ``"simulation"`` or ``"historical"``.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> ahead = jv.fit(jv.GARCH(), returns).forecast(3, start="2004-09-15")
    >>> ahead.variance.round(3).to_numpy().tolist()
    [[0.962, 0.986, 1.009], [0.924, 0.948, 0.972], [0.897, 0.921, 0.945]]
    >>> ahead.value_at_risk(0.01, cumulative=True).iloc[-1].round(2).tolist()
    [2.21, 3.23, 3.99]
    """

    def __init__(
        self,
        title: str,
        y: Table,
        history: History,
        last: Origin,
        start: Hashable,
        method: str,
        reps: int,
        seed: int,
    ) -> None:
        """Take a fit's data, its filter's states, its last origin and the forecast's arguments."""
        rows = history.positions
        first = _first_origin(y, start, int(rows[-1]))
        # The rows that only serve as lags have no state before the last of them.
        usable = rows[max(np.searchsorted(rows, first), history.lags - 1) :]
        origins = _last_origins(last, history, len(usable))
        # A slice of dates takes far less time than a selection.
        unbroken = usable[-1] - usable[0] < len(usable)
        labels = y.index[usable[0] : usable[-1] + 1] if unbroken else y.index[usable]
        super().__init__(labels, np.arange(len(usable)), origins, method, reps, seed)
        self._title = f"Forecasts of {title}"
        if len(broken := self._broken):
            warn(
                f"The variance turns negative or overflows from {len(broken):,} origins, first "
                f"{label_text(broken[0])}. Those forecasts are NaN.",
                DataWarning,
            )

    def summary(self) -> Report:
        """Tabulate how the forecast of each step's volatility ranges over the origins.

        Returns
        -------
        Report
            One row a step.
        """
        sigma, labels = self.volatility, self._labels
        table = {"mean": sigma.mean(), "lowest": sigma.min(), "highest": sigma.max()}
        facts = [("Origins", f"{len(labels):,}"), ("Method", self.method)]
        facts += [("From", label_text(labels[0])), ("To", label_text(labels[-1]))]
        notes = ["The table is of the volatility, by step. All origins use the fit's estimates."]
        if len(broken := self._broken):
            notes.append(f"{len(broken):,} origins lack some steps, and are left out of those.")
        table["from the last"] = sigma.iloc[-1]
        return Report(self._title, facts, pd.DataFrame(table), notes)

    def plot(self, *, every: int | None = None) -> "Figure":
        """Draw the one-step volatility, with the later steps of some origins branching off it.

        Parameters
        ----------
        every : int, optional
            The distance between those origins. By default about 40 are shown.

        Returns
        -------
        matplotlib.figure.Figure
        """
        every = max(len(self._labels) // 40, 1) if every is None else every
        return origin_plots.branches(
            self.volatility, checks.integer("every", every, 1), self._title
        )


def _first_origin(y: Table, start: Hashable, last: int) -> int:
    """Return the row that ``start`` names: a position, or else the first at or after a label.

    ``last`` is the row of the last observation.
    """
    if isinstance(start, int | np.integer) and not isinstance(start, bool):
        row = checks.integer("start", start, -len(y.index), last) % len(y.index)
    else:
        keys = row_keys(y)
        start = pd.Timestamp(start) if isinstance(start, date) else start
        try:
            if not (y.labelled and np.ndim(np.array(start, object)) == 0) or pd.isna([start])[0]:
                raise TypeError
            row = int(keys.slice_locs(start)[0] if _are_dates(keys) else keys.get_loc(start))  # type: ignore[arg-type]
        except (KeyError, TypeError, ValueError):
            label = f", or a label like the data's {label_text(y.index[last])}" * y.labelled
            raise InputError(f"start must be a position{label}; got {shown(start)}.") from None
    if row > last:
        raise InputError(
            f"start is {label_text(start)}, after the last observation at {y.place(last)}. To "
            "forecast from later dates, add them with update."
        )
    return row


def _are_dates(keys: pd.Index) -> bool:
    return isinstance(keys, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def filter_history(state: FittedState) -> History:
    """Run a fit's filter again, and keep its state after every row."""
    seen, sample, skip = state.seen_series(), state.batch.first_series(), state.model.skip
    rows: Row = jax.tree.map(lambda x: x[skip : seen.length], seen.rows._replace(weight=None))
    first = state.filter(seen._replace(length=as_operand(np.int32(skip))), sample)[0]
    # One row more gives the state after the last, and its values are never read.
    passed = jax.tree.map(lambda column: np.append(column, column[-1])[None], rows)
    states = states_along(state.problem.likelihood, state.theta[None], repeated(first, 1), passed)
    states = jax.tree.map(lambda x: x[0], states)
    return History(state.seen.positions(0), rows, states, skip + state.lead)


def _last_origins(last: Origin, history: History, count: int) -> Origins:
    """Return the origins after each of the last ``count`` rows, which end with ``last``."""
    horizon, first = len(last.rows.y), len(history.rows.y) + 1 - count

    def following(past: Floats, future: Floats) -> Floats:
        return sliding_window_view(np.append(past[first:], future), horizon)

    # Each origin knows the coming regressors, but none of the coming observations.
    rows = jax.tree.map(following, history.rows, last.rows)
    theta, pool, y = repeated((last.theta, last.pool, last.rows.y), count)
    states = jax.tree.map(lambda x: x[first:], history.states)
    return Origins(last.problem, theta, states, rows._replace(y=y), pool)
