"""``PredictiveForecast``: a forecast from draws of the parameters, with intervals for its risk."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks, continuation
from jaxvol.errors import DataWarning, InferenceWarning, warn
from jaxvol.results.draw_forecasts import DrawForecasts, ParameterDraws
from jaxvol.results.forecast import Forecast
from jaxvol.results.forecast_parts import read_tail
from jaxvol.results.report import Report
from jaxvol.results.single_fit import Fit, state_of


class PredictiveForecast(Forecast):
    """A ``Forecast`` that allows for the error in the estimates.

    ``forecast`` returns it on a ``Bootstrap``, a ``Posterior`` and a ``Cloning``. Each path comes
    from one draw's parameters, filtered along the observed data. So the means, the variances, the
    intervals and the risk measures are those of the mixture over the draws.
    ``value_at_risk_interval`` says where the true value at risk may lie.

    Attributes
    ----------
    plug_in : Forecast
        The forecast that takes the estimates, or a posterior's means, as known.
    num_draws : int
        The number of draws in the mixture.
    num_failed : int
        The number left out, since they did not converge or their variance is not valid.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> ahead = jv.bootstrap(jv.fit(jv.GARCH(), returns), draws=49, seed=0).forecast(3)
    >>> ahead.volatility.round(2).tolist()
    [0.95, 0.96, 0.97]
    >>> ahead.num_draws, ahead.num_failed, ahead.paths.shape
    (49, 0, (3, 10000))
    """

    def __init__(
        self,
        fit: Fit,
        draws: ParameterDraws,
        horizon: int,
        *,
        method: str,
        mean_x: DataLike | None,
        variance_x: DataLike | None,
        dt: DataLike | None,
        reps: int,
        seed: int,
    ) -> None:
        """Forecast from draws around a fit. The other arguments are those of ``Fit.forecast``."""
        self.plug_in = known = fit.forecast(
            horizon,
            method=method,
            mean_x=mean_x,
            variance_x=variance_x,
            dt=dt,
            reps=reps,
            seed=seed,
        )
        state, given = state_of(fit), {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        coming = continuation.coming_rows(state.seen, state.seen.positions(0)[-1], horizon, given)
        self._forecasts = found = DrawForecasts(state, coming, draws, method, reps, seed)
        self.num_draws, self.num_failed = found.count, draws.failed + found.broken
        self._source, self._remarks = draws.source, list(draws.notes)
        if draws.failed:
            self._remarks.append(f"{draws.failed:,} failed to converge, and are left out.")
        if found.broken:
            self._remarks.append(
                f"{found.broken:,} of the draws for {known._title} are left out, since their "
                "variance turns negative or overflows."
            )
            warn(self._remarks[-1], DataWarning)
        self._losses: dict[tuple[float, bool], Floats] = {}
        super().__init__(known._title, found.outlook(known._outlook), known._past, known.dates)

    def value_at_risk_interval(
        self,
        level: float = 0.01,
        alpha: float = 0.05,
        *,
        cumulative: bool = False,
        tail: str = "lower",
    ) -> pd.DataFrame:
        """Compute a confidence interval for the true value at risk, given the observed data.

        Its ends are percentiles of the draws' own values at risk. All draws are simulated with the
        same random numbers, so the paths' noise does not widen it. The noise that they share is
        corrected with 25 times ``reps`` paths. If the errors are resampled residuals, it allows for
        the sampling error of their quantile too.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk, between 0 and 0.5.
        alpha : float, default 0.05
            The probability that the interval misses.
        cumulative : bool, default False
            Whether to take the sum up to each step, in place of that step's own observation.
        tail : {"lower", "upper"}, default "lower"
            ``"upper"`` is for the loss of a short position.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, which are losses, with one row a step.

        Warns
        -----
        DataWarning
            If draws are left out, since the variance turns negative or overflows on their paths.
        InferenceWarning
            If there are too few draws for any to lie outside the interval.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> ahead = jv.bootstrap(jv.fit(jv.GARCH(), returns), draws=49, seed=0).forecast(3)
        >>> ahead.value_at_risk_interval(0.01, 0.1).round(2)
              lower  upper
        step
        1      2.02   2.49
        2      2.04   2.53
        3      2.07   2.59
        """
        return self._interval_of(0, read_tail(level, tail), alpha, cumulative)

    def expected_shortfall_interval(
        self,
        level: float = 0.01,
        alpha: float = 0.05,
        *,
        cumulative: bool = False,
        tail: str = "lower",
    ) -> pd.DataFrame:
        """Compute a confidence interval for the true expected shortfall.

        Parameters
        ----------
        level, alpha, cumulative, tail
            As in ``value_at_risk_interval``.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, which are losses, with one row a step.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> ahead = jv.bootstrap(jv.fit(jv.GARCH(), returns), draws=49, seed=0).forecast()
        >>> ahead.expected_shortfall_interval(0.025, 0.1).round(2)
              lower  upper
        step
        1      2.03    2.5
        """
        return self._interval_of(1, read_tail(level, tail), alpha, cumulative)

    def summary(self, level: float = 0.01, *, tail: str = "lower") -> Report:
        """Tabulate the figures of ``Forecast.summary``, with the draws behind them.

        Parameters
        ----------
        level, tail
            As in ``value_at_risk``.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        report = super().summary(level, tail=tail)
        counts = [("Draws", f"{self.num_draws:,}"), ("Failed", f"{self.num_failed:,}")]
        note = (
            f"The figures allow for estimation error, by {self._source}. For the uncertainty of "
            "the VaR itself, see value_at_risk_interval."
        )
        notes = [*report.notes, note, *self._remarks]
        return replace(report, facts=[*report.facts, *counts], notes=notes)

    def _interval_of(
        self, measure: int, probability: float, alpha: float, cumulative: bool
    ) -> pd.DataFrame:
        """Return the interval of the value at risk, for a ``measure`` of 0, or of the shortfall."""
        outside, key = checks.tail(alpha) / 2, (probability, checks.flag("cumulative", cumulative))
        if key not in self._losses:
            self._losses[key] = self._forecasts.losses(*key)
        losses = self._losses[key][measure]
        if not (valid := np.isfinite(losses).all(axis=1)).all():
            warn(
                f"{(~valid).sum():,} of the {len(valid):,} draws for {self._title} are left out of "
                "the interval, since the variance turns negative or overflows on their paths.",
                DataWarning,
            )
        if outside * (valid.sum() + 1) < 1 - 1e-9:
            warn(
                f"The interval for {self._title} is too short: it is the range of {valid.sum():,} "
                f"draws, and its level needs {np.ceil(1 / outside) - 1:,.0f} or more.",
                InferenceWarning,
            )
        ends = np.full((2, losses.shape[1]), np.nan)
        if valid.sum() > 1:
            # The draw of rank (n + 1) p has a share p of the distribution below it, on average.
            ends = np.quantile(losses[valid], [outside, 1 - outside], axis=0, method="weibull")
        return pd.DataFrame(ends.T, self.mean.index, ["lower", "upper"])
