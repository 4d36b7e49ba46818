"""``SmoothEstimate``, which derives variances and intervals from ``smooth_function``'s draws."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.io.saved_keys import Keys, Record
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved

_SAVED = Keys(
    *("moments", "nobs", "scheme", "block_length"),
    labels="_labels",
    value="_value",
    linear="_linear",
    draws="_draws",
)


@dataclass(frozen=True, repr=False, eq=False)
class SmoothEstimate(Saved):
    """A function of product moments with its block bootstrap, as ``smooth_function`` returns it.

    The types below are for a function that gives one number. If it gives a vector or a dict, each
    float that describes it is a pandas Series, and ``estimates`` is a DataFrame.

    Attributes
    ----------
    value : float
        The function of the sample moments.
    variance, std_err : float
        Its variance by the delta method on the resampled moments, and the square root of that.
    direct_variance, direct_std_err : float
        The variance of the function's own draws, and the square root of that.
    estimates : pandas.Series
        The function in each draw.
    moments : numpy.ndarray
        The sample moments.
    nobs : int
        The number of rows of products that were resampled.
    scheme : str
        The kind of blocks.
    block_length : float
        Their length, or their mean length.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> volatility = jv.smooth_function(returns, [(2,)], lambda m: m[0] ** 0.5, block_length=20)
    >>> round(volatility.value, 2), round(volatility.std_err, 2)
    (1.88, 0.12)
    >>> volatility.conf_int().round(2)
           lower  upper
    value   1.66   2.11
    """

    moments: Floats
    nobs: int
    scheme: str
    block_length: float
    # The names of the function's k results, or None if it gives one bare number.
    _labels: list[str] | None
    # The function of the sample moments, of shape (k,).
    _value: Floats
    # Each draw's deviation from that, to first order, of shape (draws, k).
    _linear: Floats
    # The function of each draw's moments, of shape (draws, k).
    _draws: Floats

    @property
    def value(self) -> "float | pd.Series[float]":
        """The function of the sample moments."""
        return self._labelled(self._value, "value")

    @property
    def variance(self) -> "float | pd.Series[float]":
        """A′ΣA, with A the function's gradient and Σ the bootstrap covariance of the moments."""
        return self._labelled(self._linear.var(axis=0, ddof=1), "variance")

    @property
    def std_err(self) -> "float | pd.Series[float]":
        """The square root of ``variance``."""
        return self._labelled(self._linear.std(axis=0, ddof=1), "std_err")

    @property
    def direct_variance(self) -> "float | pd.Series[float]":
        """The variance of the function itself, over the draws in which it is finite."""
        return self._labelled(self._direct_spread**2, "direct_variance")

    @property
    def direct_std_err(self) -> "float | pd.Series[float]":
        """The square root of ``direct_variance``."""
        return self._labelled(self._direct_spread, "direct_std_err")

    @property
    def estimates(self) -> "pd.Series[float] | pd.DataFrame":
        """The function in each draw, one a row; NaN where it is not finite."""
        return self._frame if self._labels else self._frame["value"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals of coverage ``1 - alpha``, over the finite draws.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability that an interval misses.

        Returns
        -------
        pandas.DataFrame
            The columns ``lower`` and ``upper``, with one row for each of the function's results.
        """
        tail = checks.tail(alpha) / 2
        return self._frame.quantile([tail, 1 - tail]).set_axis(["lower", "upper"]).T

    def summary(self) -> Report:
        """Tabulate the estimate, its two standard errors and its 95% percentile interval.

        Returns
        -------
        Report
            One row for each of the function's results, with the settings of the bootstrap.
        """
        interval = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        columns = {
            "estimate": self.value,
            "std. error": self.std_err,
            "direct": self.direct_std_err,
        }
        facts = [
            ("Blocks", self.scheme),
            ("Block length", f"{self.block_length:.5g}"),
            ("Rows", f"{self.nobs:,}"),
            ("Draws", f"{len(self._draws):,}"),
        ]
        if failed := np.isnan(self._draws).any(axis=1).sum():
            facts.append(("Draws not finite", f"{failed:,}"))
        note = (
            "The standard error is by the function's gradient. The direct one and the interval "
            "come from the function of each draw."
        )
        table = pd.DataFrame(columns, interval.index).join(interval)
        return Report("A smooth function of product moments", facts, table, [note])

    @property
    def _direct_spread(self) -> Floats:
        """The standard deviation of each result over its finite draws, of shape (k,)."""
        columns = (column[~np.isnan(column)] for column in self._draws.T)
        return np.array([x.std(ddof=1) if len(x) > 1 else np.nan for x in columns])

    @property
    def _frame(self) -> pd.DataFrame:
        index = pd.RangeIndex(len(self._draws), name="draw")
        return pd.DataFrame(self._draws, index, self._labels or ["value"], copy=True)

    def _labelled(self, values: Floats, name: str) -> "float | pd.Series[float]":
        """Present a figure for each of the k results: as a float if the function gives just one."""
        if self._labels is None:
            return float(values[0])
        return pd.Series(values, self._labels, name=name, copy=True)

    def _record(self) -> Record:
        return _SAVED.record(self)

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(**_SAVED.arguments(record))
