"""``Forecast``. Its means and variances are computed in ``forecast_moments``."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.tables import label_text
from jaxvol.plots import risk_plots
from jaxvol.results.derived import Derived
from jaxvol.results.forecast_parts import (
    Outlook,
    as_loss,
    has_tail,
    read_level,
    read_tail,
    require_tail,
    sample_tail,
)
from jaxvol.results.report import Report
from jaxvol.stats import risk

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Tail(NamedTuple):
    """A quantile at each step, and the mean of the values beyond it."""

    quantile: "pd.Series[float]"
    mean: "pd.Series[float]"


class Forecast(Derived):
    """The distribution of the coming observations, as ``Fit.forecast`` returns it.

    Every series is indexed by the step, from 1. Sums over steps are returns over the whole
    period if the data are log returns.

    Attributes
    ----------
    mean : Series
        The expected observation.
    variance, volatility : Series
        The expected variance of the shock, which is infinite where it has none, and its root.
    return_variance : Series
        The variance of the observation, which an ARMA mean makes larger.
    cumulative_mean, cumulative_variance : Series
        The mean and the variance of the sum of the observations up to the step.
    methods : dict
        How each of those means and variances was found, by its name: ``"exact"``,
        ``"simulation"``, ``"historical"`` or ``"shocks"``. An exact one depends on no seed.
    method : str
        ``"exact"`` if all five are, and otherwise how the others were found.
    paths, variance_paths : ndarray of shape (steps, reps)
        The simulated observations and their conditional variances, which are drawn when first read.
    dates : Index or None
        The steps' dates, or None if the data's show no calendar.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> ahead = jv.fit(jv.GARCH(), returns).forecast(3)
    >>> ahead.volatility.round(3).to_dict()
    {1: 0.947, 2: 0.96, 3: 0.972}
    >>> ahead.cumulative_variance.round(3).tolist()
    [0.897, 1.818, 2.763]
    >>> ahead.paths.shape
    (3, 10000)
    """

    def __init__(
        self, title: str, outlook: Outlook, past: "pd.Series[float]", dates: pd.Index | None
    ) -> None:
        """Take the parts of a forecast, and the observations so far."""
        table, self.methods = outlook.moments.table, dict(outlook.moments.methods)
        self._title, self._moments, self._past = title, table, past
        self._outlook, self._first_tail = outlook, outlook.first_tail
        self.method = next((x for x in self.methods.values() if x != "exact"), "exact")
        self.dates = dates
        self.mean = table["mean"] + 0.0  # The sum turns minus zero into zero.
        self.variance = table["variance"]
        self.return_variance = table["return_variance"]
        self.cumulative_mean = table["cumulative_mean"]
        self.cumulative_variance = table["cumulative_variance"]

    @property
    def volatility(self) -> "pd.Series[float]":
        """The root of ``variance``."""
        return (self.variance**0.5).rename("volatility")

    @cached_property
    def paths(self) -> Floats:
        """The simulated observations, one row a step and one column a path."""
        return self._outlook.paths()

    @cached_property
    def variance_paths(self) -> Floats:
        """The conditional variance of each observation in ``paths``, in the same shape."""
        if self._outlook.variance_paths is None:
            raise AttributeError(
                "A portfolio has no variance_paths, since its paths' covariances are not kept."
            )
        return self._outlook.variance_paths()

    def value_at_risk(
        self, level: float = 0.01, *, cumulative: bool = False, tail: str = "lower"
    ) -> "pd.Series[float]":
        """Compute the loss that is exceeded with probability ``level``, as a positive number.

        It is from the simulated paths, with a ``simulation_error``, except at the first step of a
        model that has one error a step. For a confidence interval around it, call ``forecast`` on a
        bootstrap, a posterior or a cloning result, and then ``value_at_risk_interval``.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk, between 0 and 0.5.
        cumulative : bool, default False
            Whether to take the sum up to each step, in place of that step's own observation.
        tail : {"lower", "upper"}, default "lower"
            ``"upper"`` gives the loss of a short position, which a rise in the series brings.

        Returns
        -------
        Series
            The value at risk by step, in the units of the data.

        Raises
        ------
        InputError
            If fewer than 5 paths, or resampled residuals, lie in the tail.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> ahead = jv.fit(jv.GARCH(), returns).forecast(3)
        >>> ahead.value_at_risk(0.01).round(2).to_dict()
        {1: 2.21, 2: 2.21, 3: 2.29}
        >>> ahead.value_at_risk(0.01, cumulative=True).round(2).to_dict()
        {1: 2.21, 2: 3.23, 3: 3.99}
        >>> ahead.value_at_risk(0.01, tail="upper").round(2)[1].item()
        2.2
        """
        probability = read_tail(level, tail)
        quantile = self._tail(probability, cumulative).quantile
        return as_loss(quantile, probability).rename("value_at_risk")

    def expected_shortfall(
        self, level: float = 0.01, *, cumulative: bool = False, tail: str = "lower"
    ) -> "pd.Series[float]":
        """Compute the mean loss beyond ``value_at_risk``, as a positive number.

        Where ``variance`` is infinite this can be too, and the figure is only the paths' average.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk, between 0 and 0.5.
        cumulative : bool, default False
            Whether to take the sum up to each step, in place of that step's own observation.
        tail : {"lower", "upper"}, default "lower"
            ``"upper"`` gives the loss of a short position, which a rise in the series brings.

        Returns
        -------
        Series
            The expected shortfall by step, in the units of the data.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> ahead = jv.fit(jv.GARCH(), returns).forecast(3)
        >>> ahead.expected_shortfall(0.025).round(2).to_dict()
        {1: 2.22, 2: 2.24, 3: 2.29}
        """
        probability = read_tail(level, tail)
        beyond = self._tail(probability, cumulative).mean
        return as_loss(beyond, probability).rename("expected_shortfall")

    def simulation_error(
        self, level: float = 0.01, *, cumulative: bool = False, tail: str = "lower"
    ) -> pd.DataFrame:
        """Estimate how much ``value_at_risk`` and ``expected_shortfall`` vary with the seed.

        Four times as many ``reps`` halve these errors. They take no account of the error in the
        estimates.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk, between 0 and 0.5.
        cumulative : bool, default False
            Whether to take the sum up to each step, in place of that step's own observation.
        tail : {"lower", "upper"}, default "lower"
            ``"upper"`` gives the loss of a short position, which a rise in the series brings.

        Returns
        -------
        DataFrame
            The standard deviations over seeds, by step, in the columns ``value_at_risk`` and
            ``expected_shortfall``. They are zero where no paths are used.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> ahead = jv.fit(jv.GARCH(), returns).forecast(3)
        >>> ahead.simulation_error(0.01).round(2)
              value_at_risk  expected_shortfall
        step
        1              0.00                0.00
        2              0.04                0.04
        3              0.03                0.05
        """
        probability, errors = read_tail(level, tail), np.zeros((2, len(self.mean)))
        if self._uses_paths:
            paths = self._paths_of(cumulative)
            require_tail(paths.shape[1], probability, self._too_few)
            errors[:] = risk.tail_errors(-as_loss(paths, probability), read_level(level))
        if self._first_tail is not None:
            errors[:, 0] = 0.0
        return pd.DataFrame(errors.T, self.mean.index, ["value_at_risk", "expected_shortfall"])

    def interval(self, alpha: float = 0.05, *, cumulative: bool = False) -> pd.DataFrame:
        """Compute a prediction interval with equal tails for each step.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability that the observation falls outside.
        cumulative : bool, default False
            Whether to take the sum up to each step, in place of that step's own observation.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, with one row a step.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> ahead = jv.fit(jv.GARCH(), returns).forecast(3)
        >>> ahead.interval(0.05).round(2)
              lower  upper
        step
        1     -1.86   1.85
        2     -1.89   1.89
        3     -1.91   1.91
        """
        tail = checks.tail(alpha) / 2
        lower, upper = (self._tail(p, cumulative).quantile for p in (tail, 1 - tail))
        return pd.DataFrame({"lower": lower, "upper": upper})

    def to_frame(self) -> pd.DataFrame:
        """Gather the means and variances in one table.

        Returns
        -------
        DataFrame
            One row a step. The columns are ``date``, if there are ``dates``, and then ``mean``,
            ``variance``, ``return_variance``, ``cumulative_mean`` and ``cumulative_variance``.
        """
        frame = self._moments.copy()
        if self.dates is not None:
            frame.insert(0, "date", self.dates)
        return frame

    def summary(self, level: float = 0.01, *, tail: str = "lower") -> Report:
        """Tabulate the mean, the variance, the value at risk and the expected shortfall by step.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk, between 0 and 0.5.
        tail : {"lower", "upper"}, default "lower"
            ``"upper"`` gives the loss of a short position, which a rise in the series brings.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> ahead = jv.fit(jv.GARCH(), returns).forecast(3)
        >>> ahead.summary(0.05).table[["variance", "VaR", "ES"]].round(2)
              variance   VaR    ES
        step
        1         0.90  1.56  1.96
        2         0.92  1.58  1.98
        3         0.94  1.60  2.02
        """
        table = pd.DataFrame({"mean": self.mean, "variance": self.variance})
        if self.method == "shocks" and not has_tail(self.paths.shape[1], read_tail(level, tail)):
            notes = ["The shocks give too few paths for a value at risk."]
        else:
            table["VaR"] = self.value_at_risk(level, tail=tail)
            table["ES"] = self.expected_shortfall(level, tail=tail)
            table["VaR of the sum"] = self.value_at_risk(level, cumulative=True, tail=tail)
            notes = self._notes(level, tail)
        if self.dates is not None:
            table.insert(0, "date", list(map(label_text, self.dates)))
        facts = [("From", label_text(self._past.index[-1])), ("Method", self.method)]
        return Report(f"Forecast of {self._title}", facts, table, notes)

    def plot(self, *, history: int = 100, cumulative: bool = False) -> "Figure":
        """Draw the last observations, and after them a fan of 50%, 95% and 99% intervals.

        Parameters
        ----------
        history : int, default 100
            How many past observations to show.
        cumulative : bool, default False
            Whether to take the sum up to each step, in place of that step's own observation.

        Returns
        -------
        matplotlib.figure.Figure
        """
        past = self._past.tail(checks.integer("history", history, 1))
        bands = {f"{1 - a:.0%}": self.interval(a, cumulative=cumulative) for a in (0.01, 0.05, 0.5)}
        mean = self.cumulative_mean if cumulative else self.mean
        title = f"Forecast of {self._title}, from {label_text(past.index[-1])}"
        return risk_plots.fan(past, mean, bands, cumulative, title)

    def _notes(self, level: float, tail: str) -> list[str]:
        """Return the notes under the summary, which say where its figures come from."""
        losses = "losses" if tail == "lower" else "a short position's losses"
        on_risk = f"VaR and ES are {losses} in the data's units, at the {100 * level:g}% level."
        if self._uses_paths:
            own = self.simulation_error(level, tail=tail).max()
            summed = self.simulation_error(level, cumulative=True, tail=tail).max()
            on_risk += (
                f" {'They' if self._first_tail is None else 'After the first step they'} come from "
                f"{self.paths.shape[1]:,} paths, with simulation errors of up to "
                f"{own['value_at_risk']:.2g} in VaR, {own['expected_shortfall']:.2g} in ES and "
                f"{summed['value_at_risk']:.2g} in the VaR of the sum."
            )
        notes = [on_risk]
        exact = [name for name, method in self.methods.items() if method == "exact"]
        if exact and self.method != "exact":
            notes.append(f"Exact all the same: {', '.join(exact)}.")
        if np.isinf(self.variance).any():
            notes.append(
                f"The expected variance is infinite from step {np.isinf(self.variance).idxmax()} "
                "on. Quantiles such as VaR still exist, but ES is only the paths' average."
            )
        return notes

    @property
    def _too_few(self) -> str:
        """The end of the message for a tail that holds too few paths."""
        return "paths. Give more shocks" if self.method == "shocks" else "paths. Raise reps"

    @property
    def _uses_paths(self) -> bool:
        """Whether any step's quantiles come from the simulated paths."""
        return len(self.mean) > 1 or self._first_tail is None

    def _paths_of(self, cumulative: bool) -> Floats:
        """Return the paths, or their running sums if ``cumulative``, of shape (steps, paths)."""
        return self.paths.cumsum(axis=0) if checks.flag("cumulative", cumulative) else self.paths

    def _tail(self, probability: float, cumulative: bool) -> _Tail:
        """Return the nearer tail at ``probability``, from the paths wherever it is not exact."""
        tails = np.empty((2, len(self.mean)))
        if self._uses_paths:
            tails[:] = sample_tail(self._paths_of(cumulative), probability, self._too_few)
        if self._first_tail is not None:
            tails[:, 0] = self._first_tail(probability)
        quantile, mean = tails
        return _Tail(pd.Series(quantile, self.mean.index), pd.Series(mean, self.mean.index))
