"""The job behind ``rolling``: each window is a series of its own, so none sees a later row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from jaxvol.array_types import Floats, Positions
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch
from jaxvol.filter import forecast_paths
from jaxvol.runtime import schedule
from jaxvol.runtime.blocks import in_blocks
from jaxvol.runtime.schedule import Route
from jaxvol.solver.status import LAST_CERTIFIED, MESSAGES, NO_ESTIMATE, Status
from jaxvol.stats import risk
from jaxvol.studies import redundancy
from jaxvol.studies.design import describe_estimator, digest
from jaxvol.studies.replications import Replications, join
from jaxvol.studies.runner import Job


@dataclass(frozen=True)
class Windows(Job):
    """Replication r fits the rows before ``origins[r]``, and forecasts the next ``every``.

    Its ``errors`` are the means and the variances of those rows.
    """

    batch: Batch
    window: int
    every: int
    growing: bool
    route: Route | None = None

    @cached_property
    def positions(self) -> Positions:
        """The input's rows that make up the series."""
        return self.batch.panel.positions(0)

    @cached_property
    def rows(self) -> Row:
        """The whole series."""
        return self.batch.first_rows()

    @cached_property
    def origins(self) -> Positions:
        """The first row that each fit forecasts."""
        return np.arange(self.window, len(self.positions), self.every)

    @property
    def _longest(self) -> int:
        """The rows of the longest window, with those that it forecasts."""
        return len(self.positions) if self.growing else self.window + self.every

    def routed(self) -> Self:
        """The job, with the route that all its chunks take."""
        y = np.asarray(self.rows.y)
        route = self.batch.estimator.route(len(self.origins), self._longest, False, y)
        return replace(self, route=route)

    def plan(self) -> schedule.Schedule:
        """The schedule, with room for each window and the rows that it forecasts."""
        shape = len(self.origins), self._longest
        route = self.route or schedule.route_by_size(*shape)
        return self.batch.estimator.plan(*shape, self.batch.panel.arrays, route)

    def chunk_sizes(self) -> tuple[int, int]:
        plan = self.plan()
        return plan.width, plan.size

    def local_workers(self) -> int:
        return self.plan().workers

    @property
    def has_own_code(self) -> bool:
        return self.batch.estimator.has_own_code

    def design(self) -> dict[str, Any]:
        windows = {"window": self.window, "refit_every": self.every, "growing": self.growing}
        return describe_estimator(self.batch.estimator) | windows | {"data": digest(self.rows)}

    def run(self, chunk: range) -> Replications:
        return join([self._fit(part) for part in self._batches(np.array(chunk))])

    def forecasts(self, numbers: Positions, params: Floats, fitted: Positions) -> Floats:
        """The means and variances after these windows, of shape (windows, every, 2).

        Each row of ``params`` comes from the window whose number is in ``fitted``.
        """
        found = np.empty((len(numbers), self.every, 2))
        for job, places, theta in self._by_model(params):
            found[places] = job._forecasts(numbers[places], theta)
        self._blank_unknown(found, numbers, params, fitted)
        return found

    def residuals(self, numbers: Positions, params: Floats) -> Floats:
        """The standardised residuals of up to ``plan().size`` windows, one a row, then NaN."""
        found = np.empty((len(numbers), self._longest - self._skip))
        for job, places, theta in self._by_model(params):
            sample = job._cut(numbers[places], 0)
            mean, variance = job._filtered(sample, sample, theta)
            resid = sample.rows.y[: len(places), self._skip :] - mean
            real = np.arange(resid.shape[1]) < sample.length[: len(places), None] - self._skip
            with np.errstate(all="ignore"):
                z = np.where(real, resid / np.sqrt(variance), np.nan)
            found[places] = z[:, : found.shape[1]]
        return found

    @property
    def _skip(self) -> int:
        return self.batch.problem.model.skip

    def _batches(self, numbers: Positions) -> list[Positions]:
        size = self.plan().size
        return [numbers[i : i + size] for i in range(0, len(numbers), size)]

    def _fit(self, numbers: Positions) -> Replications:
        sample, faults = self._cut(numbers, 0), {}
        for i, origin in enumerate(self.origins[numbers]):
            try:
                self._check(sample.rows.y[i, : sample.length[i]], origin)
            except InputError as error:
                faults[i] = f"{MESSAGES[Status.BAD_INPUT]}: {error}"
        length: Any = np.array(sample.length)
        length[list(faults)] = 0
        found: Any = self.batch.estimator.solve(
            self.plan(), sample._replace(length=length), len(numbers)
        )
        found.status[list(faults)] = Status.BAD_INPUT
        params = np.where(np.isin(found.status, NO_ESTIMATE)[:, None], np.nan, found.params)
        forecasts, converged = self._forecasts(numbers, params), found.status <= LAST_CERTIFIED
        words = [faults.get(i) or MESSAGES[code] for i, code in enumerate(found.status.tolist())]
        names = np.array(self.batch.problem.names)

        groups: dict[tuple[str, ...], list[int]] = {}
        for i in faults:
            groups.setdefault(redundancy.redundant(self.batch, self._used(numbers[i])), []).append(
                i
            )
        for dropped, places in filter(lambda group: group[0], groups.items()):
            job = self._without(dropped)
            smaller = join([job._fit(part) for part in job._batches(numbers[places])])
            params[np.ix_(np.array(places), np.isin(names, smaller.names))] = smaller.values
            forecasts[places], converged[places] = smaller.errors, smaller.converged
            for i, status in zip(places, smaller.statuses[smaller.codes], strict=True):
                words[i] = (
                    f"{status}, without {', '.join(dropped)}, which the window cannot estimate"
                )
        self._blank_unknown(forecasts, numbers, params, numbers)
        statuses, codes = np.unique(words, return_inverse=True)
        return Replications(names, params, forecasts, converged, statuses, codes)

    def _forecasts(self, numbers: Positions, params: Floats) -> Floats:
        sample = self._cut(numbers, 0)
        seen = self._cut(numbers, self.every)
        means, variance = self._filtered(sample, seen, params)
        ahead = sample.length[: len(numbers), None] + np.arange(self.every)
        at = np.arange(len(numbers))[:, None], np.minimum(ahead - self._skip, means.shape[1] - 1)
        mean = means[at]
        usable = (variance[at] > 0) & np.isfinite(variance[at] + mean + params.sum(axis=1)[:, None])
        fitted = np.arange(variance.shape[1]) < at[1][:, :1]
        lowest = variance.min(axis=1, initial=np.inf, where=fitted, keepdims=True)
        with np.errstate(all="ignore"):
            resid = seen.rows.y[at[0], at[1] + self._skip] - mean
            usable &= ~risk.has_collapsed(variance[at], resid, lowest)
        return np.where(usable[..., None], np.stack([mean, variance[at]], axis=-1), np.nan)

    def _without(self, dropped: tuple[str, ...]) -> "Windows":
        return replace(self, batch=redundancy.without(self.batch, dropped)) if dropped else self

    def _dropped(self, theta: Floats) -> tuple[str, ...]:
        """The regressors that a window's fit went without."""
        absent = np.isnan(theta) & ~np.isnan(theta).all()
        return tuple(np.array(self.batch.problem.names)[absent].tolist()) if absent.any() else ()

    def _by_model(self, params: Floats) -> Iterator[tuple["Windows", Positions, Floats]]:
        """Batches of the rows that have the same regressors: their job, places and parameters."""
        groups: dict[tuple[str, ...], list[int]] = {}
        for i, theta in enumerate(params):
            groups.setdefault(self._dropped(theta), []).append(i)
        for dropped, places in groups.items():
            job, kept = self._without(dropped), ~np.isin(self.batch.problem.names, dropped)
            for part in job._batches(np.array(places)):
                yield job, part, params[part][:, kept]

    def _blank_unknown(
        self, forecasts: Floats, numbers: Positions, params: Floats, fitted: Positions
    ) -> None:
        """Set to NaN the forecasts that depend on a coefficient which was not estimated."""
        for i in np.flatnonzero(np.isnan(params).any(axis=1)):
            later = self.positions[self.origins[numbers[i]] :][: self.every]
            dropped, used = self._dropped(params[i]), self._used(fitted[i])
            known = redundancy.can_forecast(self.batch, dropped, used, later)
            forecasts[i, np.flatnonzero(~known)] = np.nan

    def _used(self, number: int) -> Positions:
        """The input's rows in a window's likelihood."""
        origin = self.origins[number]
        first = 0 if self.growing else origin - self.window
        return self.positions[first + self.batch.requirements.skip : origin]

    def _check(self, y: Any, origin: int) -> None:
        """Refuse a window as ``fit`` would. Without regressors only a constant one can be bad."""
        panel = self.batch.panel
        if panel.mean_x or panel.variance_x or y[0] == y[-1]:
            panel.check(0, self.positions[origin - len(y) : origin], self.batch.requirements)

    def _cut(self, numbers: Positions, ahead: int) -> Series:
        """These windows as a batch, each with so many further rows."""
        plan, origins = self.plan(), self.origins[numbers]
        starts = np.zeros_like(origins) if self.growing else origins - self.window
        length = np.zeros(plan.rows(len(numbers)), np.int32)
        length[: len(origins)] = np.minimum(origins + ahead, len(self.positions)) - starts

        def cut(column: Floats) -> Floats:
            batch = np.zeros((len(length), plan.capacity))
            for row, start, count in zip(batch, starts, length, strict=False):
                row[:count] = column[start : start + count]
            return batch

        return Series._make([jax.tree.map(cut, self.rows), length])

    def _filtered(self, sample: Series, seen: Series, params: Floats) -> list[Floats]:
        both: Any = sample, seen
        return in_blocks(
            forecast_paths.predictions_in_lanes,
            self.batch.problem.likelihood,
            self.plan(),
            both,
            params,
        )
