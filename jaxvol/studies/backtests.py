"""The backtests, which judge forecasts from any source.

They align the user's series and label the results. The statistics are in ``stats.risk`` and
``stats.breach_tests``, and the simulation that gives p-values is in ``stats.breach_null``.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from jaxvol.array_types import DataLike
from jaxvol.data import checks
from jaxvol.data.data_warnings import warn_of_units
from jaxvol.errors import InputError
from jaxvol.results.forecast_parts import read_level
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.stats import breach_null, breach_tests, risk
from jaxvol.studies.forecast_rows import common_rows, horizon_of, read_horizon

# With fewer expected breaches than this that do not overlap, a test rejects only gross errors.
_FEW_BREACHES = 5
# With fewer than this, the χ² limit is a poor guide.
_ROUGH_BREACHES = 15


def backtest(
    returns: DataLike,
    value_at_risk: DataLike,
    level: float,
    *,
    horizon: int | None = None,
    cumulative: bool | None = None,
    tail: str = "lower",
) -> HypothesisTest:
    """Test forecasts of the value at risk by their breaches.

    Rows that either series lacks are left out, and counted in a note.

    Parameters
    ----------
    returns : array-like
        The observations.
    value_at_risk : array-like
        The forecast for each, as a positive loss. Labelled series are aligned by label.
    level : float
        The probability of a breach that the forecasts claim.
    horizon : int, optional
        The number of steps of forecasts that were made every day, of a sum or of the last step
        alone. Beyond 1 they overlap, and even correct ones are breached in clusters. The p-values
        are then simulated, and Christoffersen's test links days that are ``horizon`` apart. The
        default is the horizon with which a ``Rolling`` marks its forecasts, or else 1.
    cumulative : bool, optional
        Whether those forecasts are of sums. By default their mark says so, or else the returns'
        autocorrelation does.
    tail : {"lower", "upper"}, default "lower"
        ``"upper"`` is for a short position, whose loss is the return itself.

    Returns
    -------
    HypothesisTest
        Three likelihood-ratio tests: ``"Kupiec"``, that the rate of breaches is ``level``;
        ``"Christoffersen"``, that a breach does not depend on the day before; and ``"joint"``, of
        both.

    Raises
    ------
    InputError
        If a value is infinite, the series share too few rows, or every forecast is negative.

    Warns
    -----
    DataWarning
        If the returns and the forecasts seem to be in different units.

    Notes
    -----
    At one step the p-values are those of the χ² limit, which is rough with few breaches. At 5%, and
    with 5 breaches expected, Kupiec's test rejects about 7% of correct forecasts, and the other two
    about 2%. ``dynamic_quantile`` tests the same two things, and keeps its size.

    Examples
    --------
    A value at risk from the last 250 days' standard deviation and the normal distribution:

    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> limit = 2.326 * returns.rolling(250).std().shift(1)
    >>> jv.backtest(returns, limit, 0.01).statistic.round(2).to_dict()
    {'Kupiec': 4.89, 'Christoffersen': 4.49, 'joint': 9.38}
    """
    sample = _Sample(
        {"returns": returns, "value_at_risk": value_at_risk}, level, horizon, cumulative, tail
    )
    labels, title = ["Kupiec", "Christoffersen", "joint"], sample.title("Backtest", "VaR")
    null = "breaches come at the stated rate (Kupiec), and independently (Christoffersen)"
    if sample.horizon == 1:
        coverage = risk.kupiec(sample.breaches, sample.level)
        # Only rows that were left out for want of a forecast break the chain of days.
        independence = risk.independence(sample.breaches, np.diff(sample.days) > 1)
        ratios = pd.Series([coverage, independence, coverage + independence], labels)
        df = pd.Series([1, 1, 2], labels, name="df")
        notes = sample.common.notes
        if sample.level * len(sample.days) < _ROUGH_BREACHES:
            notes += (
                "With so few breaches expected, Kupiec's and Christoffersen's p-values are rough. "
                "The dynamic quantile test keeps its size.",
            )
        return HypothesisTest(title, null, ratios.rename("statistic"), df, notes)
    observed, simulated = (
        breach_tests.coverage_ratios(breaches, sample.level, sample.horizon)
        for breaches in (sample.observed, sample.simulated())
    )
    return HypothesisTest(
        title,
        null.replace("independently", f"independently {sample.horizon} days apart"),
        pd.Series(observed[:, 0], labels, name="statistic"),
        None,
        sample.notes(),
        pd.Series(list(map(breach_null.pvalue, observed[:, 0], simulated)), labels, name="pvalue"),
    )


def dynamic_quantile(
    returns: DataLike,
    value_at_risk: DataLike,
    level: float,
    *,
    lags: int = 4,
    horizon: int | None = None,
    cumulative: bool | None = None,
    tail: str = "lower",
) -> HypothesisTest:
    """Test that breaches of the value at risk cannot be predicted, by the dynamic quantile test.

    Each day's hit, 1(breach) − ``level``, is regressed on a constant, the day's value at risk and
    the last ``lags`` hits known at the forecast's origin. The statistic is the explained sum of
    squares over ``level`` (1 − ``level``). Its χ² limit rejects too often with few breaches, so the
    p-value is simulated, from a fixed seed.

    Parameters
    ----------
    returns : array-like
        The observations.
    value_at_risk : array-like
        The forecast for each, as a positive loss. Labelled series are aligned by label.
    level : float
        The probability of a breach that the forecasts claim.
    lags : int, default 4
        The number of past hits among the regressors.
    horizon, cumulative, tail
        As in ``backtest``.

    Returns
    -------
    HypothesisTest
        The statistic and its p-value. ``df`` is the number of regressors.

    Raises
    ------
    InputError
        As in ``backtest``, and if too few days have all their lags.

    References
    ----------
    Engle, R. F. and Manganelli, S. (2004). CAViaR: Conditional autoregressive value at risk by
    regression quantiles.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> limit = 2.326 * returns.rolling(250).std().shift(1)
    >>> test = jv.dynamic_quantile(returns, limit, 0.01)
    >>> round(test.statistic, 1), test.df, test.pvalue < 0.01
    (74.6, 6, True)
    """
    sample = _Sample(
        {"returns": returns, "value_at_risk": value_at_risk}, level, horizon, cumulative, tail
    )
    lags = checks.integer("lags", lags, 0, checks.MAX_LAG)
    steps = range(sample.horizon, sample.horizon + lags)
    days = sample.observed.days_with(steps)
    if len(days) <= lags + 2:
        raise InputError(
            f"Only {len(days):,} days have a forecast and {lags} earlier ones to regress on. "
            "Give a longer sample, or fewer lags."
        )
    limit = sample.limit[np.searchsorted(sample.days, days)]
    observed, simulated = (
        breach_tests.dynamic_quantile(breaches, limit, sample.level, steps)
        for breaches in (sample.observed, sample.simulated())
    )
    return HypothesisTest(
        sample.title("Dynamic quantile test", "VaR"),
        "breaches come at the stated rate, whatever the VaR and the earlier breaches",
        float(observed[0]),
        1 + breach_tests.varies(limit) + lags,
        sample.notes(),
        breach_null.pvalue(observed[0], simulated),
    )


def backtest_shortfall(
    returns: DataLike,
    value_at_risk: DataLike,
    expected_shortfall: DataLike,
    level: float,
    *,
    horizon: int | None = None,
    cumulative: bool | None = None,
    tail: str = "lower",
) -> HypothesisTest:
    """Test forecasts of the expected shortfall by the losses beyond the value at risk.

    The statistic is the share by which the realised shortfall exceeds the forecast one:

        Z = mean((VaR + max(loss − VaR, 0) / level) / ES) − 1

    Its expectation is 0 for correct forecasts, and a small error in the VaR hardly moves it. The
    two-sided p-value is simulated, from a fixed seed. There the losses beyond the VaR have the tail
    of the t distribution with the forecasts' ratio of ES to VaR.

    Parameters
    ----------
    returns : array-like
        The observations.
    value_at_risk : array-like
        The forecast for each, as a positive loss. Labelled series are aligned by label.
    expected_shortfall : array-like
        The forecast mean of the losses beyond ``value_at_risk``.
    level : float
        The probability of a breach that the forecasts claim.
    horizon, cumulative, tail
        As in ``backtest``.

    Returns
    -------
    HypothesisTest
        A positive statistic says that the forecasts understate the risk. A note says if there are
        too few breaches to tell much.

    Raises
    ------
    InputError
        As in ``backtest``, and if a shortfall is not positive or is below its value at risk.

    References
    ----------
    Acerbi, C. and Szekely, B. (2017). General properties of backtestable statistics.

    Examples
    --------
    Normal forecasts at 2.5%, from the last 250 days' standard deviation:

    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> volatility = returns.rolling(250).std().shift(1)
    >>> test = jv.backtest_shortfall(returns, 1.960 * volatility, 2.338 * volatility, 0.025)
    >>> round(test.statistic, 2), test.pvalue < 0.01
    (0.18, True)
    """
    given = {"returns": returns, "value_at_risk": value_at_risk}
    sample = _Sample(
        given | {"expected_shortfall": expected_shortfall}, level, horizon, cumulative, tail
    )
    limit, shortfall = sample.common.values[1:]
    if len(bad := np.flatnonzero((shortfall <= 0) | (shortfall < limit))):
        raise InputError(
            f"expected_shortfall is {shortfall[bad[0]]:g} at {sample.common.place(bad[0])}, where "
            f"value_at_risk is {limit[bad[0]]:g}. Give it as a positive loss, no less than that."
        )
    warn_of_units("expected_shortfall", shortfall, "the values at risk", limit)
    statistic = breach_tests.shortfall_error(sample.returns, limit, shortfall, sample.level)
    correct = sample.simulated()
    simulated = breach_tests.simulated_shortfall_errors(correct, limit, shortfall, sample.level)
    sides = (breach_null.pvalue(sign * statistic, sign * simulated) for sign in (1, -1))
    notes = sample.notes()
    if sample.breaches.sum() < _FEW_BREACHES:
        notes += (f"With fewer than {_FEW_BREACHES} breaches, little is known of the shortfall.",)
    return HypothesisTest(
        sample.title("Backtest", "expected shortfall"),
        "the expected shortfall is right. A positive statistic says that it is too low",
        statistic,
        None,
        notes,
        min(2 * min(sides), 1.0),
    )


class _Sample:
    """The checked arguments of a backtest, on the n rows that all its series have.

    Attributes
    ----------
    returns, limit, breaches
        The position's returns, their value at risk, and whether it is breached, each of shape (n,).
    days
        The rows' positions (n,) from the first of them, which skip the days with no forecast.
    observed
        The breaches on all the days from the first row to the last.
    """

    def __init__(
        self,
        given: Mapping[str, DataLike],
        level: float,
        horizon: int | None,
        cumulative: bool | None,
        tail: str,
    ) -> None:
        self.level = read_level(level)
        self.upper = checks.choice("tail", tail, ("lower", "upper")) == "upper"
        self.common = common_rows(given)
        actual, self.limit = self.common.values[:2]
        steps = horizon_of(given.values()) if horizon is None else horizon
        self.horizon = read_horizon(steps, len(actual))
        if cumulative is None:
            cumulative = getattr(given["value_at_risk"], "attrs", {}).get("cumulative")
        if (self.limit < 0).all():
            raise InputError("value_at_risk is negative throughout. Give it as a positive loss.")
        # Under a normal distribution this has the median size of the returns.
        typical_size = self.limit * scipy.special.ndtri(0.25) / scipy.special.ndtri(self.level)
        warn_of_units("returns", actual, "the forecasts", typical_size)
        self.returns = -actual if self.upper else actual
        self.breaches = self.returns < -self.limit
        self.days = self.common.rows - self.common.rows[0]
        hits, known = np.bincount(self.days, self.breaches), np.bincount(self.days) > 0
        self.observed = breach_tests.Breaches(hits[None].astype(float), known)
        self.overlap = breach_null.overlap_of(self.returns, self.horizon)
        if cumulative is not None:
            sums = checks.flag("cumulative", cumulative) and self.horizon > 1
            self.overlap = breach_null.Overlap(self.horizon, sums)

    def simulated(self) -> breach_tests.Breaches:
        """Return samples of the breaches of correct forecasts, on the same days."""
        held = 40 * breach_null.SAMPLES * (4 * self.horizon + int(2 * self.level * len(self.days)))
        checks.fits_in_memory("The simulation of this test", held, "Test a part of the sample.")
        return breach_tests.correct_breaches(self.observed.known, self.level, self.overlap)

    def title(self, test: str, measure: str) -> str:
        """Name the test and the forecasts, and count the breaches."""
        steps = ""
        if self.horizon > 1:
            sums = self.overlap.sums
            steps = f" of {self.horizon}-step sums" if sums else f" of step {self.horizon} alone"
        side = " of a short position" if self.upper else ""
        counts = f"{self.breaches.sum():,} breaches in {len(self.breaches):,}"
        return f"{test} of the {100 * self.level:g}% {measure}{steps}{side}: {counts}"

    def notes(self) -> tuple[str, ...]:
        """Say what was left out, how a p-value was simulated, and if the sample is short."""
        how = f"Simulated p-values are from {breach_null.SAMPLES:,} samples of correct forecasts"
        if self.horizon > 1:
            what = "sums of {} days" if self.overlap.sums else "single days {} steps ahead"
            how += f" of {what.format(self.horizon)}, which overlap, under "
            how += breach_null.OVERLAP_MODEL
        notes = (*self.common.notes, f"{how}.")
        separate = len(self.days) / (self.horizon if self.overlap.sums else 1)
        if self.level * separate < _FEW_BREACHES:
            notes += ("Too few separate breaches are expected to detect any but a large error.",)
        return notes
