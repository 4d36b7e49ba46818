"""The job behind ``rolling``: each window is a series of its own, so none sees a later row.

Throughout, ``numbers`` says which n windows are meant, and ``params`` has a row of k parameters for
each of them. A NaN in a row that is otherwise finite marks a regressor that the window could not
estimate, and that it was fitted without; see ``redundancy``.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data.buffers import aligned_zeros
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch
from jaxvol.filter import evaluation
from jaxvol.runtime import schedule
from jaxvol.runtime.blocks import in_blocks
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.solver.status import MESSAGES, Status
from jaxvol.stats import risk
from jaxvol.studies import redundancy
from jaxvol.studies.design import Design, describe_estimator, digest
from jaxvol.studies.job import Job
from jaxvol.studies.replications import Replications, join


@dataclass(frozen=True)
class Windows(Job):
    """Replication r fits the rows before ``origins[r]``, and forecasts the next ``every``.

    The forecasts are the ``extras`` of its table: a mean and a variance for each of those rows.

    Attributes
    ----------
    batch
        The whole series, with its estimator.
    window, every, growing
        The ``window``, ``refit_every`` and ``growing`` of ``rolling``.
    route
        How the fits are compiled. ``routed`` chooses it; if it is None, the job's size decides.
    """

    batch: Batch
    window: int
    every: int
    growing: bool
    route: Route | None = None

    @cached_property
    def positions(self) -> Positions:
        """The rows of the user's table that make up the series, of shape (nobs,)."""
        return self.batch.panel.positions(0)

    @cached_property
    def rows(self) -> Row:
        """The whole series, in arrays of shape (nobs,)."""
        return self.batch.first_rows()

    @cached_property
    def origins(self) -> Positions:
        """The first row of the series that each window forecasts, of shape (windows,)."""
        return np.arange(self.window, len(self.positions), self.every)

    @property
    def _longest(self) -> int:
        """The number of rows in the longest window, with those that it forecasts."""
        return len(self.positions) if self.growing else self.window + self.every

    @property
    def _skip(self) -> int:
        """How many leading rows of a window only serve as lags, and have no filtered values."""
        return self.batch.problem.model.skip

    def routed(self) -> Self:
        """Return the job with the route that all its chunks take."""
        y = np.asarray(self.rows.y)
        route = self.batch.estimator.route(len(self.origins), self._longest, False, y)
        return replace(self, route=route)

    def plan(self) -> Schedule:
        """Return a schedule whose series can hold a window and the rows that it forecasts."""
        count, nobs = len(self.origins), self._longest
        route = self.route or schedule.route_by_size(count, nobs)
        return self.batch.estimator.plan(count, nobs, self.batch.panel.arrays, route)

    def chunk_sizes(self) -> tuple[int, int]:
        return self.plan().chunk_sizes(len(self.origins))

    def local_workers(self) -> int:
        return self.plan().workers

    @property
    def has_own_code(self) -> bool:
        return self.batch.estimator.has_own_code

    def design(self) -> Design:
        return describe_estimator(self.batch.estimator) | {
            "window": self.window,
            "refit_every": self.every,
            "growing": self.growing,
            "data": digest(self.rows),
        }

    def run(self, chunk: range) -> Replications:
        return self._fit(np.array(chunk))

    def forecasts(self, numbers: Positions, params: Floats, fitted: Positions) -> Floats:
        """Return the means and variances that follow these windows, of shape (n, every, 2).

        ``fitted`` has, for each row of ``params``, the number of the window that estimated it.
        """
        found = np.empty((len(numbers), self.every, 2))
        for job, places, theta in self._grouped_by_model(params):
            found[places] = job._forecast_batch(numbers[places], theta)
        self._blank_unidentified(found, numbers, params, fitted)
        return found

    def residuals(self, numbers: Positions, params: Floats) -> Floats:
        """Return the standardised residuals of these windows, one a row, padded with NaN."""
        found = np.empty((len(numbers), self._longest - self._skip))
        for job, places, theta in self._grouped_by_model(params):
            sample = job._cut(numbers[places], ahead=0)
            mean, variance = job._filter(sample, sample, theta)
            resid = sample.rows.y[: len(places), self._skip :] - mean
            real = np.arange(resid.shape[1]) < sample.length[: len(places), None] - self._skip
            with np.errstate(all="ignore"):
                z = np.where(real, resid / np.sqrt(variance), np.nan)
            found[places] = z[:, : found.shape[1]]
        return found

    def _plan_for(self, count: int) -> Schedule:
        """Return the schedule for one batch of so many windows."""
        return self.plan().for_chunk(count)

    # Fitting.

    def _fit(self, numbers: Positions) -> Replications:
        """Fit any number of windows, and forecast from each."""
        return join([self._fit_batch(part) for part in self._split(numbers)])

    def _fit_batch(self, numbers: Positions) -> Replications:
        """Fit at most ``plan().size`` windows as one batch, and forecast from each."""
        sample = self._cut(numbers, ahead=0)
        faults = self._faults(sample, numbers)
        # The estimator passes over a series of length zero.
        length = np.array(sample.length)
        length[list(faults)] = 0
        sample = sample._replace(length=as_operand(length))
        with (plan := self._plan_for(len(numbers))).placed():
            solution = self.batch.estimator.solve(plan, sample, len(numbers))
        solution.status[list(faults)] = Status.BAD_INPUT

        names = np.array(self.batch.problem.names)
        params, converged = solution.estimates, solution.converged
        forecasts = self._forecast_batch(numbers, params)
        words = [faults.get(i) or MESSAGES[code] for i, code in enumerate(solution.status.tolist())]
        for dropped, places in self._grouped_by_redundancy(numbers, faults).items():
            smaller = self._without(dropped)._fit(numbers[places])
            params[np.ix_(np.array(places), np.isin(names, smaller.names))] = smaller.values
            forecasts[places], converged[places] = smaller.extras, smaller.converged
            clause = f"without {', '.join(dropped)}, which the window cannot estimate"
            for i, status in zip(places, smaller.statuses[smaller.codes], strict=True):
                words[i] = f"{status}, {clause}"
        self._blank_unidentified(forecasts, numbers, params, numbers)
        statuses, codes = np.unique(words, return_inverse=True)
        return Replications(names, params, forecasts, converged, statuses, codes)

    def _faults(self, sample: Series, numbers: Positions) -> dict[int, str]:
        """Return the status of each window that ``fit`` would refuse, by its place in the batch."""
        panel, faults = self.batch.panel, {}
        for i, origin in enumerate(self.origins[numbers]):
            y = sample.rows.y[i, : sample.length[i]]
            # The whole series has been checked, so without regressors only a constant one is bad.
            if panel.mean_x or panel.variance_x or y[0] == y[-1]:
                rows = self.positions[origin - len(y) : origin]
                try:
                    panel.check(0, rows, self.batch.requirements)
                except InputError as error:
                    faults[i] = f"{MESSAGES[Status.BAD_INPUT]}: {error}"
        return faults

    # Filtering.

    def _forecast_batch(self, numbers: Positions, params: Floats) -> Floats:
        """Forecast from at most ``plan().size`` windows, giving an array of shape (n, every, 2).

        A forecast is NaN if it is not finite, or its variance is not positive or has collapsed.
        """
        sample, seen = self._cut(numbers, ahead=0), self._cut(numbers, ahead=self.every)
        means, variances = self._filter(sample, seen, params)
        steps = variances.shape[1]

        # These two indices pick the forecasts, of shape (n, every), out of the filter's outputs.
        windows = np.arange(len(numbers))[:, None]
        ahead = sample.length[: len(numbers), None] + np.arange(self.every)
        ahead = np.minimum(ahead - self._skip, steps - 1)
        mean, variance = means[windows, ahead], variances[windows, ahead]

        usable = (variance > 0) & np.isfinite(variance + mean + params.sum(axis=1)[:, None])
        in_sample = np.arange(steps) < ahead[:, :1]
        lowest = variances.min(axis=1, initial=np.inf, where=in_sample, keepdims=True)
        with np.errstate(all="ignore"):
            resid = seen.rows.y[windows, ahead + self._skip] - mean
            usable &= ~risk.has_collapsed(variance, resid, lowest)
        return np.where(usable[..., None], np.stack([mean, variance], axis=-1), np.nan)

    def _filter(self, sample: Series, seen: Series, params: Floats) -> list[Floats]:
        """Return the predicted means and variances along ``seen``, each (n, capacity - skip).

        Each filter takes its start-up from ``sample``, which holds the fitted rows alone.
        """
        problem, predict = self.batch.problem.likelihood, evaluation.predictions_in_lanes
        with (plan := self._plan_for(len(params))).placed():
            return in_blocks(predict, problem, plan, (sample, seen), params)

    def _cut(self, numbers: Positions, *, ahead: int) -> Series:
        """Copy these windows, each with ``ahead`` further rows, into a padded batch in NumPy."""
        plan, origins = self._plan_for(len(numbers)), self.origins[numbers]
        starts = np.zeros_like(origins) if self.growing else origins - self.window
        length = np.zeros(plan.rows(len(numbers)), np.int32)
        length[: len(origins)] = np.minimum(origins + ahead, len(self.positions)) - starts

        def cut(column: Floats) -> Floats:
            batch = aligned_zeros(len(length), plan.capacity)
            for row, start, count in zip(batch, starts, length, strict=False):
                row[:count] = column[start : start + count]
            return batch

        return Series(jax.tree.map(cut, self.rows), as_operand(length))

    def _split(self, indices: Positions) -> list[Positions]:
        """Split a vector into parts that each fit in one batch."""
        size = self.plan().size
        return [indices[i : i + size] for i in range(0, len(indices), size)]

    # Windows that cannot estimate some regressors.

    def _grouped_by_redundancy(
        self, numbers: Positions, places: Iterable[int]
    ) -> dict[tuple[str, ...], list[int]]:
        """Group some places in ``numbers`` by their windows' redundant regressors, if any."""
        groups = defaultdict(list)
        for i in places:
            if names := redundancy.redundant(self.batch, self._likelihood_rows(numbers[i])):
                groups[names].append(i)
        return groups

    def _grouped_by_model(self, params: Floats) -> Iterator[tuple["Windows", Positions, Floats]]:
        """Split the rows of ``params`` into batches that were fitted with the same regressors.

        Yield for each the job with those regressors, the rows' places, and their parameters less
        the dropped columns.
        """
        groups = defaultdict(list)
        for i, theta in enumerate(params):
            groups[self._dropped(theta)].append(i)
        for dropped, places in groups.items():
            job, kept = self._without(dropped), ~np.isin(self.batch.problem.names, dropped)
            for part in job._split(np.array(places)):
                yield job, part, params[part][:, kept]

    def _without(self, dropped: tuple[str, ...]) -> "Windows":
        """Return the same job, less the regressors whose coefficients have these names."""
        return replace(self, batch=redundancy.without(self.batch, dropped)) if dropped else self

    def _dropped(self, theta: Floats) -> tuple[str, ...]:
        """Name the coefficients that a window's estimates, of shape (k,), were fitted without."""
        absent = np.isnan(theta) & ~np.isnan(theta).all()
        return tuple(np.array(self.batch.problem.names)[absent].tolist()) if absent.any() else ()

    def _blank_unidentified(
        self, forecasts: Floats, numbers: Positions, params: Floats, fitted: Positions
    ) -> None:
        """Set to NaN, in place, the forecasts that depend on a coefficient that was not estimated.

        ``forecasts`` has shape (n, every, 2), and ``fitted`` is as in the method ``forecasts``.
        """
        for i in np.flatnonzero(np.isnan(params).any(axis=1)):
            origin = self.origins[numbers[i]]
            later = self.positions[origin : origin + self.every]
            dropped, used = self._dropped(params[i]), self._likelihood_rows(fitted[i])
            known = redundancy.can_forecast(self.batch, dropped, used, later)
            forecasts[i, np.flatnonzero(~known)] = np.nan

    def _likelihood_rows(self, number: int) -> Positions:
        """Return the rows of the user's table that enter one window's likelihood."""
        origin = self.origins[number]
        first = 0 if self.growing else origin - self.window
        return self.positions[first + self.batch.requirements.skip : origin]
