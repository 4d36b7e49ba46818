"""The function ``diebold_mariano``, which compares the losses of two series of forecasts."""

import numpy as np
import scipy

from jaxvol.array_types import DataLike
from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.stats import risk
from jaxvol.studies.forecast_rows import common_rows, horizon_of, read_horizon


def diebold_mariano(
    first: DataLike, second: DataLike, *, lags: int | None = None, horizon: int | None = None
) -> HypothesisTest:
    """Test that two series of forecasts have the same mean loss.

    Parameters
    ----------
    first, second : array-like
        The loss of each forecast, such as ``Rolling.loss`` gives. Rows that either series lacks
        are left out, and counted in a note.
    lags : int, optional
        The lags in the Newey-West variance. The default is the cube root of the number of rows,
        plus 2 (``horizon`` − 1).
    horizon : int, optional
        The number of steps of forecasts that were made every day, and so overlap. The default is
        the horizon with which ``Rolling.loss`` marks its result, or else 1. Beyond 1 the p-value is
        from a t distribution, which allows for the error in a variance with so many lags.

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
    common = common_rows({"first": first, "second": second})
    differences = common.values[0] - common.values[1]
    count, notes = len(differences), common.notes
    horizon = read_horizon(horizon_of([first, second]) if horizon is None else horizon, count)
    if lags is None:
        lags = min(int(np.cbrt(count)) + 2 * (horizon - 1), count - 1)
    lags = checks.integer("lags", lags, 0, count - 1)
    if np.ptp(differences) == 0:
        raise InputError("The losses differ by the same amount in every row, so there is no test.")
    statistic, pvalue = risk.diebold_mariano(differences, lags), None
    if horizon > 1:
        # Bartlett's window has 1.5 n / (lags + 1) equivalent degrees of freedom, and taking out the
        # mean shrinks the variance by about (lags + 1) / n.
        share = (lags + 1) / (count + 1)
        statistic *= float(np.sqrt(1 - share))
        pvalue = float(2 * scipy.special.stdtr(1.5 / share, -abs(statistic)))
        notes += (
            f"The {horizon}-step forecasts overlap. The variance has {lags} lags, and the p-value "
            f"is from a t distribution with {1.5 / share:,.0f} degrees of freedom.",
        )
        if lags < horizon - 1:
            notes += (f"The overlap spans {horizon - 1} lags, so the p-value may be too small.",)
    return HypothesisTest(
        "Diebold-Mariano test", "the mean losses are equal", statistic, None, notes, pvalue
    )
