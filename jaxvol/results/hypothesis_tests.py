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
    """A test. For several tests at once, the numbers are pandas Series.

    Attributes:
        name: The test.
        null: Its null hypothesis.
        statistic, df: The statistic, and its χ² degrees of freedom; None if it is standard normal.
        notes: What qualifies the test, such as the rows that it left out.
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
        """The statistic and its p-value."""
        columns = {"statistic": self.statistic, "df": self.df, "p-value": self.pvalue}
        table = pd.DataFrame(columns, getattr(self.statistic, "index", [""]))
        if self.df is None:
            table = table.drop(columns="df")
        return Report(self.name, [], table, [f"Null hypothesis: {self.null}.", *self.notes])


def arch_lm(y: DataLike, lags: int | Iterable[int], *, missing: str = "raise") -> HypothesisTest:
    """Engle's test for ARCH: the rows times R² of y² on a constant and its own lags.

    The series is taken as given, and is not demeaned. ``Fit.arch_lm`` tests a fit's residuals.

    Args:
        y: One series.
        lags: How many lags, or a list for one test each.
        missing: As in ``fit``.
    """
    values = _read_series(y, missing)
    counts = _read_lags(lags, len(values), (len(values) - 2) // 2)
    if np.ptp(np.abs(values[max(counts) :])) == 0:
        raise InputError("The squares of y do not vary, so there is nothing to test.")
    return _test_by_lags("ARCH-LM test", "no ARCH effects", serial.arch_lm, values, lags, counts)


def ljung_box(y: DataLike, lags: int | Iterable[int], *, missing: str = "raise") -> HypothesisTest:
    """The Ljung-Box test that the first autocorrelations of a series are zero.

    Args:
        y: One series. Pass its squares to test those.
        lags: How many autocorrelations, which is also the degrees of freedom; or a list.
        missing: As in ``fit``.
    """
    values = _read_series(y, missing)
    counts = _read_lags(lags, len(values), len(values) - 1)
    return _test_by_lags(
        "Ljung-Box test", "no autocorrelation", serial.ljung_box, values, lags, counts
    )


def of_residuals(z: Floats, lags: int) -> HypothesisTest:
    """The usual tests of standardised residuals, as one table."""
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
    panel = read_panel(one_series("y", y, "Choose a column."), missing=missing)
    values = np.asarray(panel.y.values[panel.positions(0), 0], np.float64)
    if len(values) and np.ptp(values) == 0:
        raise InputError(f"y does not vary: every value is {values[0]:g}.")
    return values


def _read_lags(lags: int | Iterable[int], nobs: int, most: int) -> list[int]:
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
    found = [float(statistic(values, count)) for count in counts]
    if not isinstance(lags, Iterable):
        return HypothesisTest(name, null, found[0], counts[0])
    index = pd.Index(counts, name="lags")
    return HypothesisTest(
        name, null, pd.Series(found, index, name="statistic"), pd.Series(counts, index, name="df")
    )
