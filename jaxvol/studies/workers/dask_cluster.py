"""Run chunks on a Dask cluster, each of a size that suits the worker for which it is meant.

The job is the result of a task, on which every chunk depends. So Dask copies it from worker to
worker, makes it again if all who hold it die, and forgets it when the study or the client ends.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

from jaxvol.runtime import devices, pickling
from jaxvol.studies.job import Job
from jaxvol.studies.replications import Replications
from jaxvol.studies.workers.backlog import Backlog
from jaxvol.studies.workers.parcel import THIS_IMPORT, Parcel
from jaxvol.studies.workers.pool import CHUNKS_A_THREAD, Pool

# Dask warns of a task of 10 MB, which it takes for data that is sent over and over.
_PIECE_BYTES = 2**22
# How often to ask the scheduler which workers it has.
_SURVEY_SECONDS = 0.25
# A study is shared as if among at least so many threads, to leave work for those that join.
_FEWEST_SHARES = 8
# An adaptive cluster grows only if its scheduler sees some seconds of work for each thread. So a
# small cluster is given up to so many chunks in all, and so many for one thread.
_CHUNKS_IN_SIGHT = 256
_LONGEST_QUEUE = 32


@runtime_checkable
class DaskClient(Protocol):
    """The part of ``dask.distributed.Client`` that a study uses. Dask itself is optional."""

    def submit(self, func: Callable[..., object], *args: object, pure: bool) -> object:
        """Start a task, and return a future that stands for its result in other tasks."""

    def cancel(self, futures: list[object]) -> object:
        """Forget these tasks, and all that depend on them."""

    def get_executor(
        self, *, pure: bool, workers: list[str], allow_other_workers: bool
    ) -> Executor:
        """Return an executor that submits to these workers."""

    def nthreads(self) -> Mapping[str, int]:
        """Return each worker's number of threads, by its address."""


class _Appetite(NamedTuple):
    """A worker's own ``chunk_sizes`` for the job, and how many accelerators the job uses there."""

    sizes: tuple[int, int]
    accelerators: int


class _Ration(NamedTuple):
    """The worker at ``name`` is to hold ``depth`` chunks of ``size`` for each of ``threads``."""

    name: str
    size: int
    threads: int
    depth: int


