"""Keep a set of workers supplied with chunks, and gather the results as they finish."""

import time
from abc import ABC, abstractmethod
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import ClassVar, cast

from jaxvol.runtime import threads
from jaxvol.studies.job import Job
from jaxvol.studies.replications import Replications
from jaxvol.studies.workers.backlog import Backlog

# Each thread has one chunk to run and one in waiting, so it does not idle while a result travels.
CHUNKS_A_THREAD = 2


class Pool(ABC):
    """The workers of one study. A subclass writes ``top_up``.

    Attributes
    ----------
    under_way
        The chunks that have been submitted and whose results have not been read, by their futures.
    patience
        The seconds after which to look for more workers if no chunk has finished, or None.
    """

    patience: ClassVar[float | None] = 0.02

    def __init__(self) -> None:
        self.under_way: dict[Future[object], range] = {}

    @abstractmethod
    def top_up(self, backlog: Backlog) -> None:
        """Submit as many chunks as the workers have room for, and put them in ``under_way``.

        It is called until the last chunk ends, so ``backlog`` may be empty.
        """

    def read(self, future: Future[object], chunk: range) -> Replications | None:
        """Return a finished chunk's table, or None if the chunk had to be submitted again."""
        return cast(Replications, future.result())

    def results(self, backlog: Backlog) -> Generator[tuple[range, Replications], None, None]:
        """Run the whole backlog, and yield each chunk with its table as soon as it finishes.

        After an error only earlier chunks are awaited. So the error that is raised is that of the
        earliest chunk, whichever worker is fastest. Closing the generator cancels what it can.
        """
        failed: Future[object] | None = None
        try:
            while self.under_way or (backlog and not failed):
                if not failed:
                    self.top_up(backlog)
                for future in self._finished():
                    if (chunk := self.under_way.pop(future, None)) is None:
                        continue
                    if future.cancelled() or future.exception() is not None:
                        failed = future
                        self._cancel_from(chunk.start)
                    elif (part := self.read(future, chunk)) is not None:
                        yield chunk, part
            if failed:
                failed.result()
        finally:
            self._cancel_from(0)

    def _finished(self) -> list[Future[object]]:
        """Wait for a chunk to end or for ``patience`` to run out, and list those that ended."""
        if not self.under_way:
            time.sleep(self.patience or 0)
        wait(self.under_way, self.patience, FIRST_COMPLETED)
        return [future for future in self.under_way if future.done()]

    def _cancel_from(self, number: int) -> None:
        """Give up the chunks that start at this replication or later."""
        for future, chunk in list(self.under_way.items()):
            if chunk.start >= number:
                del self.under_way[future]
                future.cancel()


class LocalPool(Pool):
    """This process's own threads, which ``submit`` reaches: one for each core or device."""

    patience = None

    def __init__(self, job: Job, submit: threads.Submit) -> None:
        super().__init__()
        self._job, self._submit = job, submit
        self._sizes, self._threads = job.chunk_sizes(), job.local_workers()

    def top_up(self, backlog: Backlog) -> None:
        while backlog and len(self.under_way) < CHUNKS_A_THREAD * self._threads:
            chunk = backlog.take(backlog.size_for(self._sizes, self._threads))
            self.under_way[self._submit(self._job.run, chunk)] = chunk
