"""Which route a batch of fits takes, and how it is cut up for the backend at hand.

Compiling the whole search takes seconds for each model, and only large or repeated work earns
that back. So the route depends on the amount of work, counted in observations. It never depends
on a clock or on what the disk cache holds, so the same calls give the same digits in every run.

The amount of work also decides the device. A schedule holds none, and is made where its job runs,
so that a job can be sent to a machine with other devices.
"""

import os
import threading
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from enum import Enum

from jax import Device

from jaxvol.data import checks
from jaxvol.runtime import cuda_plugin, devices
from jaxvol.runtime.xla import Effort

# 9 vectors of 8: few enough that a pass's sums stay in the first cache. Unlike 64, this stride does
# not map a column onto a few cache sets.
_LANES = 72
# More lanes spread each loop's overhead further, and compile sooner, since their loops are too long
# to unroll. But they stand idle for longer at the end of a chunk, and so need so many series.
_MANY_LANES = 136
_FEWEST_FOR_MANY_LANES = 1024
# Below this many series, fitting them one by one is faster than filling the lanes with blanks.
_FEWEST_FOR_LANES = 24
_FEWEST_FOR_FURTHER_RUNS_IN_LANES = 64
# A chunk holds at most so many series, or on the small route the second number.
_MOST_SERIES = 4216
_MOST_SMALL_SERIES = 256
# A single series is padded to at least so many rows.
_SHORT_SERIES = 4096
# Limits on the data of a chunk, of one block of lanes on a CPU, and of a block on an accelerator.
_CHUNK_BYTES = 36 * 2**20
_BLOCK_BYTES = 128 * 2**20
_ACCELERATOR_BYTES = 2**30

# A GPU's threads run in groups of 32. The most lanes are about as many threads as a large one has.
_FEWEST_ACCELERATOR_LANES = 32
_MOST_ACCELERATOR_LANES = 2**17
# A lane takes so many copies of its series, and so many bytes for the solver. By the compiler's
# count, a search of GJR-t holds about 4 copies and its simulation 6.
_LANE_COPIES = 8
_LANE_BYTES = 2**15
# A step along time takes a GPU about as long for one series as for thousands. So it is given a job
# only if that has so many series for it, and so many observations that compiling is worth while.
_FEWEST_FOR_ACCELERATOR = 1024
_ACCELERATOR_WORK = 4_000_000

# Work is counted in observations. At _MEDIUM_WORK, passes over one series at a time take as long as
# compiling a pass over many.
_MEDIUM_WORK = 250_000
_LARGE_WORK = 4_000_000
# A shorter series counts as this towards _LARGE_WORK, for the solver's own share.
_LEAST_SERIES_WORK = 1000
# The cost of calling a pass over one series, and the solver's overhead in a call on NumPy.
_PASS_OVERHEAD = 500
_CALL_OVERHEAD = 12_000
# Smaller calls add up to the large route. Each counts its observations and its overhead, but at
# most _MEDIUM_WORK in all: so about 55 single fits, or three bootstraps, reach this.
_REPEATED_WORK = 3 * _MEDIUM_WORK
_MOST_TALLIES = 4096


class Route(Enum):
    """How much of a fit is compiled. All three run the same search, to the same certificate.

    Attributes
    ----------
    SMALL
        The solver runs on NumPy, around a compiled pass over one series.
    MEDIUM
        The solver runs on NumPy, around a compiled pass over many series at once.
    LARGE
        The solver and the passes are one compiled program.
    """

    SMALL = "small"
    MEDIUM = "medium"
    LARGE = "large"


