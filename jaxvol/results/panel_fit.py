"""The result of fitting many series."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.models.base import Model
from jaxvol.results import fit_records
from jaxvol.results.report import Report
from jaxvol.results.saved_result import Saved
from jaxvol.results.single_fit import Fit
from jaxvol.solver.status import MESSAGES, NO_ESTIMATE


class PanelFit(Saved):
    """One model fitted to each column of a panel, as ``fit_many`` returns it.

    ``result[name]`` is the ``Fit`` of one series, and iterating gives the names.

    Attributes:
        model: The model.
        params: The estimates, one row a series. A series with no estimate has NaN; one that
            did not converge has the best point found, so select by ``converged``.
        loglikelihood, converged, status, nobs, iterations: As on ``Fit``, one entry a series.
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
        """As on ``Fit``, one entry a series, computed when first read."""
        return self._series(self._log_statistics[:, 0], "elnz2")

    @property
    def elnz2_std_err(self) -> "pd.Series[float]":
        """The standard errors of ``elnz2``."""
        return self._series(self._log_statistics[:, 1], "elnz2_std_err")

    @property
    def num_zeros(self) -> "pd.Series[int]":
        """As on ``Fit``; missing for a series with no estimate."""
        return self._series(pd.array(self._log_statistics[:, 2], "Int64"), "num_zeros")

    def summary(self) -> Report:
        """The spread of the estimates over the series that converged, and why others did not."""
        good = self.params[self.converged]
        quantiles = {f"{q:.0%}": good.quantile(q) for q in (0.05, 0.5, 0.95)}
        table = pd.DataFrame({"mean": good.mean(), "std. dev.": good.std(), **quantiles})
        facts = [("Series", f"{len(self):,}"), ("Converged", f"{len(good):,}")]
        notes = ["The table is over the series that converged."]
        for code in np.unique(self._state.solution.status[~self._state.solution.converged]):
            failed = self.status[self._state.solution.status == code]
            notes.append(f"{len(failed):,} did not, such as {failed.index[0]}: {failed.iloc[0]}")
        codes, counts = np.unique(self._state.solution.status, return_counts=True)
        notes += [f"{n:,} {MESSAGES[x]}." for x, n in zip(codes, counts, strict=True) if x < 0]
        silent = self._state.unidentified[self.converged]
        if names := [*self.params.columns[np.unique(silent.nonzero()[1])]]:
            notes.append(
                f"In {silent.any(axis=1).sum():,} the shocks have no effect, so that "
                f"{', '.join(names)} is unidentified. The table "
                "includes its arbitrary values."
            )
        return Report(repr(self._state.model), facts, table, [*notes, *self._state.model.caveats])

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __getitem__(self, name: Hashable) -> Fit:
        column = self._names.get_loc(name)
        if not isinstance(column, int):
            raise KeyError(f"{name!r} matches several series. Give one column's whole label.")
        if self._state.solution.status[column] in NO_ESTIMATE:
            raise InputError(f"{name!r} has no fit: {self.status.iloc[column]}")
        state = self._state.single(column)
        state.require_unchanged()
        return Fit(state)

    def _record(self) -> dict[str, Any]:
        self._state.require_unchanged()
        return fit_records.state_record(self._state) | {"param_cov": self._state.covariances}

    @classmethod
    def _restore(cls, record: dict[str, Any], model: Any) -> Self:
        return cls(fit_records.restore_state(record, model, record["param_cov"]))

    @cached_property
    def _log_statistics(self) -> Any:
        estimated = self.params.notna().all(axis=1).to_numpy()
        return np.where(estimated[:, None], self._state.log_statistics, np.nan)

    def _frame(self, values: Any) -> pd.DataFrame:
        return pd.DataFrame(values, self._names, list(self._state.problem.names))

    def _series(self, values: Any, name: str) -> "pd.Series[Any]":
        return pd.Series(values, self._names, name=name, copy=True)
