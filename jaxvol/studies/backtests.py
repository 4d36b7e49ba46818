"""``backtest`` and ``diebold_mariano``, for forecasts from any source."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data import checks
from jaxvol.data.data_warnings import warn_of_units
from jaxvol.data.tables import align, one_series
from jaxvol.errors import InputError
from jaxvol.results.forecast import read_level
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.stats import risk


def backtest(returns: DataLike, value_at_risk: DataLike, level: float) -> HypothesisTest:
    """Test one-step forecasts of the value at risk by their breaches.

    The result has three likelihood-ratio tests: ``"Kupiec"``, that the rate of breaches is
    ``level``; ``"Christoffersen"``, that a breach does not depend on the day before; and
    ``"joint"``, of both. Rows that either series lacks are left out, and counted in a note.

    Args:
        returns: The observations.
        value_at_risk: The forecast for each, as a positive loss.
        level: The probability of a breach that the forecasts claim.
    """
    level = read_level(level)
    pair = _read_pair({"returns": returns, "value_at_risk": value_at_risk})
    actual, limit = pair.first, pair.second
    if (limit < 0).all():
        raise InputError("value_at_risk is negative throughout. Give it as a positive loss.")
    # Under a normal distribution this has the median size of the returns.
    typical_size = limit * scipy.special.ndtri(0.25) / scipy.special.ndtri(level)
    warn_of_units("returns", actual, "the forecasts", typical_size)
    breaches = actual < -limit
    # Only rows that were left out for want of a forecast break the chain of days.
    forecast_gaps = np.diff(pair.rows) > 1
    coverage = risk.kupiec(breaches, level)
    independence = risk.independence(breaches, forecast_gaps)
    labels = ["Kupiec", "Christoffersen", "joint"]
    return HypothesisTest(
        f"Backtest of the {100 * level:g}% VaR: {breaches.sum():,} breaches in {len(breaches):,}",
        "breaches come at the stated rate (Kupiec), and independently (Christoffersen)",
        pd.Series([coverage, independence, coverage + independence], labels, name="statistic"),
        pd.Series([1, 1, 2], labels, name="df"),
        pair.notes,
    )


def diebold_mariano(
    first: DataLike, second: DataLike, *, lags: int | None = None
) -> HypothesisTest:
    """Test that two forecasts have the same mean loss. A negative statistic favours the first.

    Args:
        first, second: Their losses, such as those of ``Rolling.loss``. Rows that either lacks are
            left out.
        lags: Those of the Newey-West variance; by default the cube root of the rows.
    """
    pair = _read_pair({"first": first, "second": second})
    differences = pair.first - pair.second
    count = len(differences)
    lags = int(np.cbrt(count)) if lags is None else checks.integer("lags", lags, 0, count - 1)
    if np.ptp(differences) == 0:
        raise InputError("The losses differ by the same amount in every row, so there is no test.")
    statistic = risk.diebold_mariano(differences, lags)
    return HypothesisTest(
        "Diebold-Mariano test", "the mean losses are equal", statistic, None, pair.notes
    )


class _Pair(NamedTuple):
    """Two series on the n rows that both have.

    Attributes
    ----------
    first, second
        Their values, each of shape (n,).
    rows
        The positions of those rows among the rows that the first series has, of shape (n,).
    notes
        A sentence that counts the rows left out, if there are any.
    """

    first: Floats
    second: Floats
    rows: Positions
    notes: tuple[str, ...]


def _read_pair(given: Mapping[str, DataLike]) -> _Pair:
    """Check and align two series, given under the names of their arguments."""
    first, second = (one_series(name, data, "Choose a column.") for name, data in given.items())
    values = np.array([first.values[:, 0], align(second, first).values[:, 0]], float)
    if len(infinite := np.argwhere(np.isinf(values))):
        side, row = infinite[0]
        raise InputError(f"{list(given)[side]} is infinite at {first.place(row)}.")
    values = values[:, ~np.isnan(values[0])]
    rows = np.flatnonzero(~np.isnan(values[1]))
    if len(rows) < 2:
        raise InputError(f"{' and '.join(given)} have fewer than 2 rows in common.")
    notes: tuple[str, ...] = ()
    if lost := max(len(first.index), len(second.index)) - len(rows):
        notes = (f"{lost:,} rows are left out, on which {' or '.join(given)} is missing.",)
    return _Pair(values[0, rows], values[1, rows], rows, notes)
