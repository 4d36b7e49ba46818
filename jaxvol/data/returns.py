"""From prices to returns."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data import checks
from jaxvol.data.tables import as_table
from jaxvol.errors import InputError


def to_returns(prices: Any, *, percent: bool = False, log: bool = True) -> Any:
    """The returns of one price series, or of each column of a table.

    Dated prices are put in time order, and a return carries the date on which it ends. A missing
    price is bridged: the next return runs from the last price there was. A date on which no
    series has a return is left out; in a table, a series without one there holds NaN.

    Args:
        prices: Positive prices, with time down the rows.
        percent: Multiply the returns by 100.
        log: Give ln(P[t] / P[t-1]). False gives P[t] / P[t-1] − 1.

    Returns:
        A pandas Series for one-dimensional input, otherwise a DataFrame.

    Raises:
        InputError: If a price is not a positive, finite number.
    """
    factor = 100.0 if checks.flag("percent", percent) else 1.0
    table = as_table("prices", prices).require_readable()
    values = table.values.astype(float)
    for row, column in np.argwhere((values <= 0) | np.isinf(values))[:1]:
        raise InputError(
            f"{table.subject(column)} is {values[row, column]:g} at {table.place(row)}, and a "
            "price must be positive and finite. Mark a missing price with NaN. If these are "
            "returns already, fit them as they are."
        )
    frame = pd.DataFrame(values, table.index, table.columns)
    ratio = frame / frame.ffill().shift()
    changes = np.log(ratio) if checks.flag("log", log) else ratio - 1
    returns = pd.DataFrame(factor * changes).dropna(how="all")
    if returns.empty:
        raise InputError("prices needs at least 2 values in a series to give a return.")
    if table.vector:
        return returns.iloc[:, 0].rename(table.columns[0] if table.named else None)
    return returns
