"""``OriginForecasts``: one fit's forecasts from every date, as ``Fit.forecast(start=)`` gives."""

from collections.abc import Hashable
from datetime import date
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol.array_types import as_operand
from jaxvol.data import checks
from jaxvol.data.series import Row
from jaxvol.data.tables import Table, label_text, row_keys
from jaxvol.errors import DataWarning, InputError, shown, warn
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter.forecast_origins import Origins, repeated, states_along
from jaxvol.plots import origin_plots
from jaxvol.results.forecast_frames import ForecastFrames
from jaxvol.results.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A position, or a label of the data's index.
OriginLike = int | np.integer | str | date | np.datetime64 | pd.Period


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
    [[0.962, 0.985, 1.008], [0.923, 0.946, 0.97], [0.897, 0.921, 0.945]]
    >>> ahead.value_at_risk(0.01, cumulative=True).iloc[-1].round(2).tolist()
    [2.21, 3.23, 3.99]
    """

    def __init__(
        self,
        title: str,
        state: FittedState,
        start: Hashable,
        coming: Row,
        method: str,
        reps: int,
        seed: int,
    ) -> None:
        """Take a fit, the arguments of its ``forecast``, and the rows after its last."""
        y, rows = state.seen.y, state.seen.positions(0)
        first = _first_origin(y, start, int(rows[-1]))
        # The rows that only serve as lags have no state before the last of them.
        usable = rows[max(np.searchsorted(rows, first), state.model.skip - 1) :]
        origins = _last_origins(state, len(usable), coming, method)
        super().__init__(y.index[usable], np.arange(len(usable)), origins, method, reps, seed)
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
        try:
            if not (y.labelled and np.ndim(np.array(start, object)) == 0) or pd.isna([start])[0]:
                raise TypeError
            row = int(keys.slice_locs(start)[0] if _are_dates(keys) else keys.get_loc(start))  # type: ignore[arg-type]
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"start must be a position, or a label like the data's {y.place(last)}; got "
                f"{shown(start)}."
            ) from None
    if row > last:
        raise InputError(
            f"start is {label_text(start)}, after the last observation at {y.place(last)}. To "
            "forecast from later dates, add them with update."
        )
    return row


def _are_dates(keys: pd.Index) -> bool:
    return isinstance(keys, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def _last_origins(state: FittedState, count: int, coming: Row, method: str) -> Origins:
    """Return the origins after each of the last ``count`` rows that a fit has seen.

    ``coming`` holds the rows after the last, of shape (horizon,).
    """
    last = state.forecast_origin(coming, method)
    seen, horizon = state.seen_series(), len(coming.y)
    first = int(seen.length) - count + 1
    before = state.filter(
        seen._replace(length=as_operand(np.int32(first))), state.batch.first_series()
    )
    later: Row = jax.tree.map(
        lambda past, future: np.append(past[first : seen.length], future),
        seen.rows._replace(weight=None),
        coming,
    )
    passed = jax.tree.map(lambda column: column[None, :count], later)
    states = states_along(last.problem, last.theta[None], repeated(before[0], 1), passed)
    # Each origin knows the coming regressors, but none of the coming observations.
    ahead = jax.tree.map(
        lambda column: sliding_window_view(column, horizon), later._replace(y=0 * later.y)
    )
    theta, pool = repeated((last.theta, last.pool), count)
    return Origins(last.problem, theta, jax.tree.map(lambda x: x[0], states), ahead, pool)
