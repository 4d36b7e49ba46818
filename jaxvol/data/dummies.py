"""Regressors of zeros and ones, on the rows of a series."""

from collections.abc import Iterable, Sequence
from typing import SupportsIndex

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike
from jaxvol.data import checks
from jaxvol.data.gaps import read_dates
from jaxvol.data.tables import one_series
from jaxvol.errors import InputError

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def weekday_dummies(dates: object, *, base: str | None = "first") -> pd.DataFrame:
    """A column for each day of the week that occurs, named ``"Mon"`` to ``"Sun"``.

    Args:
        dates: A dated series or table, or the dates themselves.
        base: The day to leave out, for which an intercept stands: ``"first"`` for the earliest in
            the week that occurs, a name, or None to keep all.
    """
    return _calendar_dummies(dates, "day_of_week", 0, _WEEKDAYS, base)


def month_dummies(dates: object, *, base: str | None = "first") -> pd.DataFrame:
    """As ``weekday_dummies``, for the months ``"Jan"`` to ``"Dec"``."""
    return _calendar_dummies(dates, "month", 1, _MONTHS, base)


def threshold_dummies(
    y: DataLike,
    *,
    below: float | None = None,
    above: float | None = None,
    lags: SupportsIndex | Iterable[SupportsIndex] = 1,
) -> pd.DataFrame:
    """Whether an earlier value of a series crossed a threshold, in columns such as ``"lag1<-2"``.

    A row with no such earlier value holds 0. A missing value is skipped in counting lags.

    Args:
        y: One series.
        below, above: The thresholds, of which at least one is needed.
        lags: A list of lags, or a number n for 1 to n.
    """
    table = one_series("y", y, "Choose a column.")
    series = pd.Series(table.values[:, 0], dtype=float).dropna()
    if not isinstance(lags, Iterable) or isinstance(lags, str):
        lags = range(1, checks.integer("lags", lags, 1, len(series)) + 1)
    orders = [checks.integer("A lag in lags", lag, 1) for lag in lags]
    columns = {}
    sides = ("below", below, "<", np.less), ("above", above, ">", np.greater)
    for name, given, sign, crosses in sides:
        if given is not None:
            threshold = checks.number(name, given)
            for lag in orders:
                columns[f"lag{lag}{sign}{threshold:g}"] = crosses(series.shift(lag), threshold)
    if not columns:
        raise InputError("threshold_dummies needs below or above, and at least one lag.")
    frame = pd.DataFrame(columns, dtype=float).reindex(range(len(table.index)), fill_value=0.0)
    return frame.set_axis(table.index)


def _calendar_dummies(
    given: object, field: str, first: int, names: Sequence[str], base: str | None
) -> pd.DataFrame:
    table, dates = read_dates(given)
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError("dates holds lengths of time, which have no place in the calendar.")
    codes = np.asarray(getattr(dates, field)) - first
    columns = {names[code]: codes == code for code in np.unique(codes).tolist()}
    if base is not None:
        left_out = checks.choice("base", base, ["first", *columns])
        del columns[next(iter(columns)) if left_out == "first" else left_out]
    return pd.DataFrame(columns, table.index, dtype=float)
