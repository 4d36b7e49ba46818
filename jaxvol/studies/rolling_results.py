"""``Rolling``, which holds the forecasts of ``rolling`` and derives their risk and backtests."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data import checks
from jaxvol.data.data_warnings import warn_of_units
from jaxvol.data.tables import align, label_text, one_series
from jaxvol.errors import InputError
from jaxvol.filter import forecast_origin, forecast_paths
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Model
from jaxvol.plots import risk_plots
from jaxvol.results import fit_records, forecast_parts
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.results.report import Report, figure
from jaxvol.results.saved_result import Saved
from jaxvol.runtime import threads
from jaxvol.runtime.programs import call
from jaxvol.stats import risk
from jaxvol.studies.backtests import backtest
from jaxvol.studies.replications import Replications
from jaxvol.studies.windows import Windows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Tail(NamedTuple):
    """A lower quantile of the standardised error and the mean below it, each (windows,)."""

    quantile: Floats
    mean: Floats


class Rolling(Saved):
    """One-step forecasts out of sample, each indexed by the date that it is for.

    Attributes
    ----------
    model : Model
        The model that was fitted to each window.
    mean, variance, volatility : pandas.Series
        The forecasts, with NaN on a date that has none.
    source : pandas.Series
        Where each date's forecast is from: ``"own fit"``; ``"carried"``, the last certified
        estimates, since its own fit failed or broke down; ``"uncertified"``, the best point of that
        fit, since none had converged before; or ``"none"``.
    actual : pandas.Series
        The observations.
    params : pandas.DataFrame
        The estimates, one row a fit, indexed by the first date that it forecasts. A regressor that
        a window cannot estimate, such as a dummy of zeros, has NaN.
    converged, status : pandas.Series
        Whether each fit is certified, and how it ended in words.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> rolled = jv.rolling(jv.GARCH(), returns, window=1000, refit_every=50)
    >>> rolled.value_at_risk(0.05).head(3).round(2).tolist()
    [2.13, 2.12, 2.06]
    >>> int(rolled.breaches(0.05).sum()), len(rolled.actual)
    (8, 197)
    >>> rolled.backtest(0.05).pvalue.round(2).to_dict()
    {'Kupiec': 0.53, 'Christoffersen': 0.41, 'joint': 0.59}
    """

    def __init__(self, job: Windows, replications: Replications, sources: Positions) -> None:
        """Label the forecasts. ``sources`` has, for each date, the window that estimated it."""
        self._job, self._replications, self._sources = job, replications, sources
        self.model: Model = job.batch.estimator.given_model
        self._model = job.batch.problem.model
        self._dates = dates = job.batch.panel.y.index[job.positions[job.window :]]
        mean, variance = replications.extras.reshape(-1, 2)[: len(dates)].T
        self.mean = pd.Series(mean, dates, name="mean")
        self.variance = pd.Series(variance, dates, name="variance")
        self.actual = pd.Series(job.rows.y[job.window :], dates, name="actual", copy=True)
        refits = dates[:: job.every]
        self.params = replications.frame(replications.values, "fit").set_axis(refits)
        self.converged, self.status = (x.set_axis(refits) for x in replications.outcomes("fit"))
        own = np.where(replications.converged[sources], "own fit", "uncertified")
        kinds = np.where(sources == np.arange(len(dates)) // job.every, own, "carried")
        self.source = pd.Series(
            np.where(np.isnan(variance), "none", kinds), dates, str, name="source"
        )
        self._tails: dict[tuple[float, str], _Tail] = {}

    @property
    def volatility(self) -> "pd.Series[float]":
        """The square root of ``variance``."""
        return (self.variance**0.5).rename("volatility")

    def value_at_risk(self, level: float = 0.01, *, method: str = "auto") -> "pd.Series[float]":
        """Forecast the loss that is exceeded with probability ``level``.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a larger loss.
        method : {"auto", "exact", "historical"}, default "auto"
            ``"exact"`` takes the quantile of the model's error distribution, and ``"historical"``
            that of the window's standardised residuals. ``"auto"`` is the first, unless the fit
            assumes no distribution or the model's variance is hidden.

        Returns
        -------
        pandas.Series
            Each date's value at risk, with a loss as a positive number.
        """
        return self._as_loss(self._tail(level, method).quantile).rename("value_at_risk")

    def expected_shortfall(
        self, level: float = 0.01, *, method: str = "auto"
    ) -> "pd.Series[float]":
        """Forecast the mean of the losses beyond ``value_at_risk``.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk.
        method : {"auto", "exact", "historical"}, default "auto"
            As in ``value_at_risk``.

        Returns
        -------
        pandas.Series
            Each date's expected shortfall, with a loss as a positive number.
        """
        return self._as_loss(self._tail(level, method).mean).rename("expected_shortfall")

    def breaches(self, level: float = 0.01, *, method: str = "auto") -> "pd.Series[bool]":
        """Mark the dates on which the loss exceeded ``value_at_risk``.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a breach that the value at risk claims.
        method : {"auto", "exact", "historical"}, default "auto"
            As in ``value_at_risk``.

        Returns
        -------
        pandas.Series
            Booleans. A date with no forecast is ``pandas.NA``, which a sum or a mean leaves out.
        """
        limit = self.value_at_risk(level, method=method)
        found = (self.actual < -limit).rename("breaches")
        return found.astype("boolean").mask(limit.isna()) if limit.hasnans else found

    def backtest(self, level: float = 0.01, *, method: str = "auto") -> HypothesisTest:
        """Test ``value_at_risk`` by its breaches, as ``jaxvol.backtest`` does.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a breach that the value at risk claims.
        method : {"auto", "exact", "historical"}, default "auto"
            As in ``value_at_risk``.

        Returns
        -------
        HypothesisTest
            The tests of Kupiec and of Christoffersen, and their joint test.
        """
        tests = backtest(self.actual, self.value_at_risk(level, method=method), level)
        # The test's own note already counts the dates that have no forecast.
        return replace(tests, notes=(*tests.notes, *source_notes(self.source, missing=False)))

    def loss(self, kind: str = "qlike", *, proxy: DataLike | None = None) -> "pd.Series[float]":
        """Score each forecast h of the variance. ``diebold_mariano`` compares two models' scores.

        Parameters
        ----------
        kind : {"qlike", "squared"}, default "qlike"
            ``"qlike"`` is ln h + proxy/h, and ``"squared"`` is (proxy − h)².
        proxy : array-like, optional
            A measure of each date's true variance, such as realised variance. By default it is the
            squared error of ``mean``.

        Returns
        -------
        pandas.Series
            Each date's loss. Lower is better.
        """
        checks.choice("kind", kind, risk.LOSSES)
        if proxy is None:
            values = ((self.actual - self.mean) ** 2).to_numpy()
        else:
            values = self._read_proxy(proxy)
        return pd.Series(risk.loss(kind, values, self.variance.to_numpy()), self._dates, name=kind)

    def to_frame(self, level: float = 0.01) -> pd.DataFrame:
        """Return the observations, the forecasts and their risk in one table.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a loss beyond the value at risk.

        Returns
        -------
        pandas.DataFrame
            One row a date, with the columns ``actual``, ``mean``, ``variance``, ``value_at_risk``,
            ``expected_shortfall``, ``breaches`` and ``source``.
        """
        risks = self.value_at_risk(level), self.expected_shortfall(level), self.breaches(level)
        return pd.concat([self.actual, self.mean, self.variance, *risks, self.source], axis=1)

    def summary(self, level: float = 0.01) -> Report:
        """Tabulate the backtests of the value at risk, with the mean losses.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a breach that the value at risk claims.

        Returns
        -------
        Report
            The tests or, if they cannot be made, the reason and a summary of the estimates.
        """
        job, count, level = self._job, self.variance.count(), forecast_parts.read_level(level)
        facts = [("Forecasts", f"{count:,}")]
        if self.variance.hasnans:
            facts.append(("No forecast", f"{len(self._dates) - count:,}"))
        facts += [
            ("From", label_text(self._dates[0])),
            ("To", label_text(self._dates[-1])),
            ("First window" if job.growing else "Window", f"{job.window:,}"),
            ("Fits", f"{len(self.params):,}"),
            ("Failed", f"{(~self.converged).sum():,}"),
            ("Mean QLIKE", figure(float(self.loss().mean()))),
            ("Mean squared error", figure(float(self.loss("squared").mean()))),
        ]
        try:
            tests = self.backtest(level).summary()
        except InputError as error:
            notes = [
                f"No backtest: {error}",
                *self._replications.remarks(),
                *source_notes(self.source),
            ]
            return Report(self._title, facts, self.params.describe().T[["mean", "std"]], notes)
        facts.append((f"Breaches of the {100 * level:g}% VaR", f"{self.breaches(level).sum():,}"))
        facts.append(("Expected", f"{level * count:,.1f}"))
        notes = [*tests.notes, *self._replications.remarks()]
        if self._auto_method == "historical":
            notes.append("The VaR takes the quantile of each window's standardised residuals.")
        return Report(self._title, facts, tests.table, notes)

    def plot(self, level: float = 0.01, *, method: str = "auto") -> "Figure":
        """Draw the observations, the value at risk and its breaches.

        Parameters
        ----------
        level : float, default 0.01
            The probability of a breach that the value at risk claims.
        method : {"auto", "exact", "historical"}, default "auto"
            As in ``value_at_risk``.

        Returns
        -------
        matplotlib.figure.Figure
            Its title counts any dates whose forecast is not from their own certified fit.
        """
        limit, title = self.value_at_risk(level, method=method), self._title
        counts = self.source[self.source != "own fit"].value_counts().rename({"none": "missing"})
        if marked := ", ".join(f"{count:,} {kind}" for kind, count in counts.items()):
            title += f" ({marked})"
        return risk_plots.breaches(self.actual, limit, level, title)

    @property
    def _title(self) -> str:
        return f"Rolling forecasts by {self._model!r}"

    def _read_proxy(self, proxy: DataLike) -> Floats:
        """Check a user's measure of the variance, and return it aligned, of shape (dates,)."""
        table = align(one_series("proxy", proxy, ""), one_series("the forecasts", self.actual, ""))
        values = table.values[:, 0].astype(float)
        if len(bad := np.flatnonzero(~(values >= 0) | np.isinf(values))):
            row = bad[0]
            raise InputError(f"proxy is {values[row]:g} at {table.place(row)}, not a variance.")
        warn_of_units("proxy", np.sqrt(values), "the forecasts", self.volatility.to_numpy(float))
        return values

    @property
    def _auto_method(self) -> str:
        """The method of ``value_at_risk`` that ``"auto"`` stands for."""
        if self._model.error_law is not None and self._job.batch.estimator.rests_on_distribution:
            return "exact"
        return "historical"

    def _as_loss(self, z: Floats) -> "pd.Series[float]":
        """Turn a standardised error for each window, of shape (windows,), into each date's loss."""
        return -(self.mean + self.volatility * pd.Series(z[self._sources], self._dates, float))

    def _tail(self, level: float, method: str) -> _Tail:
        """Check the arguments of ``value_at_risk``, and return their tail, which is kept."""
        checks.choice("method", method, ("auto", "exact", "historical"))
        method = self._auto_method if method == "auto" else method
        if method == "exact" and self._model.error_law is None:
            raise InputError(
                f'{self._model!r} has no error distribution of its own. Use method="historical".'
            )
        level = forecast_parts.read_level(level)
        if (level, method) not in self._tails:
            compute = self._tail_of_distribution if method == "exact" else self._tail_of_residuals
            self._tails[level, method] = compute(level)
        return self._tails[level, method]

    def _tail_of_distribution(self, level: float) -> _Tail:
        """Compute the tail of each window's error distribution, once for each distinct shape."""
        assert self._model.error_law is not None
        shapes = self.params[[p.name for p in self._model.error_law.parameters]].to_numpy()
        # The zeros give np.unique a column to compare when the distribution has no parameters.
        shapes = np.column_stack([shapes, np.zeros(len(shapes))])
        _, distinct, inverse = np.unique(shapes, return_index=True, return_inverse=True, axis=0)
        problem, theta = self._job.batch.problem, self._replications.values[distinct]
        quantile, mean = call(forecast_paths.distribution_tails, problem, theta, level, static=1)
        return _Tail(quantile[inverse], mean[inverse])

    def _tail_of_residuals(self, level: float) -> _Tail:
        """Compute the tail of each window's standardised residuals, or NaN if it has none."""
        plan, params = self._job.plan(), self._replications.values

        def work(chunk: range) -> Floats:
            pools = self._job.residuals(np.array(chunk), params[chunk.start : chunk.stop])
            tails, known = np.full((2, len(pools)), np.nan), np.isfinite(pools).any(axis=1)
            if known.any():
                what = "residuals of a window. Raise level or window"
                tails[:, known] = forecast_parts.sample_tail(
                    forecast_origin.standardised(pools[known]), level, what
                )
            return tails

        parts = threads.run_chunks(work, plan.chunks(len(params)), plan.workers)
        quantile, mean = np.hstack(list(parts))
        return _Tail(quantile, mean)

    def _record(self) -> Record:
        job = self._job
        return {
            "batch": fit_records.batch_record(job.batch, self._replications.values),
            "window": job.window,
            "refit_every": job.every,
            "growing": job.growing,
            "records": self._replications.to_record(),
            "sources": self._sources,
        }

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        batch = fit_records.restore_batch(record["batch"], model)
        job = Windows(batch, record["window"], record["refit_every"], record["growing"])
        # In a file without sources, every window forecasts from its own best point.
        own = np.arange(len(job.positions) - job.window) // job.every
        return cls(job, Replications.from_record(record["records"]), record.get("sources", own))


def source_notes(source: "pd.Series[str]", *, missing: bool = True) -> list[str]:
    """Return a sentence for each kind of date whose forecast is not its own certified fit's.

    ``source`` is ``Rolling.source``. ``missing`` says whether to count the dates with no forecast.
    """
    kinds = {
        "carried": "have forecasts from the last certified estimates",
        "uncertified": "have forecasts from a fit that did not converge",
    }
    if missing:
        kinds["none"] = "have no forecast"
    return [
        f"{count:,} of {len(source):,} dates {words}; see source."
        for kind, words in kinds.items()
        if (count := (source == kind).sum())
    ]
