"""From dates to the time gaps between them."""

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
    """The time from each date to the next, for ``dt=``, labelled by the date on which it ends.

    Give it the prices, and its rows are those of ``to_returns``: dates are put in order, and a
    missing price is bridged. Gaps taken from returns lack the first, which a fit then leaves out.

    Stamps that all show one time of day are whole calendar days apart, whatever the clocks did
    in between. Any others are apart by the time that elapsed.

    Args:
        dates: Dated prices, one series or a table; or the dates themselves.
        unit: The unit of time, as ``pandas.Timedelta`` reads it: ``"1h"``, ``"365.25D"``.

    Returns:
        A pandas Series, or for a table a DataFrame with the gaps of each column.

    Raises:
        InputError: If there are no dates, or one is missing or repeated.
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
    """Dated data or bare dates as a table in time order, with the instant of each row."""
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
    """Dated data as they are, and bare dates as the index of a series."""
    if isinstance(given, str) or not hasattr(given, "__len__"):
        return given
    items = cast("Sequence[str]", given)
    if np.ndim(items) != 1:
        return given
    labels = pd.Index(given if isinstance(given, pd.Index | pd.Series) else list(items))
    if isinstance(given, pd.Series) and pd.api.types.is_numeric_dtype(given.infer_objects()):
        return given
    return pd.Series(0.0, labels)
