"""Run chunks on a ``concurrent.futures`` executor.

Such an executor does not say how many workers it has, and cannot address one of them. So their
number is found by watching, and a process that lacks the job says so and is sent it.
"""

import os
import threading
from concurrent.futures import Executor, Future
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple, cast
from uuid import uuid4

from jaxvol.runtime import devices, pickling, threads
from jaxvol.studies.job import Job
from jaxvol.studies.replications import Replications
from jaxvol.studies.workers import parcel
from jaxvol.studies.workers.backlog import Backlog
from jaxvol.studies.workers.parcel import Parcel
from jaxvol.studies.workers.pool import CHUNKS_A_THREAD, Pool

# A bound for an executor that calls every task running, or starts a new process for each.
_MOST_WORKERS = 4096

# A token that tells machines apart, and a ``pid``, which tells apart the forks of one server.
_Process = tuple[str, int]


class _Reply(NamedTuple):
    """A chunk's table, or None from a process that lacks the job, and who gave it."""

    table: Replications | None
    process: _Process
    thread: int


class ExecutorPool(Pool):
    """An executor whose workers are threads of this process, and so share the job itself."""

    def __init__(self, job: Job, executor: Executor) -> None:
        super().__init__()
        self._job, self._executor = job, executor
        # A first guess, which rises to the most workers that have been seen.
        self._workers = devices.cores()
        self._seen: set[tuple[_Process, int]] = set()
        self._started = 0

    def top_up(self, backlog: Backlog) -> None:
        running = sum(future.running() for future in self.under_way)
        self._workers = min(max(self._workers, running, len(self._seen)), _MOST_WORKERS)
        room = CHUNKS_A_THREAD * self._workers
        while backlog and len(self.under_way) < room:
            # Chunks that test for more workers are small, to leave work for those that they find.
            sharers = _MOST_WORKERS if self._started < room else self._workers
            chunk = backlog.take(backlog.chunk_size or backlog.size_for(self._sizes, sharers))
            self.under_way[self._submit(chunk)] = chunk
            self._started += 1

    def read(self, future: Future[object], chunk: range) -> Replications | None:
        reply = cast(_Reply, future.result())
        self._seen.add((reply.process, reply.thread))
        return reply.table

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """The job's ``chunk_sizes`` on one worker, which stands for all."""
        return self._executor.submit(threads.for_another_thread(_chunk_sizes), self._job).result()

    def _submit(self, chunk: range) -> Future[object]:
        return self._executor.submit(threads.for_another_thread(partial(_run, self._job)), chunk)


class RemotePool(ExecutorPool):
    """An executor whose workers are other processes, each of which is sent the job about once."""

    def __init__(self, job: Job, executor: Executor) -> None:
        super().__init__(job, executor)
        # The key is this call's alone, so no job that a worker has kept can stand in for this one.
        self._key = uuid4().hex
        self._parcel = Parcel(pickling.dumps(job), sender=parcel.THIS_IMPORT)
        # Each task's place in the order of submission, and that of the last task to carry the job
        # for each process.
        self._places = count()
        self._place_of_task: dict[Future[object], int] = {}
        self._place_of_parcel: dict[_Process, int] = {}

    def read(self, future: Future[object], chunk: range) -> Replications | None:
        place, reply = self._place_of_task.pop(future), cast(_Reply, future.result())
        if reply.table is None:
            # A process without the job turns down many chunks in a moment. One copy answers all
            # that were submitted before it. If a later one comes back, another process took it.
            is_due = place > self._place_of_parcel.get(reply.process, -1)
            again = self._submit(chunk, self._parcel if is_due else None)
            self.under_way[again] = chunk
            if is_due:
                self._place_of_parcel[reply.process] = self._place_of_task[again]
        return super().read(future, chunk)

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        answer = self._executor.submit(_chunk_sizes_there, self._key, self._parcel)
        # A pool starts its processes on demand. These tasks let the others start meanwhile.
        for _ in range(self._workers - 1):
            self._executor.submit(_wake)
        try:
            return answer.result()
        finally:
            answer.cancel()

    def _submit(self, chunk: range, sent: Parcel | None = None) -> Future[object]:
        future: Future[object] = self._executor.submit(_run_there, self._key, sent, chunk)
        self._place_of_task[future] = next(self._places)
        return future


def _chunk_sizes(job: Job) -> tuple[int, int]:
    with devices.precision():
        smallest, largest = job.chunk_sizes()
        # A narrower chunk would take an accelerator as long, and its largest is already its share.
        return largest if job.accelerators() else smallest, largest


def _run(job: Job | None, chunk: range) -> _Reply:
    with devices.precision():
        table = None if job is None else job.run(chunk)
    return _Reply(table, (parcel.THIS_IMPORT.token, os.getpid()), threading.get_ident())


def _chunk_sizes_there(key: str, sent: Parcel) -> tuple[int, int]:
    """Return the job's ``chunk_sizes`` in a worker process, which keeps the job."""
    with parcel.SHELF.borrow(key, sent):
        return _chunk_sizes(sent.open())


def _run_there(key: str, sent: Parcel | None, chunk: range) -> _Reply:
    """Run a chunk in a worker process, if the job came with it or is kept there."""
    with parcel.SHELF.borrow(key, sent) as kept:
        return _run(None if kept is None else kept.open(), chunk)


def _wake() -> None:
    """Do nothing, but make a worker import the package."""
