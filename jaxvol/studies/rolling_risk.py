"""The risk, backtests and losses of rolling forecasts, for one series or a panel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.data.data_warnings import warn_of_units
from jaxvol.data.tables import Table
from jaxvol.errors import InputError
from jaxvol.results.forecast_parts import as_loss, read_level, read_tail
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.stats import risk
from jaxvol.studies import backtests
from jaxvol.studies.rolled_series import SOURCES
from jaxvol.studies.rolling_figures import Labelled, RollingFigures

_RISK_LOSSES = ("tick", "joint")


class RollingRisk(RollingFigures[Labelled]):
    """The methods that need a value at risk, or that score the forecasts."""

    # What a subclass writes.

    def _read_proxy(self, proxy: DataLike) -> tuple[Table, np.ndarray, np.ndarray]:
        """Return a proxy as a table, with the row and the column of each observation in it."""
        raise NotImplementedError

    def _test(self, test: Callable[..., HypothesisTest], *arrays: Floats) -> HypothesisTest:
        """Run a test on each series' part of some arrays, which are as ``_label`` takes them."""
        raise NotImplementedError

    # Risk.

    def value_at_risk(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> Labelled:
        """Forecast the loss that is exceeded with probability ``level``.

        Beyond one step it is from simulated paths, whose random numbers all dates share.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a larger loss.
        method : {"auto", "exact", "historical"}, default "auto"
            ``"exact"`` takes the errors from the model's distribution, and ``"historical"`` from
            the window's standardised residuals. ``"auto"`` is the first, unless the fit assumes no
            distribution or, at one step, the model's variance is hidden.
        cumulative : bool, default False
            Whether to take the sum of the ``horizon`` observations that end on the date.
        tail : {"lower", "upper"}, default "lower"
            ``"upper"`` gives the loss of a short position.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Each date's value at risk, with a loss as a positive number.
        """
        limit = self._risk(level, method, cumulative, tail)[0]
        return self._marked(limit, "value_at_risk", cumulative)

    def expected_shortfall(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> Labelled:
        """Forecast the mean of the losses beyond ``value_at_risk``.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Each date's expected shortfall, with a loss as a positive number.
        """
        shortfall = self._risk(level, method, cumulative, tail)[1]
        return self._marked(shortfall, "expected_shortfall", cumulative)

    def breaches(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> Labelled:
        """Mark the dates on which the loss exceeded ``value_at_risk``.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Booleans. A date with no forecast is ``pandas.NA``, which a sum or a mean leaves out.
        """
        return _flags(self._label(self._breaches(level, method, cumulative, tail), "breaches"))

    def backtest(
        self,
        level: float = 0.01,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> HypothesisTest:
        """Test ``value_at_risk`` by its breaches, as ``jaxvol.backtest`` does at this horizon.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        HypothesisTest
            The tests of Kupiec and of Christoffersen, and their joint test.
        """
        limit = self._risk(level, method, cumulative, tail)[0]
        test = partial(backtests.backtest, level=level, **self._overlap(cumulative), tail=tail)
        return self._test(test, self._actual(cumulative), limit)

    def dynamic_quantile(
        self,
        level: float = 0.01,
        *,
        lags: int = 4,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> HypothesisTest:
        """Test that nothing known at the origin predicts a breach, as ``jaxvol.dynamic_quantile``.

        Parameters
        ----------
        level, method, cumulative, tail
            As in ``value_at_risk``.
        lags : int, default 4
            The number of earlier breaches among the predictors.

        Returns
        -------
        HypothesisTest
            Engle and Manganelli's test.
        """
        limit = self._risk(level, method, cumulative, tail)[0]
        test = partial(
            backtests.dynamic_quantile, level=level, **self._overlap(cumulative), tail=tail
        )
        return self._test(partial(test, lags=lags), self._actual(cumulative), limit)

    def backtest_shortfall(
        self,
        level: float = 0.025,
        *,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> HypothesisTest:
        """Test ``expected_shortfall``, as ``jaxvol.backtest_shortfall`` does at this horizon.

        Parameters
        ----------
        level : float, default 0.025
            The probability of a loss beyond the value at risk.
        method, cumulative, tail
            As in ``value_at_risk``.

        Returns
        -------
        HypothesisTest
            The test that the losses beyond the value at risk have the forecast mean.
        """
        limit, shortfall = self._risk(level, method, cumulative, tail)
        test = partial(
            backtests.backtest_shortfall, level=level, **self._overlap(cumulative), tail=tail
        )
        return self._test(test, self._actual(cumulative), limit, shortfall)

    def loss(
        self,
        kind: str = "qlike",
        *,
        proxy: DataLike | None = None,
        level: float | None = None,
        method: str = "auto",
        cumulative: bool = False,
        tail: str = "lower",
    ) -> Labelled:
        """Score each forecast. ``diebold_mariano`` and ``model_confidence_set`` compare scores.

        Parameters
        ----------
        kind : {"qlike", "squared", "tick", "joint"}, default "qlike"
            For a variance h, ``"qlike"`` is ln h + proxy/h and ``"squared"`` is (proxy − h)².
            ``"tick"`` is the quantile loss of the value at risk. ``"joint"`` is Fissler and
            Ziegel's loss of it and the expected shortfall together.
        proxy : array-like, optional
            For the first two, a measure of each date's true variance, such as realised variance.
            By default it is the squared error of the mean's forecast.
        level, method, tail
            For the last two, as in ``value_at_risk``. The level is 0.01 by default.
        cumulative : bool, default False
            Whether to score the sum of the ``horizon`` observations, against that of any ``proxy``.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Each date's loss. Lower is better. ``attrs["horizon"]`` records the horizon, so that a
            test can allow for overlapping forecasts.
        """
        checks.choice("kind", kind, (*risk.LOSSES, *_RISK_LOSSES))
        given = {"level": level is not None, "method": method != "auto", "tail": tail != "lower"}
        if kind in _RISK_LOSSES:
            given = {"proxy": proxy is not None}
        if unused := [name for name in given if given[name]]:
            raise InputError(f"{unused[0]} has no effect on the {kind} loss. Leave it out.")
        if kind in _RISK_LOSSES:
            values = self._risk_loss(
                kind, 0.01 if level is None else level, method, cumulative, tail
            )
        else:
            values = risk.loss(kind, *self._proxy_and_variance(proxy, cumulative))
        return self._marked(values, kind, cumulative)

    def _overlap(self, cumulative: bool) -> dict[str, Any]:
        """Return the arguments by which a test allows for the overlap of these forecasts."""
        return {"horizon": self.horizon, "cumulative": bool(cumulative)}

    def _marked(self, values: Floats, name: str, cumulative: bool) -> Labelled:
        """Label some figures, and note in their ``attrs`` how they overlap, for a test to read."""
        labelled = self._label(values, name)
        labelled.attrs.update(self._overlap(cumulative).items())
        return labelled

    # Tables.

    def _risk_notes(self, method: str, tail: str) -> list[str]:
        """Return the notes that say which value at risk a summary tests."""
        notes = ["The VaR is that of a short position."] if tail == "upper" else []
        if np.isinf(self._moment(1)).any():
            notes.append(
                "The expected variance is infinite at this step, and so are its losses. The VaR "
                "exists, but the expected shortfall is only the paths' average."
            )
        if method == "historical" or (method == "auto" and self._rolled.resamples):
            if self.horizon == 1:
                notes.append("The VaR takes the quantile of each window's standardised residuals.")
            elif method == "historical":
                notes.append("The VaR is from paths that resample each window's residuals.")
        return notes

    def _table(
        self, index: pd.Index, level: float, method: str, cumulative: bool, tail: str
    ) -> pd.DataFrame:
        """Return the table of ``to_frame``, with one row for each of ``_kept``."""
        limit, shortfall = self._risk(level, method, cumulative, tail)
        breaches = _flags(pd.Series(self._breaches(level, method, cumulative, tail), index))
        columns = {
            "actual": self._actual(cumulative),
            "mean": self._mean(cumulative),
            "variance": self._moment(3 if cumulative else 1),
            "value_at_risk": limit,
            "expected_shortfall": shortfall,
            "breaches": breaches.array,
            "source": pd.Series(SOURCES[self._sources.codes], dtype=str).array,
        }
        return pd.DataFrame(columns, index)

    # Flat arrays.

    def _check_risk(self, level: float, method: str, cumulative: bool, tail: str) -> float:
        """Check the arguments of ``value_at_risk``, and return the probability of its quantile."""
        checks.choice("method", method, ("auto", "exact", "historical"))
        checks.flag("cumulative", cumulative)
        return read_tail(level, tail)

    def _risk(self, level: float, method: str, cumulative: bool, tail: str) -> Floats:
        """Return the value at risk and the expected shortfall, of shape (2, n)."""
        probability = self._check_risk(level, method, cumulative, tail)
        found = self._rolled.tail(probability, method, self.horizon, bool(cumulative))
        return as_loss(found[:, self._kept], probability)

    def _breaches(self, level: float, method: str, cumulative: bool, tail: str) -> Floats:
        """Return 1 for a breach, 0 for none, and NaN where there is no forecast."""
        limit = self._risk(level, method, cumulative, tail)[0]
        lost = as_loss(self._actual(cumulative), read_tail(level, tail))
        return np.where(np.isnan(limit), np.nan, lost > limit)

    def _risk_loss(
        self, kind: str, level: float, method: str, cumulative: bool, tail: str
    ) -> Floats:
        """Return the tick loss or the joint loss. A short position's returns change their sign."""
        limit, shortfall = self._risk(level, method, cumulative, tail)
        returns = -as_loss(self._actual(cumulative), read_tail(level, tail))
        if kind == "tick":
            return risk.tick_loss(returns, limit, read_level(level))
        return risk.joint_loss(returns, limit, shortfall, read_level(level))

    def _proxy_and_variance(
        self, proxy: DataLike | None, cumulative: bool
    ) -> tuple[Floats, Floats]:
        """Return a measure of each date's variance, and the forecast of what it measures."""
        if proxy is None:
            errors = self._actual(cumulative) - self._mean(cumulative)
            return errors**2, self._moment(3 if cumulative else 2)
        table, rows, columns = self._read_proxy(proxy)
        values = table.values[rows, columns].astype(float)
        needed = np.zeros(len(values), bool)
        for step in range(0 if cumulative else self.horizon - 1, self.horizon):
            needed[self._kept + step] = True
        if len(bad := np.flatnonzero(needed & (~(values >= 0) | np.isinf(values)))):
            subject = table.subject(columns[bad[0]]) if len(table.columns) > 1 else "proxy"
            where = table.place(rows[bad[0]])
            raise InputError(f"{subject} is {values[bad[0]]:g} at {where}, not a variance.")
        measure = self._at_step(values, cumulative)
        variance = self._summed(1) if cumulative else self._moment(1)
        warn_of_units("proxy", np.sqrt(measure), "the forecasts", np.sqrt(variance))
        return measure, variance


def _flags(values: Labelled) -> Labelled:
    """Convert ones and zeros to Booleans, of the kind that has ``pandas.NA`` if any is NaN."""
    kind: Any = "boolean" if np.isnan(values.to_numpy()).any() else bool
    return values.astype(kind)