@dataclass(frozen=True)
class Schedule:
    """The shape of one call to the solver, which fits one chunk of a batch.

    Attributes
    ----------
    width : int
        The number of lanes: the series in a block, which are evaluated side by side.
    size : int
        The most series that a chunk can hold, a multiple of ``width``.
    capacity : int
        The number of observations to which each series is padded.
    cpu : bool
        Whether it is for the CPU, and not for an accelerator.
    workers : int, default 1
        The number of chunks that run at once: one for each core, or for each accelerator.
    route : Route, default Route.LARGE
        How much is compiled.
    brief : bool, default False
        Whether all the work is one short series, for which optimising the code does not pay.
    """

    width: int
    size: int
    capacity: int
    cpu: bool
    workers: int = 1
    route: Route = Route.LARGE
    brief: bool = False

    @property
    def effort(self) -> Effort:
        """How hard to optimise a program that runs once for each series."""
        if self.route is Route.LARGE:
            return Effort.FULL
        return Effort.LEAST if self.brief else Effort.SOME

    def rows(self, count: int) -> int:
        """Return the number of series, blanks included, to which a chunk of ``count`` is padded.

        The large route has one shape, ``size``. The others fill up the last block of lanes.
        """
        return self.size if self.route is Route.LARGE else count + -count % self.width

    def chunks(self, count: int) -> list[range]:
        """Cut ``count`` series into even chunks: one for every worker, if there are enough."""
        most = count // (2 * self.width) if self.cpu else count
        pieces = max(-(-count // self.size), min(self.workers, most))
        if pieces > self.workers and self.width > 1:
            pieces += -pieces % self.workers
        return [range(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]

    def chunk_sizes(self, count: int) -> tuple[int, int]:
        """Return the smallest efficient chunk of a job of ``count`` series, and the largest."""
        if self.cpu:
            return self.width, self.size
        even = max(map(len, self.chunks(count)))
        return min(even, _FEWEST_FOR_ACCELERATOR), even

    def for_chunk(self, count: int) -> "Schedule":
        """Return the schedule with fewer lanes, if a chunk would leave an accelerator's idle.

        Each width is compiled afresh, so it shrinks by factors of four.
        """
        if self.cpu or self.route is not Route.LARGE:
            return self
        width = self.width
        while width // 4 >= max(count, _FEWEST_ACCELERATOR_LANES):
            width //= 4
        return replace(self, width=width, size=width)

    def placed(self) -> AbstractContextManager[None]:
        """Return the context in which to run one chunk, within ``devices.precision``.

        For an accelerator's schedule it waits for a free device, and moves the thread to it.
        """
        return nullcontext() if self.cpu else _on_accelerator(self)


class _Running(threading.local):
    """The number of lanes of the chunk that this thread is running on an accelerator, if any."""

    lanes: int | None = None


_running = _Running()


@contextmanager
def _on_accelerator(plan: Schedule) -> Iterator[None]:
    before, _running.lanes = _running.lanes, plan.width
    try:
        with devices.occupied(devices.accelerators()[: plan.workers]):
            yield
    finally:
        _running.lanes = before


def accelerator_paths(steps: int) -> int | None:
    """Return how many paths of so many steps to simulate at once within ``Schedule.placed``.

    That is one for each lane, if they fit in memory. It is None unless the thread is running a
    chunk on an accelerator.
    """
    if _running.lanes is None:
        return None
    wanted = max(_running.lanes, _FEWEST_ACCELERATOR_LANES)
    # The smallest device decides, so that a block is the same on all.
    return min([wanted, *(_lanes_in_memory(card, 8 * steps) for card in devices.accelerators())])


def accelerators_for(count: int, nobs: int) -> list[Device]:
    """List the accelerators that share ``count`` series of ``nobs`` rows. A small job gets none."""
    cards = devices.accelerators()
    if cards and devices.has_no_host():
        return cards[: max(count // _FEWEST_ACCELERATOR_LANES, 1)]
    work = count * max(nobs, _LEAST_SERIES_WORK)
    if count < _FEWEST_FOR_ACCELERATOR or work < _ACCELERATOR_WORK:
        return []
    if not cards and devices.chosen_device() is None:
        cuda_plugin.warn_if_unused()
    return cards[: count // _FEWEST_FOR_ACCELERATOR]


def _lanes_in_memory(device: Device, series_bytes: int) -> int:
    """Return the most lanes, a power of two, that a device holds for series of this size."""
    fitting = devices.usable_bytes(device) // (_LANE_COPIES * series_bytes + _LANE_BYTES)
    return _round_down(min(fitting, _MOST_ACCELERATOR_LANES))


def plan(
    count: int, nobs: int, columns: int = 1, backend: str | None = None, route: Route = Route.LARGE
) -> Schedule:
    """Choose the kind of device, and the lanes, chunk size and padding for a batch.

    Sizes are rounded up to a few values, because each new shape is compiled afresh.

    Parameters
    ----------
    count, nobs : int
        The number of series, and the length of the longest.
    columns : int, default 1
        The arrays of ``nobs`` numbers that each series has, such as returns and regressors.
    backend : str, default None
        JAX's name for the platform. By default the size of the batch decides, except in traced
        code, which runs wherever its caller does.
    route : Route, default Route.LARGE
        The route that the batch takes.
    """
    if backend is None and not devices.is_tracing():
        stays = route is not Route.LARGE and not devices.has_no_host()
        cards = [] if stays else accelerators_for(count, nobs)
    else:
        cpu = devices.on_cpu() if backend is None else backend == "cpu"
        cards = [] if cpu else [devices.current_device()]
    cpu = not cards
    if route is Route.SMALL:
        capacity = single_capacity(nobs)
        size = max(min(count, _MOST_SMALL_SERIES, _CHUNK_BYTES // (8 * capacity * columns)), 1)
        brief = count == 1 and nobs <= _SHORT_SERIES
        return Schedule(width=1, size=size, capacity=capacity, cpu=cpu, route=route, brief=brief)
    if route is Route.LARGE and (count == 1 or (cpu and count < _FEWEST_FOR_LANES)):
        return Schedule(width=1, size=1, capacity=single_capacity(nobs), cpu=cpu)
    capacity = _round_up(nobs, 512, 2) if nobs <= 2**14 else nobs + -nobs % 2**13
    series_bytes = 8 * capacity * columns
    if not cpu:
        width = min(
            _round_up(-(-count // len(cards)), _FEWEST_ACCELERATOR_LANES, 2),
            # A panel's chunk is padded in the host's memory first.
            _round_down(_ACCELERATOR_BYTES // series_bytes),
            *(_lanes_in_memory(card, series_bytes) for card in cards),
        )
        return Schedule(width, width, capacity, cpu, len(cards), route)
    # Rows a power of two apart would share their cache sets, and transpose slowly.
    capacity += 8
    is_wide = route is Route.LARGE and count >= _FEWEST_FOR_MANY_LANES
    width = min(_MANY_LANES if is_wide else _LANES, max(_BLOCK_BYTES // series_bytes // 8 * 8, 1))
    size = width * max(min(_CHUNK_BYTES // series_bytes, _MOST_SERIES) // width, 1)
    workers = min(devices.local_workers(), max(_BLOCK_BYTES * 3 // 2 // (size * series_bytes), 1))
    return Schedule(width, size, capacity, cpu, workers, route)


def single_capacity(nobs: int) -> int:
    """Return the length to which ``nobs`` rows are padded for a program that takes one series."""
    return _round_up(nobs, _SHORT_SERIES, 4)


def route_by_size(count: int, nobs: int) -> Route:
    """Choose a CPU's route for ``count`` fits of ``nobs`` observations, ignoring earlier work.

    The environment variable ``JAXVOL_ROUTE`` overrules this.
    """
    if forced := _forced_route():
        return forced
    if count * max(nobs, _LEAST_SERIES_WORK) >= _LARGE_WORK:
        return Route.LARGE
    many = count >= _FEWEST_FOR_LANES and count * (nobs + _PASS_OVERHEAD) >= _MEDIUM_WORK
    return Route.MEDIUM if many else Route.SMALL


def route_here(count: int, nobs: int, route: Route) -> Route:
    """Return the route that fits take in this process, given the ``route`` that a CPU would take.

    On an accelerator, a return to the host at each iteration would cost more than compiling.
    """
    if route is Route.LARGE or not accelerators_for(count, nobs):
        return route
    return route if _forced_route() else Route.LARGE


def further_runs_go_in_lanes(count: int) -> bool:
    """Whether a batch of ``count`` series on the small route restarts on the medium one.

    A series whose first solution is doubtful is run again from other starting values, which takes
    ten times the work. The answer ignores how many are in doubt, so that no series' last digits
    depend on another's data.
    """
    return count >= _FEWEST_FOR_FURTHER_RUNS_IN_LANES and _forced_route() is None


@dataclass
class _Tally:
    """The work that one program of the large route would have done so far in this process.

    Attributes
    ----------
    work : int
        The work, in observations.
    calls : collections.Counter
        How often each distinct call has been made on a smaller route.
    """

    work: int = 0
    calls: Counter[Hashable] = field(default_factory=Counter)


_tallies: OrderedDict[Hashable, _Tally] = OrderedDict()
_lock = threading.Lock()


def choose_route(program: Hashable, count: int, nobs: int, mark: Hashable) -> Route:
    """Choose the route for one call, and add the call to the tally of such work in this process.

    Parameters
    ----------
    program : hashable
        All that would decide the large route's program, apart from the data's shape.
    count, nobs : int
        The number of fits, and the length of each series.
    mark : hashable
        A value that tells this call from others. Routes differ in the last digits, so a call that
        is made a second time keeps its route, and only a third may change it.
    """
    route = route_by_size(count, nobs)
    if _forced_route():
        return route
    shape = plan(count, nobs, backend="cpu")
    key = program, shape.width, shape.capacity
    with _lock:
        tally = _tallies[key] = _tallies.pop(key, _Tally())
        if len(_tallies) > _MOST_TALLIES:
            _tallies.popitem(last=False)
        call = count, nobs, mark
        if route is Route.LARGE:
            tally.work += _REPEATED_WORK
        else:
            tally.work += min(count * nobs + _CALL_OVERHEAD, _MEDIUM_WORK)
        if tally.work >= _REPEATED_WORK and tally.calls[call] != 1:
            return Route.LARGE
        tally.calls[call] += 1
        return route


def _forced_route() -> Route | None:
    """Return the route that ``JAXVOL_ROUTE`` names, or None if it leaves the choice open."""
    name = os.environ.get("JAXVOL_ROUTE") or "auto"
    if name == "auto":
        return None
    return Route(checks.choice("JAXVOL_ROUTE", name, ["auto", *(route.value for route in Route)]))


def _round_up(value: int, smallest: int, factor: int) -> int:
    """Return the first of ``smallest``, ``smallest * factor``, ... that is at least ``value``."""
    while smallest < value:
        smallest *= factor
    return smallest


def _round_down(value: int) -> int:
    """Return the largest power of two that is at most ``value``, or else 1."""
    return 1 << max(value.bit_length() - 1, 0)
