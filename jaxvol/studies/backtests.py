"""``backtest`` and ``diebold_mariano``, for forecasts from any source."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxvol.analysis import risk
from jaxvol.data import checks
from jaxvol.data.errors import InputError
from jaxvol.data.panel import Floats
from jaxvol.data.slips import warn_of_units
from jaxvol.data.tables import align, one_series
from jaxvol.fitting.diagnostics import HypothesisTest
from jaxvol.fitting.forecast import read_level


def backtest(returns: Any, value_at_risk: Any, level: float) -> HypothesisTest:
    """Test one-step forecasts of the value at risk by their breaches.

    The result has three likelihood-ratio tests: ``"Kupiec"``, that the rate of breaches is
    ``level``; ``"Christoffersen"``, that a breach does not depend on the day before; and
    ``"joint"``, of both. Rows that either series lacks are left out.

    Args:
        returns: The observations.
        value_at_risk: The forecast for each, as a positive loss.
        level: The probability of a breach that the forecasts claim.
    """
    level = read_level(level)
    actual, limit = _paired({"returns": returns, "value_at_risk": value_at_risk})
    if (limit < 0).all():
        raise InputError("value_at_risk is negative throughout. Give it as a positive loss.")
    # Under a normal law this has the median size of the returns.
    warn_of_units(
        "returns",
        actual,
        "the forecasts",
        limit * scipy.special.ndtri(0.25) / scipy.special.ndtri(level),
    )
    breaches = actual < -limit
    coverage, independence = risk.kupiec(breaches, level), risk.independence(breaches)
    labels = ["Kupiec", "Christoffersen", "joint"]
    return HypothesisTest(
        f"Backtest of the {100 * level:g}% VaR: {breaches.sum():,} breaches in {len(breaches):,}",
        "breaches come at the stated rate (Kupiec), and independently (Christoffersen)",
        pd.Series([coverage, independence, coverage + independence], labels, name="statistic"),
        pd.Series([1, 1, 2], labels, name="df"),
    )


def diebold_mariano(first: Any, second: Any, *, lags: int | None = None) -> HypothesisTest:
    """Test that two forecasts have the same mean loss. A negative statistic favours the first.

    Args:
        first, second: Their losses, such as those of ``Rolling.loss``. Rows that either lacks are
            left out.
        lags: Those of the Newey-West variance; by default the cube root of the rows.
    """
    differences = np.subtract(*_paired({"first": first, "second": second}))
    count = len(differences)
    lags = int(np.cbrt(count)) if lags is None else checks.integer("lags", lags, 0, count - 1)
    if np.ptp(differences) == 0:
        raise InputError("The losses differ by the same amount in every row, so there is no test.")
    statistic = risk.diebold_mariano(differences, lags)
    return HypothesisTest("Diebold-Mariano test", "the mean losses are equal", statistic, None)


def _paired(given: dict[str, Any]) -> Floats:
    """Two series on the rows that both have."""
    first, second = (one_series(name, data, "Choose a column.") for name, data in given.items())
    values = np.array([first.values[:, 0], align(second, first).values[:, 0]], float)
    for side, row in np.argwhere(np.isinf(values))[:1]:
        raise InputError(f"{list(given)[side]} is infinite at {first.place(row)}.")
    values = values[:, ~np.isnan(values).any(axis=0)]
    if values.shape[1] < 2:
        raise InputError(f"{' and '.join(given)} have fewer than 2 rows in common.")
    return values
