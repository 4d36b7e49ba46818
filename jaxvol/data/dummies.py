"""Dummy regressors for weekdays, months and large past values, on the rows of a series."""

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
    """Make a dummy regressor for each day of the week that occurs.

    Parameters
    ----------
    dates : Series, DataFrame or sequence of dates
        A dated series or table, or the dates themselves.
    base : str or None, default "first"
        The day to leave out, for which an intercept stands: ``"first"`` for the earliest in the
        week that occurs, a name such as ``"Fri"``, or None to keep all.

    Returns
    -------
    pandas.DataFrame
        Zeros and ones, with one row a date in time order, in columns named ``"Mon"`` to ``"Sun"``.

    Raises
    ------
    InputError
        If there are no dates, one is missing or repeated, or ``base`` does not occur.

    Examples
    --------
    >>> import jaxvol as jv
    >>> jv.weekday_dummies(["2024-01-01", "2024-01-02", "2024-01-03"])
                Tue  Wed
    2024-01-01  0.0  0.0
    2024-01-02  1.0  0.0
    2024-01-03  0.0  1.0
    """
    return _calendar_dummies(dates, "day_of_week", 0, _WEEKDAYS, base)


def month_dummies(dates: object, *, base: str | None = "first") -> pd.DataFrame:
    """Make a dummy regressor for each month of the year that occurs.

    Parameters
    ----------
    dates : Series, DataFrame or sequence of dates
        A dated series or table, or the dates themselves.
    base : str or None, default "first"
        The month to leave out, for which an intercept stands: ``"first"`` for the earliest in the
        year that occurs, a name such as ``"Dec"``, or None to keep all.

    Returns
    -------
    pandas.DataFrame
        Zeros and ones, with one row a date in time order, in columns named ``"Jan"`` to ``"Dec"``.

    Raises
    ------
    InputError
        If there are no dates, one is missing or repeated, or ``base`` does not occur.

    Examples
    --------
    >>> import jaxvol as jv
    >>> jv.month_dummies(["2024-01-31", "2024-02-01", "2024-03-01"], base="Mar")
                Jan  Feb
    2024-01-31  1.0  0.0
    2024-02-01  0.0  1.0
    2024-03-01  0.0  0.0
    """
    return _calendar_dummies(dates, "month", 1, _MONTHS, base)


def threshold_dummies(
    y: DataLike,
    *,
    below: float | None = None,
    above: float | None = None,
    lags: SupportsIndex | Iterable[SupportsIndex] = 1,
) -> pd.DataFrame:
    """Make dummy regressors for whether an earlier value of a series crossed a threshold.

    A row with no such earlier value holds 0. A missing value is skipped in counting lags.

    Parameters
    ----------
    y : array_like or Series
        One series.
    below, above : float, default None
        The thresholds, of which at least one is needed. The comparison is strict.
    lags : int or list of int, default 1
        A list of lags, or a number n for 1 to n.

    Returns
    -------
    pandas.DataFrame
        Zeros and ones on the rows of ``y``, with a column such as ``"lag1<-2"`` for each threshold
        and lag.

    Raises
    ------
    InputError
        If ``y`` is not one series, no threshold is given, or a lag is not a positive integer.

    Examples
    --------
    >>> import jaxvol as jv
    >>> jv.threshold_dummies([0.5, -2.5, 0.1, 1.0], below=-2, lags=2)
       lag1<-2  lag2<-2
    0      0.0      0.0
    1      0.0      0.0
    2      1.0      0.0
    3      0.0      1.0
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
    """Return a dummy for each value of the dates' attribute ``field``, other than ``base``.

    ``names`` labels the attribute's values, which are counted from ``first``.
    """
    table, dates = read_dates(given)
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError("dates holds lengths of time, which have no place in the calendar.")
    codes = np.asarray(getattr(dates, field)) - first
    columns = {names[code]: codes == code for code in np.unique(codes).tolist()}
    if base is not None:
        left_out = checks.choice("base", base, ["first", *columns])
        del columns[next(iter(columns)) if left_out == "first" else left_out]
    return pd.DataFrame(columns, table.index, dtype=float)