class DaskPool(Pool):
    """The workers of a Dask client, as they come and go. ``close`` takes the job off them."""

    def __init__(self, job: Job, client: DaskClient) -> None:
        super().__init__()
        self._client = client
        pickled = pickling.dumps(job)
        pieces = [
            client.submit(bytes, pickled[first : first + _PIECE_BYTES], pure=False)
            for first in range(0, len(pickled), _PIECE_BYTES)
        ]
        self._parcel = client.submit(partial(Parcel, sender=THIS_IMPORT), *pieces, pure=False)
        self._threads: Mapping[str, int] = {}
        self._appetites: dict[str, Future[_Appetite]] = {}
        self._meant_for: dict[Future[object], str] = {}
        self._surveyed = -math.inf
        self._under_way_at_survey: set[Future[object]] = set()

    def close(self) -> None:
        """Take the job and its chunks off the cluster."""
        # A client that has lost its scheduler has nothing there, and the study's error says more.
        with suppress(Exception):
            self._client.cancel([self._parcel])

    def top_up(self, backlog: Backlog) -> None:
        survey_is_due = time.monotonic() >= self._surveyed + _SURVEY_SECONDS
        if survey_is_due:
            self._survey()
        ready = {name: answer.result() for name, answer in self._appetites.items() if answer.done()}
        self._meant_for = {future: self._meant_for[future] for future in self.under_way}
        rations = self._rations(ready, backlog)
        if backlog:
            self._fill_queues(rations, backlog)
        elif survey_is_due:
            self._relieve_stalled_workers(rations)
        if survey_is_due:
            self._under_way_at_survey = set(self.under_way)

    def _fill_queues(self, rations: list[_Ration], backlog: Backlog) -> None:
        """Take chunks from the backlog until each worker has its ration."""
        load = Counter(self._meant_for.values())
        all_threads = sum(self._threads.values())
        # Each thread gets one chunk before any gets a second, and so on.
        for waiting in range(max((ration.depth for ration in rations), default=0)):
            for name, size, threads, depth in rations:
                # Queues shorten towards the end, so the last chunks go to whoever is free first.
                room, reserve = min(waiting + 1, depth) * threads, waiting * size * all_threads
                while load[name] < room and len(backlog) > reserve:
                    self._submit(backlog.take(size), name)
                    load[name] += 1

    def _relieve_stalled_workers(self, rations: list[_Ration]) -> None:
        """Move the chunks that wait behind a slow one to the workers with the shortest queues.

        Dask's own work stealing leaves a task where it is if others of its name were quick.
        """
        queues: dict[str, list[Future[object]]] = {ration.name: [] for ration in rations}
        for future, name in self._meant_for.items():
            queues.get(name, []).append(future)

        def queue_length(worker: _Ration) -> int:
            """The number of chunks that a new one would wait for."""
            return len(queues[worker.name]) // worker.threads

        for stalled in rations:
            queue = queues[stalled.name]
            while queue and queue[0] in self._under_way_at_survey:
                chunk = self.under_way[queue[-1]]
                # A chunk that was cut for an accelerator would take too long on a CPU.
                able = [worker for worker in rations if len(chunk) <= worker.size]
                taker = min(able, key=queue_length, default=stalled)
                wait_if_left = (len(queue) - 1) // stalled.threads
                if queue_length(taker) >= wait_if_left or not queue[-1].cancel():
                    break
                del self.under_way[queue.pop()]
                queues[taker.name].append(self._submit(chunk, taker.name))

    def _rations(self, ready: Mapping[str, _Appetite], backlog: Backlog) -> list[_Ration]:
        """Decide what to give each worker that has answered, those with the widest chunks first."""
        all_threads = sum(self._threads.values())
        # A worker that has yet to answer may have an accelerator too.
        all_accelerators = sum(ready[x].accelerators if x in ready else 1 for x in self._threads)
        rations = []
        for name, (sizes, accelerators) in ready.items():
            if accelerators:
                # One wide chunk fills a device, so more threads than devices have nothing to do.
                threads, sharers = min(self._threads[name], accelerators), all_accelerators
                depth = CHUNKS_A_THREAD
            else:
                threads, sharers = self._threads[name], max(all_threads, _FEWEST_SHARES)
                depth = min(max(_CHUNKS_IN_SIGHT // all_threads, CHUNKS_A_THREAD), _LONGEST_QUEUE)
            rations.append(_Ration(name, backlog.size_for(sizes, sharers), threads, depth))
        return sorted(rations, key=lambda ration: ration.size, reverse=True)

    def _survey(self) -> None:
        """Ask each new worker what chunks it wants, and forget those that have left."""
        self._threads, self._surveyed = self._client.nthreads(), time.monotonic()
        for name in self._appetites.keys() - self._threads.keys():
            self._appetites.pop(name).cancel()
        for name in self._threads.keys() - self._appetites.keys():
            worker = self._client.get_executor(
                pure=False, workers=[name], allow_other_workers=False
            )
            self._appetites[name] = worker.submit(_appetite, self._parcel)  # type: ignore[arg-type]

    def _submit(self, chunk: range, name: str) -> Future[object]:
        """Send a chunk to a worker. Dask moves it if that worker dies, or another is idle."""
        worker = self._client.get_executor(pure=False, workers=[name], allow_other_workers=True)
        future: Future[object] = worker.submit(_replicate, self._parcel, chunk)  # type: ignore[arg-type]
        self.under_way[future], self._meant_for[future] = chunk, name
        return future


def _appetite(parcel: Parcel) -> _Appetite:
    with devices.precision():
        job = parcel.open()
        return _Appetite(job.chunk_sizes(), job.accelerators())


def _replicate(parcel: Parcel, chunk: range) -> Replications:
    with devices.precision():
        return parcel.open().run(chunk)
