"""The functions ``backtest`` and ``diebold_mariano``, which judge forecasts from any source.

They align the user's series and label the results. The statistics are in ``stats.risk``.
"""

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
from jaxvol.results.forecast_parts import read_level
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.stats import risk


def backtest(returns: DataLike, value_at_risk: DataLike, level: float) -> HypothesisTest:
    """Test one-step forecasts of the value at risk by their breaches.

    Rows that either series lacks are left out, and counted in a note.

    Parameters
    ----------
    returns : array-like
        The observations.
    value_at_risk : array-like
        The forecast for each, as a positive loss. Two labelled series are aligned by label.
    level : float
        The probability of a breach that the forecasts claim.

    Returns
    -------
    HypothesisTest
        Three likelihood-ratio tests: ``"Kupiec"``, that the rate of breaches is ``level``;
        ``"Christoffersen"``, that a breach does not depend on the day before; and ``"joint"``, of
        both.

    Raises
    ------
    InputError
        If a value is infinite, the series share fewer than two rows, or every forecast is negative.

    Warns
    -----
    DataWarning
        If the returns and the forecasts seem to be in different units.

    Examples
    --------
    A value at risk from the last 250 days' standard deviation and the normal distribution:

    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> limit = 2.326 * returns.rolling(250).std().shift(1)
    >>> jv.backtest(returns, limit, 0.01).statistic.round(2).to_dict()
    {'Kupiec': 4.89, 'Christoffersen': 4.49, 'joint': 9.38}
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
    """Test that two series of forecasts have the same mean loss.

    Parameters
    ----------
    first, second : array-like
        The loss of each forecast, such as ``Rolling.loss`` gives. Rows that either series lacks
        are left out, and counted in a note.
    lags : int, optional
        The lags in the Newey-West variance. The default is the cube root of the number of rows.

    Returns
    -------
    HypothesisTest
        A statistic that is standard normal under the null hypothesis. A negative one favours
        ``first``.

    Raises
    ------
    InputError
        If a loss is infinite, the series share fewer than two rows, or their difference is
        constant.

    Examples
    --------
    The squared errors of two moving averages, as forecasts of the squared return:

    >>> import jaxvol as jv
    >>> squares = jv.to_returns(jv.datasets.dax(), percent=True) ** 2
    >>> month, year = (squares.rolling(days).mean().shift(1) for days in (20, 250))
    >>> test = jv.diebold_mariano((squares - month) ** 2, (squares - year) ** 2)
    >>> round(test.statistic, 2), round(test.pvalue, 2)
    (-2.34, 0.02)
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
