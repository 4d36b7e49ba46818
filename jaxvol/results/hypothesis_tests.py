"""Tests of a series or of residuals, and the result that all tests share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import InputError
from jaxvol.results.report import Report, Reported
from jaxvol.stats import serial


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest(Reported):
    """The outcome of a statistical test, or of several at once.

    For several tests, ``statistic``, ``df`` and ``pvalue`` are Series with one entry a test.

    Attributes
    ----------
    name : str
        The test's name.
    null : str
        Its null hypothesis.
    statistic : float or Series
        The test statistic.
    df : int, Series or None
        The degrees of freedom of its χ² distribution, or None if it is standard normal.
    pvalue : float or Series
        The probability of a statistic further from zero under the null hypothesis.
    notes : tuple of str
        What qualifies the test, such as the rows that it left out.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> test = jv.ljung_box(returns, 5)
    >>> test.null
    'no autocorrelation'
    >>> round(test.statistic, 2), test.df, round(test.pvalue, 3)
    (7.04, 5, 0.218)
    """

    name: str
    null: str
    # A union of float and Series would make every use of these fail a user's type check.
    statistic: Any
    df: Any
    notes: tuple[str, ...] = ()

    @property
    def pvalue(self) -> Any:
        """The probability of a statistic further from zero under the null hypothesis."""
        values = (
            scipy.special.chdtrc(1, self.statistic**2)
            if self.df is None
            else scipy.special.chdtrc(self.df, self.statistic)
        )
        return values.rename("pvalue") if isinstance(values, pd.Series) else float(values)

    def summary(self) -> Report:
        """Tabulate the statistic and its p-value, with the null hypothesis and any notes.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        columns = {"statistic": self.statistic, "df": self.df, "p-value": self.pvalue}
        table = pd.DataFrame(columns, getattr(self.statistic, "index", [""]))
        if self.df is None:
            table = table.drop(columns="df")
        return Report(self.name, [], table, [f"Null hypothesis: {self.null}.", *self.notes])


