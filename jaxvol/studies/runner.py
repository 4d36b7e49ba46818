"""Run a study's replications in chunks, and resume it from a checkpoint.

A chunk is a ``range`` of the replications' numbers. Each kind of study is a subclass of ``Job``,
and ``workers`` decides where its chunks run.
"""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from jaxvol.data import checks
from jaxvol.errors import DataWarning, warn
from jaxvol.runtime.progress import progress_bar
from jaxvol.studies.checkpoint import Checkpoint, FolderLike
from jaxvol.studies.job import Job
from jaxvol.studies.replications import Collector, Replications
from jaxvol.studies.workers import ExecutorLike, open_pool
from jaxvol.studies.workers.backlog import Backlog
from jaxvol.studies.workers.pool import Pool

__all__ = ["ExecutorLike", "Resources", "run"]

# How many stored replications are run again, as a check, when a study resumes.
_REPLAYED = 3


@dataclass(frozen=True)
class Resources:
    """The arguments that say how to run a study, as given. None of them changes the results.

    ``monte_carlo`` documents them.
    """

    checkpoint: FolderLike | None = None
    executor: ExecutorLike | None = None
    chunk_size: int | None = None
    progress: bool | None = None


def run(job: Job, total: int, label: str, resources: Resources) -> Replications:
    """Return a job's first ``total`` replications, and compute those that no checkpoint holds.

    ``label`` is the title of the progress bar.
    """
    if resources.chunk_size is not None:
        checks.integer("chunk_size", resources.chunk_size, 1)
    collector = Collector(total)
    with open_pool(job, resources.executor) as pool:
        checkpoint, stored = None, []
        if resources.checkpoint is not None:
            checkpoint = Checkpoint(resources.checkpoint, job.design())
            stored = _resume(job, checkpoint, pool, collector)
        backlog = Backlog(range(total), stored, resources.chunk_size)
        results = pool.results(backlog)
        with progress_bar(label, total, resources.progress) as advance, closing(results):
            advance(total - len(backlog))
            for chunk, part in results:
                if checkpoint:
                    checkpoint.save(chunk, part)
                collector.add(chunk.start, part)
                advance(len(chunk))
    return collector.table()


def _resume(job: Job, checkpoint: Checkpoint, pool: Pool, collector: Collector) -> list[range]:
    """Hand a checkpoint's replications to ``collector``, and return their chunks in order.

    A few stored replications are run again, to catch a change in code that the design cannot show.
    """
    stored: list[range] = []
    for chunk, part in checkpoint.load():
        if not stored:
            [(_, again)] = pool.results(Backlog(chunk[:_REPLAYED], [], _REPLAYED))
            if not _agree(part.head(_REPLAYED), again):
                _report_changed_result(job, checkpoint, chunk.start)
        if chunk.start >= collector.total:
            break
        collector.add(chunk.start, part.head(collector.total - chunk.start))
        stored.append(chunk)
    return stored


def _agree(stored: Replications, again: Replications) -> bool:
    """Whether two runs match wherever both converged, or failed throughout in both."""
    if not (stored.converged.any() or again.converged.any()):
        return True
    both = stored.converged & again.converged
    if not both.any() or set(stored.names) != set(again.names):
        return False
    old, new = stored.values[both], again.columns(stored.names)[both]
    scale = np.abs(np.nan_to_num(old)).max(axis=0)
    return np.allclose(new, old, rtol=1e-4, atol=1e-4 * scale, equal_nan=True)


def _report_changed_result(job: Job, checkpoint: Checkpoint, number: int) -> None:
    """Refuse the checkpoint if the user's code may be the cause, and otherwise warn."""
    if job.has_own_code:
        raise checkpoint.refusal(
            f"belongs to another design: replication {number} now gives a different result. A "
            "model or a statistic has changed, or draws random numbers without its seed"
        )
    warn(
        f"Replication {number} in {checkpoint.folder} is from a release of jaxvol that gave "
        "another result. The stored ones are kept. For corrected ones, choose another folder.",
        DataWarning,
    )
