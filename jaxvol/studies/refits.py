"""A job that makes its samples on the device and fits them as one batch."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row, Series
from jaxvol.estimators.estimator import Estimator
from jaxvol.runtime.devices import on_cpu
from jaxvol.runtime.padding import repeated_batch
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.runtime.xla import Effort
from jaxvol.solver.status import LAST_CERTIFIED, MESSAGES, NO_ESTIMATE
from jaxvol.studies.replications import Replications, join
from jaxvol.studies.runner import Job

# Enough to hide the slowest series of a batch, and soon over on a CPU.
_CHUNK = 2048
_ACCELERATOR_CHUNK = 32768


@dataclass(frozen=True)
class Refits(Job):
    """Replications that share ``rows``, and differ in one of its fields.

    A subclass makes that field for a block of replications at a time.
    """

    estimator: Estimator
    rows: Row
    route: Route = field(default=Route.LARGE, kw_only=True)

    varied: ClassVar[str] = "y"

    @property
    def effort(self) -> Effort:
        """How hard to optimise the making of samples. Both levels give the same samples."""
        return Effort.FULL if self.route is Route.LARGE else Effort.SOME

    @property
    @abstractmethod
    def width(self) -> int:
        """The replications in a block."""

    @abstractmethod
    def block(self, first: int) -> Array:
        """The varied field, one column a replication, from ``first``, a multiple of ``width``."""

    @abstractmethod
    def errors(self, plan: Schedule, series: Series, solution: Any) -> Floats:
        """What to keep of each replication's uncertainty."""

    def routed(self, count: int, seed: int, params: Iterable[float]) -> Self:
        """The job, with the route for so many replications. All its chunks take that route.

        ``seed`` and ``params``, from which the replications are made, tell this call from others.
        """
        weighted = self.varied == "weight" or self.rows.weight is not None
        route = self.estimator.route(count, len(self.rows.y), weighted, np.array([*params]), seed)
        return replace(self, route=route)

    def plan(self) -> Schedule:
        """The route's one schedule for any number of replications."""
        count = _CHUNK if on_cpu() else _ACCELERATOR_CHUNK
        arrays = len(jax.tree.leaves(_with(self.rows, self.varied, self.rows.y)))
        return self.estimator.plan(count, len(self.rows.y), arrays, self.route)

    def chunk_sizes(self) -> tuple[int, int]:
        plan = self.plan()
        wanted = min(_CHUNK, _CHUNK * 1000 // len(self.rows.y)) if plan.cpu else 0
        return self.width, max(max(wanted, plan.width) // self.width, 1) * self.width

    @property
    def has_own_code(self) -> bool:
        return self.estimator.has_own_code

    def local_workers(self) -> int:
        return self.plan().workers

    def run(self, chunk: range) -> Replications:
        plan = self.plan()
        # Whole blocks fill a call, so that none is made twice.
        step = plan.size // self.width * self.width or plan.size
        return join([self._fit(plan, chunk[i : i + step]) for i in range(0, len(chunk), step)])

    def _fit(self, plan: Schedule, chunk: range) -> Replications:
        batch = self._batch_on_device if plan.route is Route.LARGE else self._batch_on_host
        series = batch(plan, chunk)
        solution: Any = self.estimator.solve(plan, series, len(chunk))
        return self.records(plan, series, solution)

    def _firsts(self, chunk: range) -> range:
        """The first replication of each block that a chunk reaches into."""
        return range(chunk.start // self.width * self.width, chunk.stop, self.width)

    def _batch_on_device(self, plan: Schedule, chunk: range) -> Series:
        shared = Program(_shared, static=3, effort=Effort.FULL)
        place = Program(_place, effort=Effort.FULL, donate=True)
        series = shared(self.varied, plan.size, plan.capacity, self.rows, len(chunk))
        varied = getattr(series.rows, self.varied)
        for first in self._firsts(chunk):
            varied = place(varied, self.block(first), first - chunk.start)
        return series._replace(rows=_with(series.rows, self.varied, varied))

    def _batch_on_host(self, plan: Schedule, chunk: range) -> Series:
        nobs, size = len(self.rows.y), plan.rows(len(chunk))
        batch = repeated_batch(self.rows, size, plan.capacity, len(chunk))
        blocks = np.hstack([self.block(first) for first in self._firsts(chunk)])
        varied = np.zeros((size, plan.capacity))
        varied[: len(chunk), :nobs] = blocks.T[chunk.start % self.width :][: len(chunk)]
        return batch._replace(rows=_with(batch.rows, self.varied, varied))

    def records(self, plan: Schedule, series: Series, solution: Any) -> Replications:
        """What to keep of a batch's solution."""
        present, codes = np.unique(solution.status, return_inverse=True)
        return Replications(
            names=np.array(self.estimator.problem.names),
            values=np.where(
                np.isin(solution.status, NO_ESTIMATE)[:, None], np.nan, solution.params
            ),
            errors=self.errors(plan, series, solution),
            converged=solution.status <= LAST_CERTIFIED,
            statuses=np.array([MESSAGES[code] for code in present.tolist()]),
            codes=codes,
        )


def _with(rows: Row, name: str, values: Any) -> Row:
    return rows._replace(**{name: values})


def _shared(varied: str, size: int, capacity: int, rows: Row, count: int) -> Series:
    """A batch in which every series has these rows, and zeros in the varied field."""
    nobs = len(rows.y)
    rows = _with(rows, varied, jnp.zeros(nobs))
    rows = jax.tree.map(lambda x: jnp.tile(jnp.pad(x, (0, capacity - nobs)), (size, 1)), rows)
    return Series(rows, jnp.where(jnp.arange(size) < count, nobs, 0).astype(jnp.int32))


def _place(batch: Array, block: Array, offset: int) -> Array:
    """Write a block's columns into the batch's rows from ``offset`` on, as far as they fit."""
    places = offset + jnp.arange(block.shape[1])
    places = jnp.where(places < 0, len(batch), places)
    return batch.at[places, : len(block)].set(block.T, mode="drop")
