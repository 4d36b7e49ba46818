"""Run a study's replications in chunks: on local threads or an executor, with a checkpoint."""

import os
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import numpy as np

from jaxvol.data import checks
from jaxvol.errors import DataWarning, InputError, shown, warn
from jaxvol.runtime import devices, pickling, threads
from jaxvol.runtime.progress import progress_bar
from jaxvol.studies.checkpoint import Checkpoint
from jaxvol.studies.replications import Replications, join

# Only a fork of this process has the same mark under another process number.
_LOADED = uuid4().hex, os.getpid()
_REPLAYED = 3


class Job(ABC):
    """A numbered sequence of replications, each a function of its number alone."""

    @abstractmethod
    def run(self, chunk: range) -> Replications:
        """These replications. The caller provides float64."""

    @abstractmethod
    def design(self) -> dict[str, Any]:
        """What decides the results, as JSON."""

    @abstractmethod
    def chunk_sizes(self) -> tuple[int, int]:
        """The smallest chunk that is efficient, and the largest worth waiting for."""

    @property
    def has_own_code(self) -> bool:
        """Whether the results depend on code of the user's, which ``design`` cannot see."""
        return True

    def local_workers(self) -> int:
        """How many chunks one machine should run at once."""
        return devices.local_workers()


@dataclass(frozen=True)
class Resources:
    """How to run a study. None of it changes the results."""

    checkpoint: Any = None
    executor: Any = None
    chunk_size: int | None = None
    progress: bool | None = None


def run(job: Job, total: int, label: str, resources: Resources) -> Replications:
    """The first ``total`` replications."""
    if resources.chunk_size is not None:
        checks.integer("chunk_size", resources.chunk_size, 1)
    with _submitter(job, resources.executor) as (submit, workers):
        store = (
            None if resources.checkpoint is None else Checkpoint(resources.checkpoint, job.design())
        )
        stored = store.load() if store else {}
        done = {chunk: part for chunk, part in stored.items() if chunk.start < total}
        if store and stored:
            _require_same_results(job, store, *next(iter(stored.items())), submit)
        smallest, largest = job.chunk_sizes()
        share = -(-total // (workers * smallest)) * smallest
        chunks = _missing(total, list(done), resources.chunk_size or min(share, largest))
        results = threads.in_order(submit, chunks, 2 * workers)
        with progress_bar(label, total, resources.progress) as advance, closing(results):
            advance(total - sum(map(len, chunks)))
            for chunk, part in zip(chunks, results, strict=True):
                if store:
                    store.save(chunk, part)
                done[chunk] = part
                advance(len(chunk))
    return join([done[chunk] for chunk in sorted(done, key=lambda c: c.start)]).head(total)


def _missing(total: int, finished: list[range], size: int) -> list[range]:
    """The replications that ``finished`` leaves, in chunks of at most this size."""
    gaps = pairwise([range(0), *finished, range(total, total)])
    return [
        range(first, min(first + size, after.start))
        for before, after in gaps
        for first in range(before.stop, after.start, size)
    ]


def _require_same_results(
    job: Job,
    store: Checkpoint,
    chunk: range,
    stored: Replications,
    submit: Callable[[range], Future[Replications]],
) -> None:
    """Run a few stored replications again, to catch a change in the user's own code."""
    stored, again = stored.head(_REPLAYED), submit(chunk[:_REPLAYED]).result()
    both = stored.converged & again.converged
    if not (stored.converged.any() or again.converged.any()):
        return
    if both.any() and set(stored.names) == set(again.names):
        old, new = stored.values[both], again.columns(stored.names)[both]
        if np.allclose(
            new, old, rtol=1e-4, atol=1e-4 * np.abs(np.nan_to_num(old)).max(axis=0), equal_nan=True
        ):
            return
    if not job.has_own_code:
        warn(
            f"Replication {chunk.start} in {store.folder} is from a release of jaxvol that gave "
            "another result. The stored ones are kept. For corrected ones, choose another folder.",
            DataWarning,
        )
        return
    raise store.refusal(
        f"belongs to another design: replication {chunk.start} now gives a different result. A "
        "model or a statistic has changed, or draws random numbers without its seed"
    )


@contextmanager
def _submitter(
    job: Job, executor: Any
) -> Iterator[tuple[Callable[[range], Future[Replications]], int]]:
    """A function that starts a chunk, and the number of chunks that can run at once."""
    if executor is None:
        with threads.local_pool(job.local_workers()) as submit:
            yield partial(submit, job.run), job.local_workers()
        return
    workers = devices.cores()
    if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        workers, executor = (
            max(sum(executor.nthreads().values()), 8),
            executor.get_executor(pure=False),
        )
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client; "
            f"got {shown(executor)}."
        )
    local = isinstance(executor, ThreadPoolExecutor)
    work = job.run if local else partial(_run_shipped, pickling.dumps(job), _LOADED)
    yield lambda chunk: executor.submit(threads.in_precision, work, chunk), workers


def _run_shipped(shipped: bytes, sender: tuple[str, int], chunk: range) -> Replications:
    if sender == _LOADED and os.getpid() != sender[1]:
        raise InputError(
            "executor forks its workers, which can hang once JAX has started. Create it with "
            'mp_context=multiprocessing.get_context("spawn").'
        )
    return _unpack(shipped).run(chunk)


@lru_cache(maxsize=2)
def _unpack(shipped: bytes) -> Job:
    """A worker keeps its job, and so the code compiled for it."""
    job: Job = pickle.loads(shipped)
    return job
