"""Time gaps between dates, which the continuous-time models take as ``dt``."""

from collections.abc import Sequence
from datetime import timedelta
from typing import cast, overload

import numpy as np
import pandas as pd

from jaxvol.data.tables import Table, as_table, row_keys
from jaxvol.errors import InputError, shown

_Unit = str | timedelta | np.timedelta64


@overload
def time_gaps(dates: pd.DataFrame, *, unit: _Unit = ...) -> pd.DataFrame: ...
@overload
def time_gaps(dates: "pd.Series[float] | pd.Index", *, unit: _Unit = ...) -> "pd.Series[float]": ...
@overload
def time_gaps(dates: object, *, unit: _Unit = ...) -> "pd.Series[float] | pd.DataFrame": ...
def time_gaps(dates: object, *, unit: _Unit = "1D") -> "pd.Series[float] | pd.DataFrame":
    """Compute the time from each date to the next, for use as ``dt``.

    Give it the prices, and its rows are those of ``to_returns``: dates are put in order, and a
    missing price is bridged. Gaps taken from returns lack the first, which a fit then leaves out.

    Stamps that all show one time of day are whole calendar days apart, whatever the clocks did in
    between. Any others are apart by the time that elapsed.

    Parameters
    ----------
    dates : Series, DataFrame or sequence of dates
        Dated prices, as one series or a table; or the dates themselves.
    unit : str or timedelta, default "1D"
        The unit of time, as ``pandas.Timedelta`` reads it, such as ``"1h"`` or ``"365.25D"``.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        The gaps, each labelled by the date on which it ends. A table gives a DataFrame with the
        gaps of each column.

    Raises
    ------
    InputError
        If there are fewer than two dates, one is missing or repeated, or ``unit`` is not a positive
        length of time.

    Examples
    --------
    A weekend makes a gap of three days.

    >>> import jaxvol as jv
    >>> jv.time_gaps(["2024-01-04", "2024-01-05", "2024-01-08"]).tolist()
    [1.0, 3.0]
    """
    length = _read_unit(unit)
    table, index = read_dates(dates)
    if isinstance(index, pd.DatetimeIndex):
        clock = index.tz_localize(None)
        index = clock if (clock - clock.normalize()).nunique() == 1 else index
    stamps = pd.Series(index)
    gaps = np.full(table.values.shape, np.nan)
    for j, column in enumerate(table.values.T):
        rows = np.flatnonzero(~np.isnan(column))
        gaps[rows, j] = stamps.iloc[rows].diff() / length
    frame = pd.DataFrame(gaps, table.index, table.columns).dropna(how="all")
    if frame.empty:
        raise InputError("dates needs at least 2 dates to give a gap.")
    return frame.iloc[:, 0].rename("dt") if table.vector else frame


def read_dates(given: object) -> tuple[Table, pd.DatetimeIndex | pd.TimedeltaIndex]:
    """Read dated data or bare dates, and return a table in time order and each row's instant.

    The instant of a period, such as a month, is its end.
    """
    table = as_table("dates", _as_dated_data(given)).require_readable()
    dates = row_keys(table)
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp(how="end")
    if not isinstance(dates, pd.DatetimeIndex | pd.TimedeltaIndex) or dates.empty:
        raise InputError(
            "dates holds no dates. Give a series with a DatetimeIndex, or the dates themselves."
        )
    return table, dates


def _read_unit(unit: object) -> pd.Timedelta:
    """Return ``unit`` as a positive length of time. A bare number is refused as ambiguous."""
    try:
        if isinstance(unit, timedelta | np.timedelta64) or (
            isinstance(unit, str) and not unit.strip().isdigit()
        ):
            length = pd.Timedelta(f"1{unit}" if isinstance(unit, str) and unit.isalpha() else unit)
            if length > pd.Timedelta(0):
                return length
    except ValueError:
        pass
    raise InputError(f'unit must be a length of time, such as "1D" or "5min"; got {shown(unit)}.')


def _as_dated_data(given: object) -> object:
    """Turn bare dates into the index of a series of zeros, and return anything else unchanged."""
    if isinstance(given, str) or not hasattr(given, "__len__"):
        return given
    items = cast("Sequence[str]", given)
    if np.ndim(items) != 1:
        return given
    labels = pd.Index(given if isinstance(given, pd.Index | pd.Series) else list(items))
    if isinstance(given, pd.Series) and pd.api.types.is_numeric_dtype(given.infer_objects()):
        return given
    return pd.Series(0.0, labels)
