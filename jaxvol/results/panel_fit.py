"""The result of fitting many series."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.array_types import DataLike, Floats
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.tables import column_number
from jaxvol.errors import ConvergenceWarning, InputError, warn
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Model
from jaxvol.results import fit_records, forecast_parts, panel_filter
from jaxvol.results.derived import saved_as_call
from jaxvol.results.panel_forecast import PanelForecast
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.results.single_fit import Fit
from jaxvol.solver.status import MESSAGES, NO_ESTIMATE


class PanelFit(Saved):
    """One model fitted to each column of a panel, as ``fit_many`` returns it.

    ``result[name]`` is the ``Fit`` of one series, and iterating gives the names.

    Attributes
    ----------
    model : Model
        The model.
    params : DataFrame
        The estimates, one row a series. A series with no estimate has NaN. One that did not
        converge has the best point found, so select by ``converged``.
    std_err : DataFrame
        The standard errors, in the same layout.
    loglikelihood, converged, status, nobs, iterations : Series
        As on ``Fit``, with one entry a series.
    resid, std_resid, conditional_volatility : DataFrame
        As on ``Fit``, with one column a series, and NaN where it has no observation or estimates.
    elnz2, elnz2_std_err, num_zeros : Series
        For a log model only, as on ``Fit``.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> fits = jv.fit_many(jv.GARCH(), {"early": returns[:600], "late": returns[600:]})
    >>> list(fits)
    ['early', 'late']
    >>> fits.std_err.round(2)
             mu  omega  alpha[1]  beta[1]
    early  0.06   0.03      0.03     0.03
    late   0.06   0.01      0.02     0.02
    >>> round(fits["late"].persistence, 3)
    0.996
    """

    def __init__(self, state: FittedState) -> None:
        self._state, self._names, solution = state, state.batch.panel.y.columns, state.solution
        self.model: Model = state.estimator.given_model
        self.params = self._frame(solution.estimates)
        self.loglikelihood = self._series(solution.loglik, "loglikelihood")
        self.converged = self._series(solution.converged, "converged")
        self.status = self._series(state.messages(), "status")
        self.nobs = self._series(state.facts.nobs, "nobs")
        self.iterations = self._series(solution.iterations, "iterations")

    @cached_property
    def std_err(self) -> pd.DataFrame:
        """Standard errors, one row a series, computed when first read."""
        variances = np.diagonal(self._state.covariances, axis1=1, axis2=2)
        return self._frame(np.sqrt(variances)).where(self.params.notna())

    @property
    def elnz2(self) -> "pd.Series[float]":
        """A log model's estimate of E ln z² for each series, computed when first read."""
        return self._series(self._log_statistics[:, 0], "elnz2")

    @property
    def elnz2_std_err(self) -> "pd.Series[float]":
        """The standard errors of ``elnz2``."""
        return self._series(self._log_statistics[:, 1], "elnz2_std_err")

    @property
    def num_zeros(self) -> "pd.Series[int]":
        """How many of a log model's residuals are zero in each series; NA without an estimate."""
        return self._series(self._log_statistics[:, 2], "num_zeros").astype("Int64")

    @property
    def resid(self) -> pd.DataFrame:
        """The data less their conditional mean, on the panel's index and columns."""
        return self._on_panel(self._filtered[0])

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """The conditional standard deviations, on the panel's index and columns."""
        return self._on_panel(self._filtered[1])

    @property
    def std_resid(self) -> pd.DataFrame:
        """The standardised residuals: ``resid`` over ``conditional_volatility``."""
        return self._on_panel(self._filtered[0] / self._filtered[1])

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
    ) -> PanelForecast:
        """Forecast each series from its own last observation, as its ``Fit`` would, in one batch.

        Parameters
        ----------
        horizon, method, mean_x, variance_x, dt, reps, seed
            As in ``Fit.forecast``. From dated regressors, each series takes the rows after its own
            last.

        Returns
        -------
        PanelForecast
            Frames with one row a step and one column a series.

        Warns
        -----
        ConvergenceWarning
            Once, if any series did not converge. One with no estimates has NaN.

        Examples
        --------
        >>> import jaxvol as jv
        >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
        >>> fits = jv.fit_many(jv.GARCH(), {"early": returns[:600], "late": returns[600:]})
        >>> fits.forecast(10).volatility.loc[10].round(2).to_dict()
        {'early': 1.55, 'late': 0.96}
        """
        forecast_parts.read_options(horizon, method, reps, seed)
        state, given = self._state, {"mean_x": mean_x, "variance_x": variance_x, "dt": dt}
        origins, ends = panel_filter.last_origins(state, horizon, given, method)
        columns, notes = panel_filter.estimated_columns(state), []
        if len(failed := self.status[~state.solution.converged]):
            notes.append(
                f"{len(failed):,} of {len(self):,} series did not converge, first "
                f"{failed.index[0]} ({failed.iloc[0]}). {len(self) - len(columns):,} have no "
                "forecast, and any others have that of their best point."
            )
            warn(notes[0], ConvergenceWarning)
        panel, options = state.batch.panel.copied(), (method, reps, seed)
        return PanelForecast(repr(state.model), panel, columns, ends, origins, options, notes)

    def summary(self) -> Report:
        """Tabulate the spread of the estimates over the series that converged.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``. Its
            ``notes`` say why any other series did not converge.
        """
        good = self.params[self.converged]
        quantiles = {f"{q:.0%}": good.quantile(q) for q in (0.05, 0.5, 0.95)}
        table = pd.DataFrame({"mean": good.mean(), "std. dev.": good.std(), **quantiles})
        facts = [("Series", f"{len(self):,}"), ("Converged", f"{len(good):,}")]
        return Report(repr(self._state.model), facts, table, self._notes())

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __getitem__(self, name: Hashable) -> Fit:
        column = column_number(self._names, name)
        if self._state.solution.status[column] in NO_ESTIMATE:
            raise InputError(f"{name!r} has no fit: {self.status.iloc[column]}")
        state = self._state.single(column)
        state.require_unchanged()
        return Fit(state)

    def _notes(self) -> list[str]:
        """Return the notes under the summary, which count the series of each unusual outcome."""
        state, solution = self._state, self._state.solution
        notes = ["The table is over the series that converged."]
        for code in np.unique(solution.status[~solution.converged]):
            failed = self.status[solution.status == code]
            notes.append(f"{len(failed):,} did not, such as {failed.index[0]}: {failed.iloc[0]}")
        # A negative status is convergence with a qualification.
        codes, counts = np.unique(solution.status[solution.status < 0], return_counts=True)
        notes += [f"{n:,} {MESSAGES[code]}." for code, n in zip(codes, counts, strict=True)]
        unidentified = state.unidentified[self.converged]
        if names := list(self.params.columns[np.flatnonzero(unidentified.any(axis=0))]):
            notes.append(
                f"In {unidentified.any(axis=1).sum():,} the shocks have no effect, so that "
                f"{', '.join(names)} is unidentified. The table includes its arbitrary values."
            )
        return [*notes, *state.estimator.model_caveats]

    def _record(self) -> Record:
        self._state.require_unchanged()
        return fit_records.state_record(self._state) | {"param_cov": self._state.covariances}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        return cls(fit_records.restore_state(record, model, record["param_cov"]))

    @cached_property
    def _log_statistics(self) -> Floats:
        """The state's ``log_statistics``, of shape (n, 3), with NaN where there is no estimate."""
        estimated = self.params.notna().all(axis=1).to_numpy()
        return np.where(estimated[:, None], self._state.log_statistics, np.nan)

    @cached_property
    def _filtered(self) -> tuple[Floats, Floats]:
        """The residuals and the volatilities, in the shape of the panel."""
        return panel_filter.residuals_and_volatilities(self._state)

    def _on_panel(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self._state.batch.panel.y.index, self._names, copy=True)

    def _frame(self, values: Floats) -> pd.DataFrame:
        """Label ``values``, of shape (n, k), by series and by parameter."""
        return pd.DataFrame(values, self._names, list(self._state.problem.names))

    def _series(self, values: Any, name: str) -> "pd.Series[Any]":
        """Label a copy of ``values``, one for each series and of any one type, by the names."""
        return pd.Series(values, self._names, name=name, copy=True)


def panel_state(fits: PanelFit) -> FittedState:
    """Return what lies behind a panel's fits, for the functions that take them."""
    return fits._state
