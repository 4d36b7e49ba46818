"""The low-frequency periods, such as months, into which a mixed-frequency model cuts its rows.

A period goes by a number, which is equal on all its rows and differs from that of its neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.calendars import next_dates
from jaxvol.data.tables import Table, row_keys
from jaxvol.errors import InputError

# Each calendar period, with its name in pandas and the trading days that it usually has. A week
# runs from Sunday to Saturday, so that a market that opens on Sunday night has whole weeks.
_CALENDAR = {"W": ("W-SAT", 5), "M": ("M", 21), "Q": ("Q", 63), "Y": ("Y", 252)}
# Fewer values of the long-run component cannot tell its level, its slope and its weights apart.
_FEWEST_FITTED = 3


class Periods(NamedTuple):
    """The periods of a model.

    Attributes
    ----------
    length
        ``"W"``, ``"M"``, ``"Q"`` or ``"Y"`` for a calendar period, or a number of rows.
    lags
        How many periods go by before the likelihood has a term.
    """

    length: str | int
    lags: int

    @property
    def usual_rows(self) -> int:
        """The rows in a period of daily data."""
        return _CALENDAR[self.length][1] if isinstance(self.length, str) else self.length

    def numbers(self, y: Table) -> Floats:
        """Number the period of each row, in shape (rows, 1), or (rows, series) if they differ.

        Periods of so many rows are counted from each series' first observation.
        """
        if isinstance(self.length, int):
            first = np.isnan(y.values).argmin(axis=0) if len(y.index) else np.zeros(1)
            return np.asarray((np.arange(len(y.index))[:, None] - first) // self.length, float)
        if not has_dates(y):
            raise InputError(
                f"{y.name} has no dates, so its rows cannot be put in calendar periods. Give it "
                f"dates, or give the model a number of rows, as in period={self.usual_rows}."
            )
        return self._of_dates(row_keys(y))[:, None]

    def coming(self, y: Table, last: int, count: int) -> Floats:
        """Number the periods of the ``count`` rows after row ``last`` of one series."""
        if isinstance(self.length, int):
            rows = last + 1 - np.isnan(y.values[:, 0]).argmin() + np.arange(count)
            return np.asarray(rows // self.length, float)
        dates = next_dates(y, last, count)
        if dates is None:
            # Rows that follow no pattern are taken to go on at their usual pace.
            past = _as_stamps(row_keys(y)[max(last - 60, 0) : last + 1])
            pace = (past[-1] - past[0]) / max(len(past) - 1, 1)
            dates = pd.DatetimeIndex([past[-1] + pace * step for step in range(1, count + 1)])
        return self._of_dates(dates)

    def lead(self, numbers: Floats) -> int:
        """Count the rows of the first ``lags`` periods, given the period of each row."""
        starts = _starts(numbers)
        return int(starts[self.lags]) if len(starts) > self.lags else len(numbers)

    def check(self, subject: str, numbers: Floats, *, estimating: bool) -> None:
        """Refuse a series with too few periods for the lags."""
        count, fewest = len(_starts(numbers)), self.lags + (_FEWEST_FITTED if estimating else 1)
        if count < fewest:
            raise InputError(
                f"{subject} spans {count} periods, and this model needs at least {fewest}, since "
                f"the first {self.lags} only serve as lags. Give a longer series, or give the "
                "model fewer lags or a shorter period."
            )

    def _of_dates(self, dates: pd.Index) -> Floats:
        assert isinstance(self.length, str)
        return np.asarray(_as_stamps(dates).to_period(_CALENDAR[self.length][0]).astype(int), float)


def read_length(period: object) -> str | int:
    """Check a model's ``period``: the letter of a calendar period, or a number of rows."""
    if isinstance(period, str):
        return checks.choice("period", period, _CALENDAR)
    return checks.integer("period", period, 1)


def has_dates(table: Table) -> bool:
    """Tell whether a table's rows are labelled by dates."""
    return isinstance(row_keys(table), pd.DatetimeIndex | pd.PeriodIndex)


def require_constant(subject: str, x: Floats, numbers: Floats, place: Callable[[int], str]) -> None:
    """Refuse a driver ``x`` that moves within a period. ``place`` names a row for the message."""
    moves = (np.diff(numbers) == 0) & (np.abs(np.diff(x)) > 1e-9 * np.abs(x).max())
    if moves.any():
        row = int(moves.argmax()) + 1
        raise InputError(
            f"{subject} changes within a period, from {x[row - 1]:g} to {x[row]:g} at "
            f"{place(row)}. Repeat one value on all the rows of a period, or give the model the "
            "period at which it changes."
        )


def require_movement(subject: str, y: Floats, numbers: Floats, place: Callable[[int], str]) -> None:
    """Refuse a finished period in which every return is zero, and so has no log mean square."""
    starts = _starts(numbers)
    still = np.add.reduceat(y != 0, starts)[:-1] == 0
    if still.any():
        raise InputError(
            f"{subject} is zero throughout the period from {place(int(starts[still.argmax()]))}, "
            "whose mean square has no logarithm. Drop those rows, or give a driver as midas_x."
        )


def _starts(numbers: Floats) -> np.ndarray:
    """Return the first row of each period."""
    return np.flatnonzero(np.diff(numbers, prepend=np.inf))


def _as_stamps(dates: pd.Index) -> pd.DatetimeIndex:
    """Return dates as the time on the local clock."""
    stamps = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else pd.DatetimeIndex(dates)
    return stamps.tz_localize(None)
