"""How a batch is cut up and compiled for the backend at hand."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import cycle
from typing import Any, TypeVar

import jax
from jaxlib.version import __version__ as jaxlib_version

from jaxvol.engine import store

Item = TypeVar("Item")
Result = TypeVar("Result")

# 9 vectors of 8: few enough that a pass's sums stay in the first cache. Unlike 64, this stride does
# not map a column onto a few cache sets.
_LANES = 72
# Below this many series, fitting them one by one is faster than filling the lanes with blanks.
_FEW = 24
_MOST_BLOCKS = 58
_CHUNK_BYTES = 36 * 2**20
_BLOCK_BYTES = 128 * 2**20
_ACCELERATOR_BYTES = 2**30

_thread = threading.local()


@dataclass(frozen=True)
class Schedule:
    """The shape of one call to the device.

    Attributes:
        width: Series evaluated side by side.
        size: Series that a call can hold, a multiple of ``width``.
        capacity: Observations that each can hold.
        cpu: Whether to use the CPU's layout.
        workers: Calls in flight at once.
    """

    width: int
    size: int
    capacity: int
    cpu: bool
    workers: int = 1

    def chunks(self, count: int) -> list[range]:
        """Even shares of ``count`` series, enough to give every worker one."""
        pieces = max(-(-count // self.size), min(self.workers, count // (2 * self.width)))
        if pieces > self.workers and self.width > 1:
            pieces += -pieces % self.workers
        return [range(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def plan(count: int, nobs: int, columns: int = 1, backend: str | None = None) -> Schedule:
    """The schedule for ``count`` series that each have ``columns`` arrays of ``nobs`` rows.

    Sizes are rounded up to a few values, because each new shape is compiled afresh.
    """
    cpu = (backend or jax.default_backend()) == "cpu"
    if count == 1 or (cpu and count < _FEW):
        return Schedule(1, 1, _round_up(nobs, 4096, 4), cpu)
    capacity = _round_up(nobs, 512, 2) if nobs <= 2**14 else nobs + -nobs % 2**13
    each = 8 * capacity * columns
    if not cpu:
        devices = jax.local_device_count()
        width = min(_round_up(-(-count // devices), 32, 2), max(_ACCELERATOR_BYTES // each, 1))
        return Schedule(width, width, capacity, cpu, devices)
    # Rows a power of two apart would share their cache sets, and transpose slowly.
    capacity += 8
    width = min(_LANES, max(_BLOCK_BYTES // each // 8 * 8, 1))
    size = width * min(max(_CHUNK_BYTES // (width * each), 1), _MOST_BLOCKS)
    workers = min(local_workers(), max(_BLOCK_BYTES * 3 // 2 // (size * each), 1))
    return Schedule(width, size, capacity, cpu, workers)


@cache
def compiled(function: Callable[..., Result], static: int, cpu: bool) -> Callable[..., Result]:
    """``function`` under ``jit``, with its first ``static`` arguments part of the cache's key."""
    options: dict[str, Any] = {}
    if cpu:
        options["xla_cpu_prefer_vector_width"] = 512
        # Chunks already fill the cores, so an operation split among them would only wait.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if cpu and jaxlib_version.startswith("0.10."):
        # The older emitters compile the solver's many small kernels in half the time.
        options["xla_cpu_use_fusion_emitters"] = False
    return store.Stored(function, static, options)


def call(function: Callable[..., Any], static: int, *arguments: Any) -> Any:
    """``compiled`` run in float64 on the default backend, with its result in NumPy arrays."""
    with precision():
        run = compiled(function, static, jax.default_backend() == "cpu")
        return jax.device_get(run(*arguments))


@contextmanager
def precision() -> Iterator[None]:
    """Compute in float64 under JAX's usual rules, for this thread and this block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
        jax.debug_nans(False),
    ):
        yield


def run_chunks(
    work: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[Result]:
    """``work`` on each item in float64, in order, on up to ``workers`` threads."""
    if len(items) == 1:
        yield in_precision(work, items[0])
        return
    with local_pool(workers) as submit:
        yield from in_order(partial(submit, work), items, 2 * workers)


def in_precision(work: Callable[[Item], Result], item: Item) -> Result:
    """``work(item)`` in float64."""
    with precision():
        return work(item)


@contextmanager
def local_pool(workers: int) -> Iterator[Callable[..., Future[Any]]]:
    """Yield a ``submit(work, item)`` whose threads each keep to one of the local devices."""
    # A device that the caller has chosen stands for all.
    chosen = jax.config.values["jax_default_device"]
    devices = cycle([chosen] if chosen else jax.local_devices())
    closed = threading.Event()

    def run(work: Callable[[Item], Result], item: Item) -> Result:
        if not hasattr(_thread, "device"):
            _thread.device, _thread.closed = next(devices), closed
        # With one device, naming it would only make JAX compile again.
        with jax.default_device(_thread.device if jax.local_device_count() > 1 else chosen):
            return in_precision(work, item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield lambda work, item: pool.submit(run, work, item)
    finally:
        # An interrupt does not wait for the chunks under way.
        closed.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """Lets long work in a ``local_pool`` end early once nobody waits for it."""
    if hasattr(_thread, "closed") and _thread.closed.is_set():
        raise CancelledError


def in_order(
    submit: Callable[[Item], Future[Result]], items: Iterable[Item], window: int
) -> Generator[Result, None, None]:
    """Each item's result in turn, with at most ``window`` submitted and not yet collected."""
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


def local_workers() -> int:
    """Threads that keep every local device, and on the CPU every core, busy."""
    return max(jax.local_device_count(), cores() if jax.default_backend() == "cpu" else 1)


def _round_up(value: int, smallest: int, factor: int) -> int:
    while smallest < value:
        smallest *= factor
    return smallest


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