def arch_lm(y: DataLike, lags: int | Iterable[int], *, missing: str = "raise") -> HypothesisTest:
    """Test a series for ARCH effects, by Engle's Lagrange multiplier test.

    The statistic is the number of rows times R², in the regression of y² on a constant and its own
    lags. Without ARCH it is χ² with ``lags`` degrees of freedom. The series is taken as given, and
    is not demeaned. ``Fit.arch_lm`` tests a fit's residuals.

    Parameters
    ----------
    y : array_like
        One series.
    lags : int or sequence of int
        The number of lags, or several numbers for one test each.
    missing : {"raise", "drop"}, default "raise"
        ``"drop"`` skips rows with a gap. Leading and trailing gaps are always trimmed.

    Returns
    -------
    HypothesisTest
        The statistic and its p-value. For several ``lags`` they are Series indexed by those.

    Raises
    ------
    InputError
        If the squares of ``y`` do not vary, or ``y`` is too short for ``lags``.

    References
    ----------
    Engle, R. F. (1982). Autoregressive conditional heteroscedasticity with estimates of the
    variance of United Kingdom inflation.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> test = jv.arch_lm(returns - returns.mean(), 5)
    >>> round(test.statistic, 1), test.pvalue < 0.001
    (192.1, True)
    """
    values = _read_series(y, missing)
    counts = _read_lags(lags, len(values), (len(values) - 2) // 2)
    if np.ptp(np.abs(values[max(counts) :])) == 0:
        raise InputError("The squares of y do not vary, so there is nothing to test.")
    return _test_by_lags("ARCH-LM test", "no ARCH effects", serial.arch_lm, values, lags, counts)


def ljung_box(y: DataLike, lags: int | Iterable[int], *, missing: str = "raise") -> HypothesisTest:
    """Test that the first autocorrelations of a series are zero, by the Ljung-Box test.

    With r[k] the sample autocorrelation at lag k, the statistic is

        Q = n (n + 2) Σ r[k]² / (n − k),    k = 1, ..., lags

    For white noise it is χ² with ``lags`` degrees of freedom.

    Parameters
    ----------
    y : array_like
        One series. Pass its squares to test those.
    lags : int or sequence of int
        The number of autocorrelations, or several numbers for one test each.
    missing : {"raise", "drop"}, default "raise"
        ``"drop"`` skips rows with a gap. Leading and trailing gaps are always trimmed.

    Returns
    -------
    HypothesisTest
        The statistic and its p-value. For several ``lags`` they are Series indexed by those.

    Raises
    ------
    InputError
        If ``y`` does not vary, or is too short for ``lags``.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> jv.ljung_box(returns, [1, 5]).pvalue.round(3).to_dict()
    {1: 0.199, 5: 0.218}
    >>> round(jv.ljung_box(returns**2, 5).statistic, 1)
    335.6
    """
    values = _read_series(y, missing)
    counts = _read_lags(lags, len(values), len(values) - 1)
    return _test_by_lags(
        "Ljung-Box test", "no autocorrelation", serial.ljung_box, values, lags, counts
    )


def of_residuals(z: Floats, lags: int) -> HypothesisTest:
    """Run the tests of ``Fit.diagnostics`` on standardised residuals of shape (nobs,)."""
    lags = checks.integer("lags", lags, 1)
    tests = {
        "Ljung-Box": (ljung_box(z, lags).statistic, lags),
        "Ljung-Box on squares": (ljung_box(z**2, lags).statistic, lags),
        "ARCH-LM": (arch_lm(z, lags).statistic, lags),
    }
    sign, negative_size, positive_size, joint = serial.sign_bias(z)
    tests |= {
        "Sign bias": (sign, 1),
        "Negative size bias": (negative_size, 1),
        "Positive size bias": (positive_size, 1),
        "Joint sign and size bias": (joint, 3),
        "Jarque-Bera": (serial.jarque_bera(z), 2),
    }
    table = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df"])
    null = "the standardised residuals are independent, and for Jarque-Bera also normal"
    return HypothesisTest("Residual diagnostics", null, table["statistic"], table["df"])


def _read_series(y: DataLike, missing: str) -> Floats:
    """Return the usable values of one series, of shape (nobs,), and refuse a constant one."""
    panel = read_panel(one_series("y", y, "Choose a column."), missing=missing)
    values = np.asarray(panel.y.values[panel.positions(0), 0], np.float64)
    if len(values) and np.ptp(values) == 0:
        raise InputError(f"y does not vary: every value is {values[0]:g}.")
    return values


def _read_lags(lags: int | Iterable[int], nobs: int, most: int) -> list[int]:
    """Return one number of lags or several as a list, and refuse any above ``most``."""
    given = lags if isinstance(lags, Iterable) and not isinstance(lags, str) else [lags]
    counts = [checks.integer("lags", count, 1) for count in given]
    if not counts:
        raise InputError("lags is empty. Give a number of lags, or a list of them.")
    if max(counts) > most:
        raise InputError(
            f"y has {nobs} observations, which allow at most {max(most, 0)} lags; "
            f"got {max(counts)}."
        )
    return counts


def _test_by_lags(
    name: str,
    null: str,
    statistic: Callable[[Floats, int], float],
    values: Floats,
    lags: int | Iterable[int],
    counts: list[int],
) -> HypothesisTest:
    """Compute ``statistic(values, count)`` for each of ``counts``, as one χ² test or several.

    ``lags`` is the user's argument, whose form decides whether the result holds numbers or Series.
    """
    found = [float(statistic(values, count)) for count in counts]
    if not isinstance(lags, Iterable):
        return HypothesisTest(name, null, found[0], counts[0])
    index = pd.Index(counts, name="lags")
    return HypothesisTest(
        name, null, pd.Series(found, index, name="statistic"), pd.Series(counts, index, name="df")
    )
