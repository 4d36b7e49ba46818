"""Run a study's replications in chunks: on local threads or an executor, with a checkpoint.

A chunk is a ``range`` of the replications' numbers. Each kind of study is a subclass of ``Job``.
"""

import os
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple, Protocol
from uuid import uuid4

import numpy as np

from jaxvol.data import checks
from jaxvol.errors import DataWarning, InputError, shown, warn
from jaxvol.runtime import devices, pickling, threads
from jaxvol.runtime.progress import progress_bar
from jaxvol.studies.checkpoint import Checkpoint, FolderLike
from jaxvol.studies.design import Design
from jaxvol.studies.replications import Replications, join

# How many stored replications are run again, as a check, when a study resumes.
_REPLAYED = 3

# A function that starts a chunk, and does not wait for it.
_Submit = Callable[[range], Future[Replications]]


class _ImportMark(NamedTuple):
    """Identifies one import of this module. Only a fork has its token under another ``pid``."""

    token: str
    pid: int


_THIS_IMPORT = _ImportMark(uuid4().hex, os.getpid())


class Job(ABC):
    """A numbered sequence of replications, each a function of its number alone."""

    @abstractmethod
    def run(self, chunk: range) -> Replications:
        """Compute the replications with these numbers. The caller has enabled float64."""

    @abstractmethod
    def design(self) -> Design:
        """Describe what decides the results, for a checkpoint to store and compare."""

    @abstractmethod
    def chunk_sizes(self) -> tuple[int, int]:
        """Return the smallest size of chunk that is efficient, and the largest worth a wait."""

    @property
    def has_own_code(self) -> bool:
        """Whether the results depend on code of the user's, which ``design`` cannot see."""
        return True

    def local_workers(self) -> int:
        """Return how many chunks one machine should run at once."""
        return devices.local_workers()


class DaskClient(Protocol):
    """The part of ``dask.distributed.Client`` that a study uses."""

    def get_executor(self, *, pure: bool) -> Executor:
        """Return an executor that submits to the cluster."""

    def nthreads(self) -> Mapping[str, int]:
        """Return each worker's number of threads."""


ExecutorLike = Executor | DaskClient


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
    with _submitter(job, resources.executor) as (submit, workers):
        checkpoint, done = None, {}
        if resources.checkpoint is not None:
            checkpoint = Checkpoint(resources.checkpoint, job.design())
            done = _resume(job, checkpoint, total, submit)
        size = resources.chunk_size or _default_chunk_size(job, total, workers)
        chunks = _missing_chunks(total, list(done), size)
        results = threads.in_order(submit, chunks, 2 * workers)
        with progress_bar(label, total, resources.progress) as advance, closing(results):
            advance(total - sum(map(len, chunks)))
            for chunk, part in zip(chunks, results, strict=True):
                if checkpoint:
                    checkpoint.save(chunk, part)
                done[chunk] = part
                advance(len(chunk))
    return join([done[chunk] for chunk in sorted(done, key=lambda c: c.start)]).head(total)


def _default_chunk_size(job: Job, total: int, workers: int) -> int:
    """Share the replications evenly among the workers, within the job's own ``chunk_sizes``."""
    smallest, largest = job.chunk_sizes()
    share = -(-total // (workers * smallest)) * smallest
    return min(share, largest)


def _missing_chunks(total: int, finished: list[range], size: int) -> list[range]:
    """Cut the gaps between the ``finished`` chunks, up to ``total``, into at most this size."""
    neighbours = pairwise([range(0), *finished, range(total, total)])
    return [
        range(first, min(first + size, after.start))
        for before, after in neighbours
        for first in range(before.stop, after.start, size)
    ]


def _resume(
    job: Job, checkpoint: Checkpoint, total: int, submit: _Submit
) -> dict[range, Replications]:
    """Return a checkpoint's chunks that start before ``total``, in order.

    A few stored replications are run again, to catch a change in code that the design cannot show.
    """
    stored = checkpoint.load()
    if stored:
        first = next(iter(stored))
        again = submit(first[:_REPLAYED]).result()
        if not _agree(stored[first].head(_REPLAYED), again):
            _report_changed_result(job, checkpoint, first.start)
    return {chunk: part for chunk, part in stored.items() if chunk.start < total}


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


@contextmanager
def _submitter(job: Job, executor: object) -> Iterator[tuple[_Submit, int]]:
    """Yield a function that starts a chunk, and the number of chunks that can run at once."""
    if executor is None:
        with threads.local_pool(job.local_workers()) as submit:
            yield partial(submit, job.run), job.local_workers()
        return
    workers = devices.cores()
    # Dask is optional, so its client is known by its methods.
    if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        workers = max(sum(executor.nthreads().values()), 8)
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client; "
            f"got {shown(executor)}."
        )
    same_process = isinstance(executor, ThreadPoolExecutor)
    work = job.run if same_process else partial(_run_pickled, pickling.dumps(job), _THIS_IMPORT)
    yield lambda chunk: executor.submit(threads.in_precision, work, chunk), workers


def _run_pickled(pickled_job: bytes, sender: _ImportMark, chunk: range) -> Replications:
    """Run a chunk in a worker process, unless that is a fork of the process that sent it."""
    if sender == _THIS_IMPORT and os.getpid() != sender.pid:
        raise InputError(
            "executor forks its workers, which can hang once JAX has started. Create it with "
            'mp_context=multiprocessing.get_context("spawn").'
        )
    return _unpickle(pickled_job).run(chunk)


@lru_cache(maxsize=2)
def _unpickle(pickled_job: bytes) -> Job:
    """Load a job once, so that a worker keeps the code compiled for it from chunk to chunk."""
    job: Job = pickle.loads(pickled_job)
    return job
