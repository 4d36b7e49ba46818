"""The conversion of prices to returns."""

from collections.abc import Hashable
from typing import overload

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike
from jaxvol.data import checks
from jaxvol.data.long_tables import several_series
from jaxvol.data.suspect_values import warn_of_suspect_prices
from jaxvol.data.tables import as_table
from jaxvol.errors import InputError


@overload
def to_returns(
    prices: pd.DataFrame, *, percent: bool = ..., log: bool = ..., id: Hashable | None = ...
) -> pd.DataFrame: ...
@overload
def to_returns(
    prices: "pd.Series[float]", *, percent: bool = ..., log: bool = ...
) -> "pd.Series[float]": ...
@overload
def to_returns(
    prices: DataLike, *, percent: bool = ..., log: bool = ..., id: Hashable | None = ...
) -> "pd.Series[float] | pd.DataFrame": ...
def to_returns(
    prices: DataLike, *, percent: bool = False, log: bool = True, id: Hashable | None = None
) -> "pd.Series[float] | pd.DataFrame":
    """Compute the returns of one price series, or of each column of a table.

    Dated prices are put in time order, and a return carries the date on which it ends. A missing
    price is bridged: the next return runs from the last price there was. A date on which no series
    has a return is left out; in a table, a series without one there holds NaN.

    Parameters
    ----------
    prices : array_like, Series, DataFrame or dict of columns
        Positive prices, with time down the rows. NaN marks a missing one.
    percent : bool, default False
        Whether to multiply the returns by 100.
    log : bool, default True
        True gives ln(P[t] / P[t-1]), and False gives P[t] / P[t-1] − 1.
    id : hashable, optional
        The column that names the series, if ``prices`` is a long table, as in ``fit_many``. The
        returns have one series a column.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        A Series for one-dimensional input, and otherwise a DataFrame.

    Raises
    ------
    InputError
        If a price is not a positive, finite number, or no series has two prices.

    Warns
    -----
    DataWarning
        If a change of price looks like an unadjusted split, or like one wrong price. The returns
        are still those of the prices as given.

    Examples
    --------
    >>> import jaxvol as jv
    >>> jv.to_returns([100, 110, 99], log=False).round(2).tolist()
    [0.1, -0.1]
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> len(returns), round(float(returns.std()), 2)
    (1197, 1.88)
    """
    factor = 100.0 if checks.flag("percent", percent) else 1.0
    table = as_table("prices", prices) if id is None else several_series("prices", prices, id)
    table.require_readable()
    values = table.values.astype(float)
    bad = np.argwhere((values <= 0) | np.isinf(values))
    if len(bad):
        row, column = bad[0]
        raise InputError(
            f"{table.subject(column)} is {values[row, column]:g} at {table.place(row)}, and a "
            "price must be positive and finite. Mark a missing price with NaN. If these are "
            "returns already, fit them as they are."
        )
    warn_of_suspect_prices(table)
    frame = pd.DataFrame(values, table.index, table.columns)
    ratio = frame / frame.ffill().shift()
    changes = np.log(ratio) if checks.flag("log", log) else ratio - 1
    returns = pd.DataFrame(factor * changes).dropna(how="all")
    if returns.empty:
        raise InputError("prices needs at least 2 values in a series to give a return.")
    if table.vector:
        return returns.iloc[:, 0].rename(table.columns[0] if table.named else None)
    return returns
