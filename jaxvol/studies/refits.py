"""The base of the jobs that generate many samples and fit one model to each, as a batch.

Samples are generated a block at a time, of shape (nobs, width). The blocks are then copied into
the padded batch that an estimator takes, of shape (series, capacity). On an
accelerator a block is as wide as the batch, and no sample leaves the device.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.estimators.estimator import Estimator
from jaxvol.runtime.padding import repeated_batch
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.runtime.xla import Effort
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import MESSAGES
from jaxvol.studies.job import Job
from jaxvol.studies.replications import Replications, join

# Enough to hide the slowest series of a batch, and soon over on a CPU.
_CHUNK = 2048

VariedField = Literal["y", "weight"]


@dataclass(frozen=True)
class Refits(Job):
    """Fits of one estimator to samples that differ only in their observations or their weights.

    A subclass writes ``width``, ``block``, ``uncertainty`` and ``design``.

    Attributes
    ----------
    estimator
        The model, the method and its options.
    rows
        The data that the replications share, each of shape (nobs,).
    route, count
        How a CPU compiles the fits, and the number of replications. ``routed`` sets both. The rest
        of the schedule is chosen by the process that runs the job, for its own devices.
    varied
        The field of ``rows`` that each replication replaces with its own.
    """

    estimator: Estimator
    rows: Row
    route: Route = field(default=Route.LARGE, kw_only=True)
    count: int = field(default=_CHUNK, kw_only=True)

    varied: ClassVar[VariedField] = "y"

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of replications in a block."""

    @abstractmethod
    def block(self, first: int) -> Array:
        """Generate the varied field for a block of replications, of shape (nobs, width).

        ``first`` is the number of the block's first replication.
        """

    def blocks(self, first: int) -> dict[str, Array]:
        """Return ``block`` under its field's name, with any other field that is drawn with it."""
        return {self.varied: self.block(first)}

    @abstractmethod
    def uncertainty(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        """Return the standard errors or covariances to keep, with one row a replication."""

    @property
    def effort(self) -> Effort:
        """How hard to optimise the code that makes samples. Both levels give the same samples."""
        return Effort.FULL if self.route is Route.LARGE else Effort.SOME

    def routed(self, count: int, seed: int, params: Iterable[float]) -> Self:
        """Return the job with the route for ``count`` replications, which all its chunks take.

        ``seed`` and ``params``, from which the replications are made, tell this call from others.
        """
        weighted = self.varied == "weight" or self.rows.weight is not None
        route = self.estimator.route(count, len(self.rows.y), weighted, np.array([*params]), seed)
        return replace(self, route=route, count=count)

    def plan(self) -> Schedule:
        """Return the job's schedule in this process. A CPU's is the same for any number of fits."""
        nobs = len(self.rows.y)
        arrays = len(jax.tree.leaves(with_field(self.rows, self.varied, self.rows.y)))
        plan = self.estimator.plan(self.count, nobs, arrays, self.route)
        if not plan.cpu:
            return plan
        plan = self.estimator.plan(_CHUNK, nobs, arrays, self.route, "cpu")
        # A larger batch would be half empty, and fresh pages for it cost as much as three passes.
        return replace(plan, size=min(plan.size, _CHUNK + -_CHUNK % plan.width))

    def chunk_sizes(self) -> tuple[int, int]:
        plan = self.plan()
        if not plan.cpu:
            return plan.chunk_sizes(self.count)
        # Samples of more than 1,000 rows get smaller chunks, which then take about as long.
        wanted = min(_CHUNK, _CHUNK * 1000 // len(self.rows.y))
        blocks = max(max(wanted, plan.width) // self.width, 1)
        return self.width, blocks * self.width

    @property
    def has_own_code(self) -> bool:
        return self.estimator.has_own_code

    def local_workers(self) -> int:
        return self.plan().workers

    def run(self, chunk: range) -> Replications:
        plan = self.plan().for_chunk(len(chunk))
        with plan.placed():
            # Whole blocks fill a batch, so that none is made twice.
            step = plan.size // self.width * self.width or plan.size
            return join([self._fit(plan, chunk[i : i + step]) for i in range(0, len(chunk), step)])

    def tabulate(self, plan: Schedule, series: Series, solution: Solution) -> Replications:
        """Return what the study keeps of a fitted batch, with one row for each of the solution."""
        present, codes = np.unique(solution.status, return_inverse=True)
        return Replications(
            names=np.array(self.estimator.problem.names),
            values=solution.estimates,
            extras=self.uncertainty(plan, series, solution),
            converged=solution.converged,
            statuses=np.array([MESSAGES[code] for code in present.tolist()]),
            codes=codes,
        )

    def _fit(self, plan: Schedule, chunk: range) -> Replications:
        """Generate and fit at most ``plan.size`` replications, as one batch."""
        make_batch = self._batch_on_device if plan.route is Route.LARGE else self._batch_on_host
        series = make_batch(plan, chunk)
        return self.tabulate(plan, series, self.estimator.solve(plan, series, len(chunk)))

    def _block_starts(self, plan: Schedule, chunk: range) -> range:
        """Return the first replication of each block that a chunk reaches into."""
        # An accelerator's block is as wide as the chunk, so one that straddled it would be two.
        offset = chunk.start % self.width if plan.cpu else 0
        return range(chunk.start - offset, chunk.stop, self.width)

    def _batch_on_device(self, plan: Schedule, chunk: range) -> Series:
        """Assemble a chunk's batch by compiled code, so that no sample leaves the device."""
        blank_batch = Program(_blank_batch, static=3, effort=Effort.FULL)
        insert_block = Program(_insert_block, effort=Effort.FULL, donate=True)
        series = blank_batch(self.varied, plan.size, plan.capacity, self.rows, len(chunk))
        rows = series.rows
        for first in self._block_starts(plan, chunk):
            for name, block in self.blocks(first).items():
                filled = insert_block(getattr(rows, name), block, first - chunk.start)
                rows = with_field(rows, name, filled)
        return series._replace(rows=rows)

    def _batch_on_host(self, plan: Schedule, chunk: range) -> Series:
        """Assemble a chunk's batch in NumPy, which spares a small study two compilations."""
        nobs, size = len(self.rows.y), plan.rows(len(chunk))
        batch = repeated_batch(self.rows, size, plan.capacity, len(chunk))
        starts = self._block_starts(plan, chunk)
        blocks, offset, rows = [*map(self.blocks, starts)], chunk.start - starts.start, batch.rows
        for name in blocks[0]:
            samples = np.hstack([block[name] for block in blocks]).T
            varied = np.zeros((size, plan.capacity))
            varied[: len(chunk), :nobs] = samples[offset : offset + len(chunk)]
            rows = with_field(rows, name, as_operand(varied))
        return batch._replace(rows=rows)


def with_field(rows: Row, name: str, values: Array) -> Row:
    """Return ``rows`` with one field replaced."""
    return Row._make((rows._asdict() | {name: values}).values())


def _blank_batch(varied: VariedField, size: int, capacity: int, rows: Row, count: int) -> Series:
    """Repeat ``rows`` in a batch of shape (size, capacity), with zeros in the varied field.

    The series after the first ``count`` get a length of zero.
    """
    nobs = len(rows.y)
    rows = with_field(rows, varied, jnp.zeros(nobs))
    rows = jax.tree.map(lambda x: jnp.tile(jnp.pad(x, (0, capacity - nobs)), (size, 1)), rows)
    return Series(rows, jnp.where(jnp.arange(size) < count, nobs, 0).astype(jnp.int32))


def _insert_block(batch: Array, block: Array, offset: int) -> Array:
    """Write the columns of a block (nobs, width) into a batch (size, capacity) as rows.

    The first goes to row ``offset``, which may be negative. Those that fall outside are dropped.
    """
    places = offset + jnp.arange(block.shape[1])
    # A negative index would count from the end, whereas one past the end is dropped.
    places = jnp.where(places < 0, len(batch), places)
    return batch.at[places, : len(block)].set(block.T, mode="drop")
