"""The job of a panel's bootstrap, whose batches hold the draws of several series at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data.buffers import aligned_zeros
from jaxvol.data.series import Series
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import sample_paths
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime.padding import close_length, rounded_length
from jaxvol.runtime.schedule import Schedule
from jaxvol.studies.bootstrap_arguments import read_job
from jaxvol.studies.design import Design, digest
from jaxvol.studies.draws import Draws, WeightedDraws
from jaxvol.studies.job import Job
from jaxvol.studies.refits import with_field
from jaxvol.studies.replications import Replications, join


@dataclass(frozen=True)
class PanelDraws(Job):
    """Replication ``i * draws + r`` is draw r of the series in ``columns[i]``.

    A chunk makes the job that each of its series has alone, takes the samples from those, and fits
    them together. So nothing is held for the series outside the chunk.

    Attributes
    ----------
    state
        The fitted panel.
    columns
        The series that are bootstrapped.
    draws
        The number of draws of each.
    longest
        The job of the longest of them, routed for the whole panel. The others take its scheme, its
        options and its schedule.
    table
        A user's weights on all the panel's rows, of shape (rows, draws), or None.
    """

    state: FittedState
    columns: Positions
    draws: int
    longest: Draws
    table: Floats | None

    @property
    def total(self) -> int:
        """The number of replications."""
        return len(self.columns) * self.draws

    def only(self, place: int) -> Self:
        """Return the job of one of the series, with a copy of its data and no other's."""
        state = self.state.single(int(self.columns[place]))
        return replace(self, state=state, columns=np.zeros(1, np.intp))

    def plan(self) -> Schedule:
        return self.longest.plan()

    def chunk_sizes(self) -> tuple[int, int]:
        return self.longest.chunk_sizes()

    def local_workers(self) -> int:
        return self.longest.local_workers()

    @property
    def has_own_code(self) -> bool:
        return self.longest.has_own_code

    def design(self) -> Design:
        panel = self.state.batch.panel
        tables = panel.y, panel.weights, panel.mean_x, panel.variance_x, *panel.beside.values()
        # Missing values may differ in their bits from one run to another.
        data = (np.nan_to_num(x.values, nan=np.inf) for x in tables if x)
        # The numbering of the replications depends on the number of draws.
        own = {"draws": self.draws, "data": digest([*data, self.columns, self.table])}
        return self.longest.design() | own

    def run(self, chunk: range) -> Replications:
        plan = self.plan().for_chunk(len(chunk))
        with plan.placed():
            parts = (chunk[i : i + plan.size] for i in range(0, len(chunk), plan.size))
            return join([self._fit(plan, part) for part in parts])

    def _fit(self, plan: Schedule, chunk: range) -> Replications:
        """Generate and fit at most ``plan.size`` replications, as one batch."""
        size, longest = plan.rows(len(chunk)), self.longest
        blank = with_field(longest.rows, longest.varied, longest.rows.y)
        rows = jax.tree.map(lambda _: aligned_zeros(size, plan.capacity), blank)
        length = np.zeros(size, np.int32)
        start = np.tile(np.asarray(longest.estimator.settings.start), (size, 1))
        for job, numbers, places in self._series_in(chunk):
            nobs = length[places] = len(job.rows.y)
            own = job.rows
            for name, samples in self._samples(job, numbers).items():
                own = with_field(own, name, as_operand(samples))
            for whole, part in zip(jax.tree.leaves(rows), jax.tree.leaves(own), strict=True):
                whole[places, :nobs] = part
            start[places] = job.estimator.settings.start
        series, estimator = Series(rows, as_operand(length)), longest.estimator
        if estimator.searches:
            estimator = estimator.with_settings(start=start)
        return longest.tabulate(plan, series, estimator.solve(plan, series, len(chunk)))

    def _series_in(self, chunk: range) -> Iterator[tuple[Draws, range, slice]]:
        """Yield each series' own job, the numbers of its draws in a chunk, and their places."""
        for place in range(chunk.start // self.draws, (chunk.stop - 1) // self.draws + 1):
            offset = place * self.draws
            first, stop = max(chunk.start, offset), min(chunk.stop, offset + self.draws)
            places = slice(first - chunk.start, stop - chunk.start)
            yield self._job_of(place), range(first - offset, stop - offset), places

    def _job_of(self, place: int) -> Draws:
        """Return the job that one of the series would have alone, on the panel's route."""
        fit, longest = Fit(self.state.single(int(self.columns[place]))), self.longest
        if not isinstance(longest, WeightedDraws):
            return replace(read_job(fit, "residual", longest.seed, "none"), route=longest.route)
        state = state_of(fit)
        source = longest.source
        if self.table is not None:
            source = self.table[state.batch.panel.positions(0)]
        estimator = longest.estimator.with_settings(start=state.theta)
        return replace(longest, estimator=estimator, rows=state.batch.first_rows(), source=source)

    def _samples(self, job: Draws, numbers: range) -> dict[str, Floats]:
        """Return the varied fields of these draws of one series, each of shape (draws, nobs)."""
        capacity = close_length(len(self.longest.rows.y))
        width = min(rounded_length(self.draws, 16), sample_paths.paths_per_block(capacity))
        firsts = range(numbers.start, numbers.stop, width)
        blocks = [job.padded_blocks(first, width, capacity) for first in firsts]
        return {
            name: np.concatenate([block[name].T for block in blocks])[: len(numbers)]
            for name in blocks[0]
        }
