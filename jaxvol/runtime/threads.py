"""Run chunks of work on threads, one for each core or device."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import cycle
from typing import Protocol, TypeVar

import jax

from jaxvol.runtime.devices import chosen_device, moved_to, precision, thread_devices

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()


class Submit(Protocol):
    """A function that starts ``work(item)`` on a thread."""

    def __call__(self, work: Callable[[Item], Result], item: Item, /) -> Future[Result]: ...


def run_chunks(
    work: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[Result]:
    """Yield ``work(item)`` for each item in order, run in float64 on up to ``workers`` threads."""
    if len(items) == 1:
        yield in_precision(work, items[0])
        return
    with local_pool(workers) as submit:
        yield from in_order(partial(submit, work), items, 2 * workers)


def in_precision(work: Callable[[Item], Result], item: Item) -> Result:
    """Return ``work(item)``, computed in float64."""
    with precision():
        return work(item)


def for_another_thread(work: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """Wrap ``work`` to run in float64, and on any device that the user has chosen in this thread.

    JAX's settings hold for one thread, so another would see neither.
    """
    chosen = chosen_device()

    def run(item: Item) -> Result:
        with nullcontext() if chosen is None else jax.default_device(chosen):
            return in_precision(work, item)

    return run


@contextmanager
def local_pool(workers: int) -> Iterator[Submit]:
    """Start a pool of ``workers`` threads, and yield its ``submit(work, item)``.

    The threads compute in float64, on the device that the caller has chosen, if any.
    """
    devices = cycle(thread_devices())
    closed = threading.Event()

    def run(work: Callable[[Item], Result], item: Item) -> Result:
        if not hasattr(_thread, "device"):
            _thread.device, _thread.closed = next(devices, None), closed
        with nullcontext() if _thread.device is None else moved_to(_thread.device):
            return work(item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield lambda work, item: pool.submit(run, for_another_thread(work), item)
    finally:
        # An interrupt does not wait for the chunks under way.
        closed.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """Raise ``CancelledError`` if this thread's ``local_pool`` has closed.

    Long work calls this between its steps, so that it ends early once nobody waits for it.
    """
    if hasattr(_thread, "closed") and _thread.closed.is_set():
        raise CancelledError


def in_order(
    submit: Callable[[Item], Future[Result]], items: Iterable[Item], window: int
) -> Generator[Result, None, None]:
    """Submit the items and yield their results in order, with at most ``window`` outstanding.

    The window bounds the memory that finished results take. Closing the generator cancels the
    items that have not started.
    """
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
