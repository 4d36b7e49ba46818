"""How a batch is cut up and compiled for the backend at hand."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import jax
from jaxlib.version import __version__ as jaxlib_version

Item = TypeVar("Item")
Result = TypeVar("Result")

# 17 vectors of 8. Unlike 128, this stride does not map a column onto a few cache sets.
_LANES = 136
# Below this many series, fitting them one by one is faster than filling the lanes with blanks.
_FEW = 24
_MOST_BLOCKS = 31
_CHUNK_BYTES = 36 * 2**20
_BLOCK_BYTES = 128 * 2**20
_ACCELERATOR_BYTES = 2**30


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
        width = min(_round_up(count, 32, 2), max(_ACCELERATOR_BYTES // each, 1))
        return Schedule(width, width, capacity, cpu)
    width = min(_LANES, max(_BLOCK_BYTES // each // 8 * 8, 1))
    size = width * min(max(_CHUNK_BYTES // (width * each), 1), _MOST_BLOCKS)
    workers = min(cores(), max(_BLOCK_BYTES * 3 // 2 // (size * each), 1))
    return Schedule(width, size, capacity, cpu, workers)


@cache
def compiled(function: Callable[..., Result], static: int, cpu: bool) -> Callable[..., Result]:
    """``function`` under ``jit``, with its first ``static`` arguments part of the cache's key."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if cpu else {}
    if cpu and jaxlib_version.startswith("0.10."):
        # The older emitters compile the solver's many small kernels in half the time.
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, static_argnums=range(static), compiler_options=options)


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
    """``work`` on each item in float64, in order, with at most ``workers`` under way."""

    def run(item: Item) -> Result:
        with precision():
            return work(item)

    if workers == 1 or len(items) == 1:
        yield from map(run, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _round_up(value: int, smallest: int, factor: int) -> int:
    while smallest < value:
        smallest *= factor
    return smallest


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
