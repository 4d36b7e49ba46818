"""A job that makes its samples on the device and fits them as one batch."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.panel import Floats
from jaxvol.engine.schedule import Schedule
from jaxvol.engine.status import LAST_CERTIFIED, MESSAGES, NO_ESTIMATE
from jaxvol.fitting.estimation import Estimation
from jaxvol.models.base import Row, Series
from jaxvol.studies.records import Records, join
from jaxvol.studies.runner import Job

# Enough to hide the slowest series of a batch, and soon over on a CPU.
_CHUNK = 2048
_ACCELERATOR_CHUNK = 32768


@dataclass(frozen=True)
class Refits(Job):
    """Replications that share ``rows``, and differ in one of its fields.

    A subclass makes that field for a block of replications at a time.
    """

    estimation: Estimation
    rows: Row

    varied: ClassVar[str] = "y"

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

    def plan(self) -> Schedule:
        """One schedule for any number of replications, so that the number changes no result."""
        count = _CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
        arrays = len(jax.tree.leaves(_with(self.rows, self.varied, self.rows.y)))
        return self.estimation.plan(count, len(self.rows.y), arrays)

    def chunk_sizes(self) -> tuple[int, int]:
        plan = self.plan()
        wanted = min(_CHUNK, _CHUNK * 1000 // len(self.rows.y)) if plan.cpu else 0
        return self.width, max(max(wanted, plan.width) // self.width, 1) * self.width

    def local_workers(self) -> int:
        return self.plan().workers

    def run(self, chunk: range) -> Records:
        plan = self.plan()
        # Whole blocks fill a call, so that none is made twice.
        step = plan.size // self.width * self.width or plan.size
        return join([self._fit(plan, chunk[i : i + step]) for i in range(0, len(chunk), step)])

    def _fit(self, plan: Schedule, chunk: range) -> Records:
        series = _shared(self.rows, self.varied, plan.size, plan.capacity, len(chunk))
        varied = getattr(series.rows, self.varied)
        for first in range(chunk.start // self.width * self.width, chunk.stop, self.width):
            varied = _place(varied, self.block(first), first - chunk.start)
        series = series._replace(rows=_with(series.rows, self.varied, varied))
        solution: Any = self.estimation.solve(plan, series, len(chunk))
        return self.records(plan, series, solution)

    def records(self, plan: Schedule, series: Series, solution: Any) -> Records:
        """What to keep of a batch's solution."""
        present, codes = np.unique(solution.status, return_inverse=True)
        return Records(
            names=np.array(self.estimation.problem.names),
            values=np.where(
                np.isin(solution.status, NO_ESTIMATE)[:, None], np.nan, solution.params
            ),
            errors=self.errors(plan, series, solution),
            converged=solution.status <= LAST_CERTIFIED,
            statuses=np.array([MESSAGES[code] for code in present.tolist()]),
            codes=codes,
        )


def _with(rows: Row, field: str, values: Any) -> Row:
    return rows._replace(**{field: values})


@partial(jax.jit, static_argnums=(1, 2, 3))
def _shared(rows: Row, varied: str, size: int, capacity: int, count: int) -> Series:
    """A batch in which every series has these rows, and zeros in the varied field."""
    nobs = len(rows.y)
    rows = _with(rows, varied, jnp.zeros(nobs))
    rows = jax.tree.map(lambda x: jnp.tile(jnp.pad(x, (0, capacity - nobs)), (size, 1)), rows)
    return Series(rows, jnp.where(jnp.arange(size) < count, nobs, 0).astype(jnp.int32))


@partial(jax.jit, donate_argnums=0)
def _place(batch: Array, block: Array, offset: int) -> Array:
    """Write a block's columns into the batch's rows from ``offset`` on, as far as they fit."""
    places = offset + jnp.arange(block.shape[1])
    places = jnp.where(places < 0, len(batch), places)
    return batch.at[places, : len(block)].set(block.T, mode="drop")
