"""A job on its way to another process, and the shelf on which that process keeps it."""

import os
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple
from uuid import uuid4

from jaxvol.errors import InputError
from jaxvol.runtime.devices import precision
from jaxvol.studies.job import Job

# Nobody can tell each process of an executor that a study is over, so an unused job expires.
_SHELF_SECONDS = 5.0
_SHELF_JOBS = 4


class ImportMark(NamedTuple):
    """Identifies one import of this module. Only a fork has its token under another ``pid``."""

    token: str
    pid: int


THIS_IMPORT = ImportMark(uuid4().hex, os.getpid())


class Parcel:
    """A pickled job, which each process loads once and passes on as the bytes that it got.

    Parameters
    ----------
    *pieces
        The bytes that ``pickling.dumps`` gave, whole or cut up.
    sender
        ``THIS_IMPORT`` of the process that runs the study.
    """

    def __init__(self, *pieces: bytes, sender: ImportMark) -> None:
        self._pickled, self._sender = b"".join(pieces), sender
        self._job: Job | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Callable[[bytes], "Parcel"], tuple[bytes]]:
        return partial(Parcel, sender=self._sender), (self._pickled,)

    def open(self) -> Job:
        """Return the job, unless this process is a fork of the one that sent it.

        It is the same object each time, and so keeps the code that was compiled for it.
        """
        if self._sender == THIS_IMPORT and os.getpid() != self._sender.pid:
            raise InputError(
                "executor forks its workers, which can hang once JAX has started. Create it with "
                'mp_context=multiprocessing.get_context("spawn").'
            )
        with self._lock, precision():
            if self._job is None:
                self._job = pickle.loads(self._pickled)
            return self._job


class Shelf:
    """The parcels that a process has used lately, each under the key of its study."""

    def __init__(self) -> None:
        # Each parcel with the timer that will remove it, those used longest ago first.
        self._kept: dict[str, tuple[Parcel, threading.Timer | None]] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._kept)

    @contextmanager
    def borrow(self, key: str, sent: Parcel | None) -> Iterator[Parcel | None]:
        """Yield the parcel kept under ``key``, or else ``sent``, which is kept from then on."""
        with self._lock:
            parcel = self._kept[key][0] if key in self._kept else sent
            if parcel is not None:
                self._keep(key, parcel, None)
        try:
            yield parcel
        finally:
            if parcel is not None:
                timer = threading.Timer(_SHELF_SECONDS, self._expire, [key])
                timer.daemon = True
                with self._lock:
                    self._keep(key, parcel, timer)
                timer.start()

    def _keep(self, key: str, parcel: Parcel, timer: threading.Timer | None) -> None:
        """Put a parcel last, and remove the first if the shelf is full. The caller has the lock."""
        self._remove(key)
        self._kept[key] = parcel, timer
        if len(self._kept) > _SHELF_JOBS:
            self._remove(next(iter(self._kept)))

    def _remove(self, key: str) -> None:
        _, timer = self._kept.pop(key, (None, None))
        if timer is not None:
            timer.cancel()

    def _expire(self, key: str) -> None:
        with self._lock:
            self._remove(key)


SHELF = Shelf()
