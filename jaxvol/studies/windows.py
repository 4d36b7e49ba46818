"""The job behind ``rolling``: each window is a series of its own, so none sees a later row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from jaxvol.data.errors import InputError
from jaxvol.data.panel import Floats, Positions
from jaxvol.engine import forecasting
from jaxvol.engine.status import LAST_CERTIFIED, MESSAGES, NO_ESTIMATE, Status
from jaxvol.fitting.batch import Batch
from jaxvol.fitting.blockwise import in_blocks
from jaxvol.models.base import Row, Series
from jaxvol.runtime import schedule
from jaxvol.runtime.schedule import Route
from jaxvol.studies.design import describe_estimation, digest
from jaxvol.studies.records import Records, join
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
        series = self.batch.pack(range(1), 1, len(self.batch.panel.y.index))[0]
        rows: Row = jax.tree.map(lambda x: x[0, : len(self.positions)], series.rows)
        return rows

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
        route = self.batch.estimation.route(len(self.origins), self._longest, False, y)
        return replace(self, route=route)

    def plan(self) -> schedule.Schedule:
        """The schedule, with room for each window and the rows that it forecasts."""
        shape = len(self.origins), self._longest
        route = self.route or schedule.route_by_size(*shape)
        return self.batch.estimation.plan(*shape, self.batch.panel.arrays, route)

    def chunk_sizes(self) -> tuple[int, int]:
        plan = self.plan()
        return plan.width, plan.size

    def local_workers(self) -> int:
        return self.plan().workers

    def design(self) -> dict[str, Any]:
        windows = {"window": self.window, "refit_every": self.every, "growing": self.growing}
        return describe_estimation(self.batch.estimation) | windows | {"data": digest(self.rows)}

    def run(self, chunk: range) -> Records:
        size = self.plan().size
        return join([self._fit(chunk[i : i + size]) for i in range(0, len(chunk), size)])

    def residuals(self, chunk: range, params: Floats) -> Floats:
        """The standardised residuals of up to ``plan().size`` windows, one a row, then NaN."""
        sample = self._cut(chunk, 0)
        mean, variance = self._filtered(sample, sample, params)
        resid = sample.rows.y[: len(chunk), self._skip :] - mean
        real = np.arange(resid.shape[1]) < sample.length[: len(chunk), None] - self._skip
        with np.errstate(all="ignore"):
            return np.where(real, resid / np.sqrt(variance), np.nan)

    @property
    def _skip(self) -> int:
        return self.batch.problem.model.skip

    def _fit(self, chunk: range) -> Records:
        sample, faults = self._cut(chunk, 0), {}
        for i, number in enumerate(chunk):
            origin = self.origins[number]
            try:
                self._check(sample.rows.y[i, : sample.length[i]], origin)
            except InputError as error:
                faults[i] = f"{MESSAGES[Status.BAD_INPUT]}: {error}"
        length: Any = np.array(sample.length)
        length[list(faults)] = 0
        found: Any = self.batch.estimation.solve(
            self.plan(), sample._replace(length=length), len(chunk)
        )
        found.status[list(faults)] = Status.BAD_INPUT
        params = np.where(np.isin(found.status, NO_ESTIMATE)[:, None], np.nan, found.params)

        means, variance = self._filtered(sample, self._cut(chunk, self.every), params)
        ahead = sample.length[: len(chunk), None] + np.arange(self.every)
        at = np.arange(len(chunk))[:, None], np.minimum(ahead - self._skip, means.shape[1] - 1)
        mean = means[at]
        usable = (variance[at] > 0) & np.isfinite(variance[at] + mean + params.sum(axis=1)[:, None])
        forecasts = np.where(usable[..., None], np.stack([mean, variance[at]], axis=-1), np.nan)

        words = [faults.get(i) or MESSAGES[code] for i, code in enumerate(found.status.tolist())]
        statuses, codes = np.unique(words, return_inverse=True)
        names = np.array(self.batch.problem.names)
        return Records(names, params, forecasts, found.status <= LAST_CERTIFIED, statuses, codes)

    def _check(self, y: Any, origin: int) -> None:
        """Refuse a window as ``fit`` would. Without regressors only a constant one can be bad."""
        panel = self.batch.panel
        if panel.mean_x or panel.variance_x or y[0] == y[-1]:
            panel.check(0, self.positions[origin - len(y) : origin], self.batch.needs)

    def _cut(self, chunk: range, ahead: int) -> Series:
        """These windows as a batch, each with so many further rows."""
        plan, origins = self.plan(), self.origins[chunk.start : chunk.stop]
        starts = np.zeros_like(origins) if self.growing else origins - self.window
        length = np.zeros(plan.rows(len(chunk)), np.int32)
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
            forecasting.carried_in_lanes, self.batch.problem.likelihood, self.plan(), both, params
        )
