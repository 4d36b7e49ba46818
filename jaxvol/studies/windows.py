"""The job behind ``rolling``: each window is a series of its own, so none sees a later row.

One series is a panel of one. A window is known by its *origin*: the place, in the stacked series,
of the first row that it forecasts. Throughout, ``origins`` says which n windows are meant, and
``params`` has a row of k parameters for each. A NaN in a row that is otherwise finite marks a
regressor that the window could not estimate, and that it was fitted without; see ``redundancy``.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxvol.array_types import Bools, Floats, Positions, as_operand
from jaxvol.data.buffers import aligned_zeros
from jaxvol.data.series import Series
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
from jaxvol.studies.stacked_series import StackedSeries, stack


class Alike(NamedTuple):
    """Some of the windows in a call, which have the same regressors and fit in one batch.

    Attributes
    ----------
    job
        The job with those regressors. If any are dropped, it holds only the windows' own series.
    places
        Where the windows stand among those of the call.
    shift
        What to add to an origin of the call, to get that in ``job``.
    params
        Their estimates, less the dropped columns.
    """

    job: "Windows"
    places: Positions
    shift: int
    params: Floats


@dataclass(frozen=True)
class Windows(Job):
    """Replication r fits the rows before ``origins[r]``, and forecasts the next ``every``.

    The forecasts are the ``extras`` of its table: a mean and a variance for each of those rows.

    Attributes
    ----------
    batch, data
        The panel with its estimator, and those of its series that can be rolled.
    window, every, growing
        The ``window``, ``refit_every`` and ``growing`` of ``rolling``.
    route
        How the fits are compiled. ``routed`` chooses it; if it is None, the job's size decides.
    """

    batch: Batch
    data: StackedSeries = field(compare=False)
    window: int
    every: int
    growing: bool
    route: Route | None = None

    @cached_property
    def origins(self) -> Positions:
        """The origin of each window, series by series, of shape (windows,)."""
        return self.data.places(self.window, self.every)

    @cached_property
    def longest(self) -> int:
        """The number of rows in the longest window, with those that it forecasts."""
        return int(np.diff(self.data.offsets).max()) if self.growing else self.window + self.every

    @property
    def _skip(self) -> int:
        """How many leading rows of a window only serve as lags, and have no filtered values."""
        return self.batch.problem.model.skip

    def routed(self) -> Self:
        """Return the job with the route that all its chunks take."""
        y = np.asarray(self.data.rows.y)
        route = self.batch.estimator.route(len(self.origins), self.longest, False, y)
        return replace(self, route=route)

    def single(self, series: int, dropped: tuple[str, ...] = ()) -> Self:
        """Return the job of one of the stacked series, less the regressors in ``dropped``."""
        batch = self.batch.single(int(self.data.columns[series]))
        batch = redundancy.without(batch, dropped) if dropped else batch
        return replace(self, batch=batch, data=stack(batch, self.window))

    def plan(self) -> Schedule:
        """Return a schedule whose series can hold a window and the rows that it forecasts."""
        count, nobs = len(self.origins), self.longest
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
        design = describe_estimator(self.batch.estimator) | {
            "window": self.window,
            "refit_every": self.every,
            "growing": self.growing,
            "data": digest(self.data.rows),
        }
        if len(self.data.columns) > 1:
            design["lengths of the series"] = digest(self.data.offsets)
        return design

    def run(self, chunk: range) -> Replications:
        return self.fit(self.origins[chunk.start : chunk.stop])

    def fit(self, origins: Positions) -> Replications:
        """Fit any number of windows, and forecast from each."""
        return join([self._fit_batch(part) for part in self._split(origins)])

    def forecasts(self, origins: Positions, params: Floats, fitted: Positions) -> Floats:
        """Return the means and variances that follow these windows, of shape (n, every, 2).

        ``fitted`` has, for each row of ``params``, the origin of the window that estimated it.
        """
        found = np.empty((len(origins), self.every, 2))
        for job, places, shift, theta in self.alike(origins, params):
            found[places] = job._forecast_batch(origins[places] + shift, theta)
        found[~self.identified(origins, params, fitted, self.every)] = np.nan
        return found

    def residuals(self, origins: Positions, params: Floats) -> Floats:
        """Return the standardised residuals of these windows, one a row, padded with NaN."""
        found = np.full((len(origins), self.longest - self._skip), np.nan)
        for job, places, shift, theta in self.alike(origins, params):
            sample = job.cut(origins[places] + shift, ahead=0)
            mean, variance = job._filter(sample, sample, theta)
            resid = sample.rows.y[: len(places), self._skip :] - mean
            real = np.arange(resid.shape[1]) < sample.length[: len(places), None] - self._skip
            with np.errstate(all="ignore"):
                z = np.where(real, resid / np.sqrt(variance), np.nan)[:, : found.shape[1]]
            if self.batch.panel.periods:
                # The rows that only give the periods' lags have no variance, and join the padding.
                z = np.take_along_axis(z, np.argsort(np.isnan(z), axis=1, stable=True), axis=1)
            found[places, : z.shape[1]] = z
        return found

    def cut(self, origins: Positions, *, ahead: int) -> Series:
        """Copy these windows, each with ``ahead`` further rows, into a padded batch in NumPy."""
        plan, starts = self._plan_for(len(origins)), self._starts(origins)
        length = np.zeros(plan.rows(len(origins)), np.int32)
        length[: len(origins)] = np.minimum(origins + ahead, self.ends(origins)) - starts

        def cut(column: Floats) -> Floats:
            batch = aligned_zeros(len(length), plan.capacity)
            for row, start, count in zip(batch, starts.tolist(), length.tolist(), strict=False):
                row[:count] = column[start : start + count]
            return batch

        return Series(jax.tree.map(cut, self.data.rows), as_operand(length))

    def ends(self, origins: Positions) -> Positions:
        """Return the place after the last row of each window's series."""
        return self.data.offsets[self.data.series_before(origins) + 1]

    def _starts(self, origins: Positions) -> Positions:
        """Return the place of each window's first row."""
        if self.growing:
            return self.data.offsets[self.data.series_before(origins)]
        return origins - self.window

    def _plan_for(self, count: int) -> Schedule:
        """Return the schedule for one batch of so many windows."""
        return self.plan().for_chunk(count)

    def _split(self, indices: Positions) -> list[Positions]:
        """Split a vector into parts that each fit in one batch."""
        size = self.plan().size
        return [indices[i : i + size] for i in range(0, len(indices), size)]

    # Fitting.

    def _fit_batch(self, origins: Positions) -> Replications:
        """Fit at most ``plan().size`` windows as one batch, and forecast from each."""
        sample = self.cut(origins, ahead=0)
        faults = self._faults(origins)
        # The estimator passes over a series of length zero.
        length = np.array(sample.length)
        length[list(faults)] = 0
        with (plan := self._plan_for(len(origins))).placed():
            usable = sample._replace(length=as_operand(length))
            solution = self.batch.estimator.solve(plan, usable, len(origins))
        solution.status[list(faults)] = Status.BAD_INPUT

        names = np.array(self.batch.problem.names)
        params, converged = solution.estimates, solution.converged
        forecasts = self._forecast_batch(origins, params, sample)
        words = [faults.get(i) or MESSAGES[code] for i, code in enumerate(solution.status.tolist())]
        redundant = {i: redundancy.redundant(self.batch, self._used(origins[i])) for i in faults}
        for job, places, shift, dropped in self._reduced(origins, redundant):
            smaller = job.fit(origins[places] + shift)
            params[np.ix_(places, np.isin(names, smaller.names))] = smaller.values
            forecasts[places], converged[places] = smaller.extras, smaller.converged
            clause = f"without {', '.join(dropped)}, which the window cannot estimate"
            for i, status in zip(places, smaller.statuses[smaller.codes], strict=True):
                words[i] = f"{status}, {clause}"
        forecasts[~self.identified(origins, params, origins, self.every)] = np.nan
        statuses, codes = np.unique(words, return_inverse=True)
        return Replications(names, params, forecasts, converged, statuses, codes)

    def _faults(self, origins: Positions) -> dict[int, str]:
        """Return the status of each window that ``fit`` would refuse, by its place in the batch."""
        panel, data, faults = self.batch.panel, self.data, {}
        y, starts = np.asarray(data.rows.y), self._starts(origins)
        # Each whole series has been checked, so without other data only a constant window is bad.
        doubtful = (y[starts] == y[origins - 1]) | bool(
            panel.mean_x or panel.variance_x or panel.realized or panel.periods
        )
        columns = data.columns[data.series_before(origins)]
        for i in np.flatnonzero(doubtful).tolist():
            rows = data.positions[starts[i] : origins[i]]
            try:
                panel.check(int(columns[i]), rows, self.batch.requirements)
            except InputError as error:
                faults[i] = f"{MESSAGES[Status.BAD_INPUT]}: {error}"
        return faults

    # Filtering.

    def _forecast_batch(
        self, origins: Positions, params: Floats, sample: Series | None = None
    ) -> Floats:
        """Forecast from at most ``plan().size`` windows, giving an array of shape (n, every, 2).

        ``sample`` is their ``cut``, if that is at hand. A forecast is NaN if it is not finite, or
        its variance is not positive or has collapsed.
        """
        sample = sample or self.cut(origins, ahead=0)
        seen = self.cut(origins, ahead=self.every)
        means, variances = self._filter(sample, seen, params)
        steps = variances.shape[1]

        # These two indices pick the forecasts, of shape (n, every), out of the filter's outputs.
        windows = np.arange(len(origins))[:, None]
        ahead = sample.length[: len(origins), None] + np.arange(self.every)
        ahead = np.minimum(ahead - self._skip, steps - 1)
        mean, variance = means[windows, ahead], variances[windows, ahead]

        usable = (variance > 0) & np.isfinite(variance + mean + params.sum(axis=1)[:, None])
        in_sample = np.arange(steps) < ahead[:, :1]
        lowest = np.fmin.reduce(variances, axis=1, initial=np.inf, where=in_sample, keepdims=True)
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

    # Windows that cannot estimate some regressors.

    def alike(self, origins: Positions, params: Floats) -> Iterator[Alike]:
        """Split some windows into batches that were fitted with the same regressors."""
        dropped = self._dropped(params)
        whole = np.setdiff1d(np.arange(len(origins)), list(dropped))
        for job, places, shift, names in [(self, whole, 0, ()), *self._reduced(origins, dropped)]:
            kept = ~np.isin(self.batch.problem.names, names)
            for part in job._split(places):
                yield Alike(job, part, shift, params[part][:, kept])

    def identified(
        self, origins: Positions, params: Floats, fitted: Positions, count: int
    ) -> Bools:
        """Mark which of the ``count`` rows after each window need no coefficient that it lacks.

        The result has shape (n, count), and ``fitted`` is as in the method ``forecasts``.
        """
        known = np.ones((len(origins), count), bool)
        for i, dropped in self._dropped(params).items():
            later = self.data.positions[origins[i] : min(origins[i] + count, self.ends(origins[i]))]
            used = self._used(fitted[i])
            known[i, : len(later)] = redundancy.can_forecast(self.batch, dropped, used, later)
        return known

    def _dropped(self, params: Floats) -> dict[int, tuple[str, ...]]:
        """Name the coefficients that rows of ``params`` were fitted without, if there are any."""
        absent, names = np.isnan(params), np.array(self.batch.problem.names)
        partly = np.flatnonzero(absent.any(axis=1) & ~absent.all(axis=1))
        return {i: tuple(names[absent[i]].tolist()) for i in partly.tolist()}

    def _reduced(
        self, origins: Positions, dropped: dict[int, tuple[str, ...]]
    ) -> Iterator[tuple["Windows", Positions, int, tuple[str, ...]]]:
        """Group windows by their series and the regressors that they drop, if they drop any.

        ``dropped`` has those by the window's place in ``origins``. Each group has the first three
        fields of ``Alike``, and the regressors.
        """
        groups, series = defaultdict(list), self.data.series_before(origins)
        for i, names in dropped.items():
            if names:
                groups[int(series[i]), names].append(i)
        for (own, names), places in groups.items():
            yield self.single(own, names), np.array(places), -int(self.data.offsets[own]), names

    def _used(self, origin: Positions) -> Positions:
        """Return the rows of the user's table that enter the likelihood of one window."""
        return self.data.positions[self._starts(origin) + self.batch.requirements.skip : origin]
