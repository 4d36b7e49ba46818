"""Read the series that a test of forecasts is given, on the rows that all of them have."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data import checks
from jaxvol.data.tables import Table, align, one_series
from jaxvol.errors import InputError
from jaxvol.results.forecast_parts import MAX_HORIZON


class CommonRows(NamedTuple):
    """Several series on the n rows that all have.

    Attributes
    ----------
    values
        Their values, of shape (series, n).
    rows
        The positions of those rows among the rows that the first series has, of shape (n,).
    notes
        A sentence that counts the rows left out, if there are any.
    first, positions
        The first series as it was given, and the positions (n,) of the rows in it.
    """

    values: Floats
    rows: Positions
    notes: tuple[str, ...]
    first: Table
    positions: Positions

    def place(self, row: int) -> str:
        """Name one of the n rows for a message."""
        return self.first.place(int(self.positions[row]))


def common_rows(given: Mapping[str, DataLike]) -> CommonRows:
    """Check and align series, given under the names of their arguments."""
    names = list(given)
    tables = [one_series(name, data, "Choose a column.") for name, data in given.items()]
    first = tables[0]
    others = [align(table, first) for table in tables[1:]]
    values = np.array([table.values[:, 0] for table in (first, *others)], float)
    if len(infinite := np.argwhere(np.isinf(values))):
        side, row = infinite[0]
        raise InputError(f"{names[side]} is infinite at {first.place(row)}.")
    present = np.flatnonzero(~np.isnan(values[0]))
    rows = np.flatnonzero(~np.isnan(values[:, present]).any(axis=0))
    leading = ", ".join(names[:-1])
    if len(rows) < 2:
        raise InputError(f"{leading} and {names[-1]} have fewer than 2 rows in common.")
    notes: tuple[str, ...] = ()
    if lost := max(len(table.index) for table in tables) - len(rows):
        notes = (f"{lost:,} rows are left out, on which {leading} or {names[-1]} is missing.",)
    return CommonRows(values[:, present[rows]], rows, notes, first, present[rows])


def read_horizon(horizon: object, count: int) -> int:
    """Return ``horizon``, if ``count`` rows hold two forecasts so long that do not overlap."""
    steps = checks.integer("horizon", horizon, 1, MAX_HORIZON)
    if count < 2 * steps:
        raise InputError(
            f"A test of {steps:,}-step forecasts needs at least {2 * steps:,} rows, and there are "
            f"{count:,}. Give a longer sample."
        )
    return steps


def horizon_of(series: Iterable[object]) -> int:
    """Return the longest horizon that a ``Rolling`` has marked any of these series with, or 1."""
    marks = (getattr(each, "attrs", {}).get("horizon", 1) for each in series)
    return max(checks.integer("The marked horizon", mark, 1) for mark in marks)
