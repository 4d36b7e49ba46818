"""The part of a ``Fit`` that comes from running its filter: its series and its forecasts."""

import copy
from functools import cached_property
from typing import NamedTuple, Self, TypedDict, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import continuation
from jaxvol.data.calendars import next_dates
from jaxvol.data.keywords import explains_keywords
from jaxvol.errors import ConvergenceWarning, DataWarning, warn
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import evaluation
from jaxvol.filter.shocks import require_alone
from jaxvol.models.base import Model
from jaxvol.results import forecast_parts
from jaxvol.results.derived import saved_as_call
from jaxvol.results.forecast import Forecast
from jaxvol.results.forecast_moments import outlook, outlook_of_shocks
from jaxvol.results.origin_forecasts import History, OriginForecasts, OriginLike, filter_history
from jaxvol.stats import risk


class _ForecastKeywords(TypedDict, total=False):
    """The keyword arguments of ``forecast``, for its overloads."""

    method: str
    mean_x: DataLike | None
    variance_x: DataLike | None
    dt: DataLike | None
    reps: int
    seed: int
    shocks: DataLike | None


class _LatentVariances(NamedTuple):
    """Each row's expected variance, given the data up to it and given all the data."""

    filtered: Floats
    smoothed: Floats


class Filtered:
    """The members of ``Fit`` that run the model's filter at the estimates.

    They cover the fitted data, and any that ``update`` has added.
    """

    converged: bool
    status: str
    _state: FittedState

    @property
    def resid(self) -> "pd.Series[float]":
        """The data less their conditional mean, on the input's index."""
        return self._on_index(self._state.filtered[1].resid, "resid")

    @property
    def conditional_volatility(self) -> "pd.Series[float]":
        """The conditional standard deviation, on the input's index."""
        return self._volatility(self._variance, "conditional_volatility")

    @property
    def filtered_volatility(self) -> "pd.Series[float]":
        """The root of each row's expected variance, given the data up to and including it.

        It differs from ``conditional_volatility`` only where the variance is a hidden state.
        """
        return self._volatility(self._latent.filtered, "filtered_volatility")

    @property
    def smoothed_volatility(self) -> "pd.Series[float]":
        """The root of each row's expected variance, given all the data.

        It differs from ``conditional_volatility`` only where the variance is a hidden state.
        """
        return self._volatility(self._latent.smoothed, "smoothed_volatility")

    @property
    def std_resid(self) -> "pd.Series[float]":
        """The standardised residuals: ``resid`` over ``conditional_volatility``."""
        return (self.resid / self.conditional_volatility).rename("std_resid")

    @property
    def components(self) -> pd.DataFrame:
        """The parts of the model's prediction, one a column, on the input's index.

        ``ComponentGARCH`` and ``GARCHMIDAS`` have ``long_run`` and ``short_run``. A model with
        further columns lists them, and most models have none.
        """
        columns = {name: self._on_index(x, name) for name, x in self._components.items()}
        return pd.DataFrame(columns, self._state.seen.y.index)

    @property
    def regime_probabilities(self) -> pd.DataFrame:
        """The smoothed probabilities of a ``MarkovSwitching`` model's regimes, given all the data.

        There is one column a regime, counted from 1, on the input's index.
        """
        return self._probabilities("smoothed")

    @property
    def filtered_regime_probabilities(self) -> pd.DataFrame:
        """The regimes' probabilities on each row, given the data up to and including it."""
        return self._probabilities("filtered")

    @overload
    def forecast(
        self, horizon: int = 1, *, start: None = None, **keywords: Unpack[_ForecastKeywords]
    ) -> Forecast: ...
    @overload
    def forecast(
        self, horizon: int = 1, *, start: OriginLike, **keywords: Unpack[_ForecastKeywords]
    ) -> OriginForecasts: ...
    @saved_as_call
    @explains_keywords
    def forecast(
        self,
        horizon: int = 1,
        *,
        method: str = "auto",
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
        reps: int = forecast_parts.PATHS,
        seed: int = 0,
        shocks: DataLike | None = None,
        start: OriginLike | None = None,
    ) -> Forecast | OriginForecasts:
        """Forecast the observations that follow the last, taking the estimates as known.

        Parameters
        ----------
        horizon : int, default 1
            The number of steps, at most 10,000.
        method : {"auto", "exact", "simulation", "historical"}, default "auto"
            ``"exact"`` uses formulas. ``"simulation"`` draws errors from the model's distribution,
            and ``"historical"`` from the standardised residuals. ``"auto"`` is historical if the
            fit assumed no distribution, and otherwise exact where a formula exists.
        mean_x, variance_x : array_like, optional
            The regressors of the coming steps, one row each, if the fit has any. From dated ones,
            the rows after the last observation are taken.
        dt : array_like or float, optional
            The coming time gaps. If the fit's are all equal, they go on by default.
        reps : int, default 10000
            The number of simulated paths, at least 100. They are drawn only if needed.
        seed : int, default 0
            The seed of the paths.
        shocks : array_like of shape (horizon,) or (horizon, paths), optional
            Standardised errors of your own, laid out as for ``simulate``, in place of ``method``,
            ``reps`` and ``seed``. Every figure then comes from their paths.
        start : int, str or date, optional
            Forecast from every observation from this one on, and not from the last alone. A whole
            number is a position, which counts from the end if negative.

        Returns
        -------
        Forecast or OriginForecasts
            The means and variances by step, with intervals, value at risk and expected shortfall.
            With ``start`` they are frames, with one row an origin.

        Raises
        ------
        InputError
            If coming regressors are missing, the model does not allow the ``method``, or the
            variance turns negative or overflows.

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.GARCH(), returns)
        >>> ahead = fit.forecast(5)
        >>> ahead.variance.round(3).to_dict()
        {1: 0.897, 2: 0.921, 3: 0.945, 4: 0.968, 5: 0.992}
        >>> ahead.method
        'exact'
        >>> fit.forecast(5, start="2004").variance.shape
        (184, 5)
        """
        forecast_parts.read_options(horizon, method, reps, seed)
        if not self.converged:
            warn(
                f"This forecast is from a fit that did not converge ({self.status}).",
                ConvergenceWarning,
            )
        seen = self._state.seen
        y, rows = seen.y, seen.positions(0)
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        coming = continuation.coming_rows(seen, rows[-1], horizon, given)
        origin = self._state.forecast_origin(coming, method)
        if start is not None:
            require_alone(start=None if shocks is None else start)
            return OriginForecasts(self._title, y, self._history, origin, start, method, reps, seed)
        past = pd.Series(y.values[rows, 0], y.index[rows], float)
        dates = next_dates(y, rows[-1], horizon)
        if shocks is None:
            return Forecast(self._title, outlook(origin, method, reps, seed), past, dates)
        # A hidden variance is still drawn at the start of each path.
        draws = origin.problem.model.error_law is None
        require_alone(
            method=None if method in ("auto", "simulation") else method,
            reps=None if reps == forecast_parts.PATHS else reps,
            seed=None if draws else seed or None,
        )
        return Forecast(self._title, outlook_of_shocks(origin, shocks, seed), past, dates)

    def update(
        self,
        new_data: DataLike,
        *,
        mean_x: DataLike | None = None,
        variance_x: DataLike | None = None,
        dt: DataLike | None = None,
        realized: DataLike | None = None,
        midas_x: DataLike | None = None,
        missing: str = "raise",
    ) -> Self:
        """Carry the filter on through later observations, with no new estimation.

        Parameters
        ----------
        new_data : array_like
            The observations after the last. They may repeat the earlier data.
        mean_x, variance_x, dt, realized, midas_x : array_like, optional
            The regressors and the model's other data on those rows, as in ``fit``.
        missing : {"raise", "drop"}, default "raise"
            ``"drop"`` skips rows with a gap. Leading and trailing gaps are always trimmed.

        Returns
        -------
        Fit
            A copy whose series, plots and forecasts include the new rows. The estimates, the
            start-up and all that describes the likelihood stay those of the fitted sample.

        Raises
        ------
        InputError
            If repeated rows have changed, or the fit's regressors are missing for the new ones.

        Warns
        -----
        DataWarning
            If the variance collapses, turns negative or overflows on the new rows.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fit = jv.fit(jv.GARCH(), returns[:-10])
        >>> today = fit.update(returns[-10:])
        >>> len(today.resid) - len(fit.resid), today.params.equals(fit.params)
        (10, True)
        >>> today.forecast().variance.round(3).tolist()
        [0.914]
        """
        given = {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        given |= {"realized": realized, "midas_x": midas_x}
        updated = copy.copy(self)
        seen = continuation.extended(self._state.seen, new_data, given, missing)
        updated._state = self._state.extended(seen)
        for kept in ("_latent", "_history", "_components"):
            vars(updated).pop(kept, None)
        updated._warn_of_collapse()
        return updated

    @property
    def _title(self) -> str:
        """The model, followed by the name of the series if it has one."""
        model, y = self._state.model, self._state.batch.panel.y
        return f"{model!r} fitted to {y.columns[0]}" if y.named else repr(model)

    @property
    def _variance(self) -> Floats:
        """The conditional variance of each of the state's ``filtered_rows``, then padding."""
        return np.asarray(self._state.filtered[1].variance)

    @cached_property
    def _history(self) -> History:
        return filter_history(self._state)

    @cached_property
    def _components(self) -> dict[str, Floats]:
        """The model's components by name, each laid out as ``_variance``."""
        if type(self._state.model).component_values is Model.component_values:
            return {}
        return self._state.components()

    def _probabilities(self, kind: str) -> pd.DataFrame:
        """Return the components named ``regime1.<kind>`` and so on, under their numbers."""
        found, count = self._components, 0
        while f"regime{count + 1}.{kind}" in found:
            count += 1
        if not count:
            raise AttributeError(f"{self._state.model!r} has no regimes.")
        columns = {k: self._on_index(found[f"regime{k}.{kind}"], kind) for k in range(1, count + 1)}
        return pd.DataFrame(columns).rename_axis(columns="regime")

    @cached_property
    def _latent(self) -> _LatentVariances:
        """The hidden variances, laid out as ``_variance``, which they equal if none is hidden."""
        hidden = self._state.inspect(evaluation.latent_variances, all_seen=True)
        if hidden is None:
            return _LatentVariances(self._variance, self._variance)
        return _LatentVariances(*hidden)

    def _warn_of_collapse(self) -> None:
        """Warn if the variance collapses, turns negative or overflows after the fitted sample."""
        state = self._state
        rows = state.filtered_rows
        fitted = len(state.batch.panel.positions(0)) - state.model.skip
        later = slice(fitted, len(rows))
        variance, resid = self._variance[later], np.asarray(state.filtered[1].resid)[later]
        with np.errstate(all="ignore"):
            broken = risk.has_collapsed(variance, resid, self._variance[state.lead : fitted].min())
            broken |= ~((variance > 0) & (variance < np.inf))
        if broken.any():
            first = broken.argmax()
            warn(
                f"The filter breaks down at {state.seen.y.place(rows[later][first])}, where "
                f"the variance is {variance[first]:.3g}. Do not rely on it from there on. "
                "Fit the longer series again.",
                DataWarning,
            )

    def _volatility(self, variance: Floats, name: str) -> "pd.Series[float]":
        """Return the root of ``variance`` on the input's index, with NaN unless it is positive."""
        return self._on_index(np.sqrt(np.where(variance > 0, variance, np.nan)), name)

    def _on_index(self, values: ArrayLike, name: str) -> "pd.Series[float]":
        """Put one of the filter's padded outputs on the input's index, with NaN on other rows."""
        index, rows = self._state.seen.y.index, self._state.filtered_rows
        full = np.full(len(index), np.nan)
        full[rows] = np.asarray(values)[: len(rows)]
        return pd.Series(full, index, name=name)
