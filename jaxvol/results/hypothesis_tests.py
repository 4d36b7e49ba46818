"""Tests of a series or of residuals, and the result that all tests share."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import scipy

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.panel import read_panel
from jaxvol.data.tables import one_series
from jaxvol.errors import InputError
from jaxvol.io.saved_keys import Record
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.stats import serial

# The summary of a panel's tests shows so many series and notes, and a note names so many series.
_MOST_ROWS, _MOST_NOTES, _MOST_NAMES = 40, 12, 5
NO_TEST = "No test."


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest(Saved):
    """The outcome of a statistical test, or of several at once.

    For several tests, ``statistic``, ``df`` and ``pvalue`` are Series with one entry a test. For
    a panel they have one entry a series, or are DataFrames with a row a test and a column a series.

    Attributes
    ----------
    name : str
        The test's name.
    null : str
        Its null hypothesis.
    statistic : float, Series or DataFrame
        The test statistic.
    df : int, Series, DataFrame or None
        The degrees of freedom of its χ² distribution in large samples, or None if it has another.
    pvalue : float, Series or DataFrame
        The probability of a statistic further from zero under the null hypothesis.
    notes : tuple of str
        What qualifies the test, such as the rows that it left out.
    given_pvalue : float, Series, DataFrame or None
        The p-value, if it is not that of the χ² or, without ``df``, of the standard normal
        distribution. A note then says where it is from.
    series_notes : Series or None
        For a panel, each series' own notes as one text, which is empty if it has none.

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
    given_pvalue: Any = None
    series_notes: Any = None

    @property
    def pvalue(self) -> Any:
        """The probability of a statistic further from zero under the null hypothesis."""
        if self.given_pvalue is not None:
            return self.given_pvalue
        values = (
            scipy.special.chdtrc(1, self.statistic**2)
            if self.df is None
            else scipy.special.chdtrc(self.df, self.statistic)
        )
        return values.rename("pvalue") if isinstance(values, pd.Series) else float(values)

    def rejects(self, alpha: float = 0.05) -> Any:
        """Say whether the p-value is below ``alpha``.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test.

        Returns
        -------
        bool, Series or DataFrame
            In the shape of ``pvalue``. An entry with no test is missing, where ``pvalue < alpha``
            would count it as no rejection.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> jv.ljung_box(returns, 5).rejects(), jv.ljung_box(returns**2, 5).rejects(0.01)
        (False, True)
        """
        is_below = self.pvalue < checks.tail(alpha)
        if np.ndim(is_below) == 0:
            return bool(is_below)
        return is_below.astype("boolean").mask(self.pvalue.isna())

    def to_frame(self) -> pd.DataFrame:
        """Return the figures as a table.

        Returns
        -------
        pandas.DataFrame
            One row a test or a series, with ``statistic``, any ``df``, and ``p-value``. For several
            tests of a panel it has one row a series, and each test's p-value in a column.
        """
        if isinstance(self.statistic, pd.DataFrame):
            return pd.DataFrame(self.pvalue.T, copy=True)
        columns = {"statistic": self.statistic, "df": self.df, "p-value": self.pvalue}
        table = pd.DataFrame(columns, getattr(self.statistic, "index", [""]))
        return table.drop(columns="df") if self.df is None else table

    def summary(self) -> Report:
        """Tabulate the statistic and its p-value, with the null hypothesis and any notes.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        notes = [f"Null hypothesis: {self.null}.", *self.notes[:_MOST_NOTES]]
        if len(self.notes) > _MOST_NOTES:
            notes.append(f"There are {len(self.notes) - _MOST_NOTES:,} more remarks; see notes.")
        if isinstance(self.statistic, pd.DataFrame):
            notes.insert(0, "The table has the p-values.")
        table = self.to_frame()
        if self.given_pvalue is not None and len(table) > _MOST_ROWS:
            notes.append(f"These are the first {_MOST_ROWS} of {len(table):,} series; see pvalue.")
            table = table.iloc[:_MOST_ROWS]
        return Report(self.name, [], table, notes)

    def _record(self) -> Record:
        figures = {"statistic": self.statistic, "df": self.df, "given_pvalue": self.given_pvalue}
        words = {"name": self.name, "null": self.null, "notes": tuple(self.notes)}
        if self.series_notes is not None:
            words["series_notes"] = tuple(self.series_notes)
        return words | {key: _figures_record(value) for key, value in figures.items()}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        statistic, df, pvalue = (
            _restore_figures(record[key]) for key in ("statistic", "df", "given_pvalue")
        )
        own = record.get("series_notes")
        if own is not None:
            own = pd.Series(own, cast("pd.DataFrame", statistic).axes[-1], name="notes")
        return cls(record["name"], record["null"], statistic, df, record["notes"], pvalue, own)


def stacked(
    tests: Mapping[Hashable, HypothesisTest | str], name: str | None = None
) -> HypothesisTest:
    """Join the same test of each series of a panel into one result.

    A text in place of a test is the reason why that series has none, which gives NaN and a note.
    Numbers become Series, and Series become DataFrames with one column a series. ``name`` is the
    title, by default the first test's up to any colon, after which it counts its own breaches.
    If no series has a test, ``InputError`` gives the first one's reason.
    """
    made = {key: test for key, test in tests.items() if isinstance(test, HypothesisTest)}
    if not made:
        reasons = [f"{key!r}: {reason}" for key, reason in tests.items()]
        raise InputError(" ".join(["No series can be tested.", *reasons[:1]]))
    first, series = next(iter(made.values())), pd.Index(list(tests))

    def join(field: str) -> "pd.Series[float] | pd.DataFrame":
        missing = first.statistic * np.nan
        found = [getattr(made[key], field) if key in made else missing for key in tests]
        if isinstance(first.statistic, pd.Series):
            return pd.DataFrame(np.column_stack(found), first.statistic.index, series)
        return pd.Series(found, series, name=field)

    remarks = {
        key: [f"{NO_TEST} {test}"] if isinstance(test, str) else test.notes
        for key, test in tests.items()
    }
    return HypothesisTest(
        name or first.name.partition(":")[0],
        first.null,
        join("statistic"),
        None if first.df is None else join("df"),
        shared_notes(remarks, len(made)),
        join("pvalue"),
        pd.Series([" ".join(own) for own in remarks.values()], series, name="notes"),
    )


def shared_notes(notes: Mapping[Hashable, Iterable[str]], everyone: int) -> tuple[str, ...]:
    """Give each distinct note once, after the names that have it unless ``everyone`` of them do."""
    holders: dict[str, list[str]] = {}
    for key, own in notes.items():
        for note in own:
            holders.setdefault(note, []).append(str(key))

    def named(note: str, keys: list[str]) -> str:
        if len(keys) == everyone and not note.startswith(NO_TEST):
            return note
        others = f" and {len(keys) - _MOST_NAMES:,} more" if len(keys) > _MOST_NAMES else ""
        return f"{', '.join(keys[:_MOST_NAMES])}{others}: {note}"

    # A series with no test matters most, and a summary may not have room for all the notes.
    ordered = sorted(holders, key=lambda note: not note.startswith(NO_TEST))
    return tuple(named(note, holders[note]) for note in ordered)


def _figures_record(figures: object) -> object:
    """Return a number or None as it is, and a Series or DataFrame as its values and labels."""
    if isinstance(figures, pd.DataFrame):
        return {"data": figures.to_numpy(), "index": figures.index, "columns": figures.columns}
    if isinstance(figures, pd.Series):
        return {"data": figures.to_numpy(), "index": figures.index, "name": figures.name}
    return figures


def _restore_figures(record: object) -> object:
    """Invert ``_figures_record``."""
    if not isinstance(record, dict):
        return record
    return pd.DataFrame(**record) if "columns" in record else pd.Series(**record)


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
