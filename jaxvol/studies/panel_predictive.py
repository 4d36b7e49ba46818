"""``PanelPredictiveForecast``: the forecast of each series of a panel from its bootstrap draws."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from operator import methodcaller
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.results.derived import Derived
from jaxvol.results.forecast_parts import FIGURES
from jaxvol.results.predictive_forecast import PredictiveForecast
from jaxvol.results.report import MOST_SERIES, Report, spread_over_series

Result = TypeVar("Result")

_ENDS = pd.Index(["lower", "upper"])


class PanelPredictiveForecast(Derived):
    """The forecasts that ``PanelBootstrap.forecast`` returns, which allow for estimation error.

    Each frame has one row a step, from 1, and one column a series. ``result[name]`` is the
    ``PredictiveForecast`` of one series, and iterating gives the names. Only the frames are kept,
    so each risk measure forecasts the series again, one at a time.

    Attributes
    ----------
    mean, variance, volatility : DataFrame
        The expected observation, and the expected variance of its shock with its root.
    return_variance, cumulative_mean, cumulative_variance : DataFrame
        As on ``Forecast``.
    num_draws, num_failed : Series
        The numbers of draws that each series uses and leaves out.
    skipped : Series
        The reason for each series that has no forecast, and so has NaN in every frame.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fits = jv.fit_many(jv.GARCH(), {"whole": returns, "early": returns[:600]})
    >>> ahead = jv.bootstrap(fits, draws=49, seed=0).forecast()
    >>> ahead.value_at_risk(0.01).round(1)
          whole  early
    step
    1       2.2    3.6
    """

    def __init__(
        self,
        title: str,
        names: pd.Index,
        skipped: Mapping[int, str],
        forecast: Callable[[Hashable], PredictiveForecast],
    ) -> None:
        """Call ``forecast`` with each name, but for the columns that are ``skipped``."""
        self._title, self._names, self._forecast = title, names, forecast
        self._skipped = dict(skipped)
        found, faults = self._of_each(
            lambda x: (x.to_frame()[list(FIGURES)].to_numpy(), (x.num_draws, x.num_failed))
        )
        self._skipped = dict(sorted((self._skipped | faults).items()))
        reasons = list(self._skipped.values())
        self.skipped = pd.Series(reasons, names[list(self._skipped)], str, name="skipped")
        steps = len(next(iter(found.values()))[0])
        self._steps = pd.RangeIndex(1, steps + 1, name="step")
        moments, counts = (
            np.full((len(FIGURES), steps, len(names)), np.nan),
            np.zeros((len(names), 2), int),
        )
        for column, (table, numbers) in found.items():
            moments[..., column], counts[column] = table.T, numbers
        frames = [pd.DataFrame(x, self._steps, names) for x in moments]
        self.mean, self.variance, self.return_variance = frames[:3]
        self.cumulative_mean, self.cumulative_variance = frames[3:]
        self.num_draws = pd.Series(counts[:, 0], names, name="num_draws")
        self.num_failed = pd.Series(counts[:, 1], names, name="num_failed")

    @property
    def volatility(self) -> pd.DataFrame:
        """The root of ``variance``."""
        return self.variance**0.5

    def value_at_risk(
        self, level: float = 0.01, *, cumulative: bool = False, tail: str = "lower"
    ) -> pd.DataFrame:
        """Compute the loss that is exceeded with probability ``level``, as a positive number.

        Parameters
        ----------
        level, cumulative, tail
            As in ``Forecast.value_at_risk``.

        Returns
        -------
        DataFrame
            One row a step and one column a series.
        """
        return self._frame(methodcaller("value_at_risk", level, cumulative=cumulative, tail=tail))

    def expected_shortfall(
        self, level: float = 0.01, *, cumulative: bool = False, tail: str = "lower"
    ) -> pd.DataFrame:
        """Compute the mean loss beyond ``value_at_risk``, as a positive number.

        Parameters
        ----------
        level, cumulative, tail
            As in ``Forecast.expected_shortfall``.

        Returns
        -------
        DataFrame
            One row a step and one column a series.
        """
        return self._frame(
            methodcaller("expected_shortfall", level, cumulative=cumulative, tail=tail)
        )

    def value_at_risk_interval(
        self,
        level: float = 0.01,
        alpha: float = 0.05,
        *,
        cumulative: bool = False,
        tail: str = "lower",
    ) -> pd.DataFrame:
        """Compute a confidence interval for each series' true value at risk.

        Parameters
        ----------
        level, alpha, cumulative, tail
            As in ``PredictiveForecast.value_at_risk_interval``.

        Returns
        -------
        DataFrame
            One row a step. Each series has the columns ``lower`` and ``upper`` under its name.
        """
        read = methodcaller(
            "value_at_risk_interval", level, alpha, cumulative=cumulative, tail=tail
        )
        return self._frame(read, _ENDS)

    def expected_shortfall_interval(
        self,
        level: float = 0.01,
        alpha: float = 0.05,
        *,
        cumulative: bool = False,
        tail: str = "lower",
    ) -> pd.DataFrame:
        """Compute a confidence interval for each series' true expected shortfall.

        Parameters
        ----------
        level, alpha, cumulative, tail
            As in ``PredictiveForecast.value_at_risk_interval``.

        Returns
        -------
        DataFrame
            One row a step. Each series has the columns ``lower`` and ``upper`` under its name.
        """
        read = methodcaller(
            "expected_shortfall_interval", level, alpha, cumulative=cumulative, tail=tail
        )
        return self._frame(read, _ENDS)

    def interval(self, alpha: float = 0.05, *, cumulative: bool = False) -> pd.DataFrame:
        """Compute prediction intervals with equal tails for the observations.

        Parameters
        ----------
        alpha, cumulative
            As in ``Forecast.interval``.

        Returns
        -------
        DataFrame
            One row a step. Each series has the columns ``lower`` and ``upper`` under its name.
        """
        return self._frame(methodcaller("interval", alpha, cumulative=cumulative), _ENDS)

    def summary(self) -> Report:
        """Tabulate each series' mean and volatility at the first and the last step.

        Returns
        -------
        Report
            One row a series, or for many series the spread of each figure over them.
        """
        frames, steps = {"mean": self.mean, "volatility": self.volatility}, (1, len(self._steps))
        table = pd.DataFrame(
            {f"{name} at {h}": x.loc[h] for name, x in frames.items() for h in steps}
        )
        if len(table) > MOST_SERIES:
            table = spread_over_series(table)
        facts = [("Series", f"{len(self):,}"), ("Failed draws", f"{self.num_failed.sum():,}")]
        notes = [
            "The figures allow for estimation error, by bootstrap draws. For the risk, see "
            "value_at_risk and value_at_risk_interval."
        ]
        if len(skipped := self.skipped):
            notes.append(
                f"{len(skipped):,} did not take part, such as {skipped.index[0]}: {skipped.iloc[0]}"
            )
        return Report(f"Forecasts of {self._title}", facts, table, notes)

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __getitem__(self, name: Hashable) -> PredictiveForecast:
        return self._forecast(name)

    def _of_each(
        self, read: Callable[[PredictiveForecast], Result]
    ) -> tuple[dict[int, Result], dict[int, str]]:
        """Return by column what ``read`` makes of each forecast, and the reasons for failures."""
        found, faults = {}, {}
        for column, name in enumerate(self._names):
            if column not in self._skipped:
                try:
                    found[column] = read(self._forecast(name))
                except InputError as error:
                    faults[column] = str(error)
        if faults:
            column, reason = next(iter(faults.items()))
            # What no series can take is a fault of the arguments.
            if not found:
                raise InputError(reason)
            warn(
                f"{len(faults):,} of {len(self):,} series get NaN. The first is "
                f"{self._names[column]}: {reason}",
                DataWarning,
            )
        return found, faults

    def _frame(
        self, read: Callable[[PredictiveForecast], ArrayLike], inner: pd.Index | None = None
    ) -> pd.DataFrame:
        """Set side by side each series' figures by step, which may have the columns ``inner``."""
        steps = len(self._steps)
        whole = np.full((steps, len(self), 1 if inner is None else len(inner)), np.nan)
        for column, values in self._of_each(read)[0].items():
            whole[:, column] = np.asarray(values).reshape(steps, -1)
        columns = self._names if inner is None else under_each(self._names, inner)
        return pd.DataFrame(whole.reshape(steps, -1), self._steps, columns)


def under_each(names: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Return column labels that have ``inner`` as a last level under each of the series' names."""
    outer = names.repeat(len(inner))
    levels = [outer.get_level_values(level) for level in range(outer.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, np.tile(inner, len(names))])
