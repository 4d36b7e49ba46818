"""Which route a batch of fits takes, and how it is cut up for the backend at hand.

Compiling the whole search takes seconds for each model, and only large or repeated work earns
that back. So the route depends on the amount of work, counted in observations. It never depends
on a clock or on what the disk cache holds, so the same calls give the same digits in every run.
"""

import os
import threading
from collections import Counter, OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import Enum

from jaxvol.data import checks
from jaxvol.runtime import devices
from jaxvol.runtime.xla import Effort

# 9 vectors of 8: few enough that a pass's sums stay in the first cache. Unlike 64, this stride does
# not map a column onto a few cache sets.
_LANES = 72
# Below this many series, fitting them one by one is faster than filling the lanes with blanks.
_FEWEST_FOR_LANES = 24
_FEWEST_FOR_FURTHER_RUNS_IN_LANES = 64
# A chunk holds at most so many blocks of lanes, or on the small route so many series.
_MOST_BLOCKS = 58
_MOST_SMALL_SERIES = 256
# A single series is padded to at least so many rows.
_SHORT_SERIES = 4096
# Limits on the data of a chunk, of one block of lanes on a CPU, and of a block on an accelerator.
_CHUNK_BYTES = 36 * 2**20
_BLOCK_BYTES = 128 * 2**20
_ACCELERATOR_BYTES = 2**30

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
        Whether to use the CPU's layout.
    workers : int, default 1
        The number of chunks that run at once.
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
        pieces = max(-(-count // self.size), min(self.workers, count // (2 * self.width)))
        if pieces > self.workers and self.width > 1:
            pieces += -pieces % self.workers
        return [range(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def plan(
    count: int, nobs: int, columns: int = 1, backend: str | None = None, route: Route = Route.LARGE
) -> Schedule:
    """Choose the lanes, chunk size and padding for a batch.

    Sizes are rounded up to a few values, because each new shape is compiled afresh.

    Parameters
    ----------
    count, nobs : int
        The number of series, and the length of the longest.
    columns : int, default 1
        The arrays of ``nobs`` numbers that each series has, such as returns and regressors.
    backend : str, default None
        JAX's name for the platform. By default it is the one in use.
    route : Route, default Route.LARGE
        The route that the batch takes.
    """
    cpu = devices.on_cpu() if backend is None else backend == "cpu"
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
        cards = len(devices.local_devices())
        share = _round_up(-(-count // cards), 32, 2)
        width = min(share, max(_ACCELERATOR_BYTES // series_bytes, 1))
        return Schedule(width, width, capacity, cpu, cards, route)
    # Rows a power of two apart would share their cache sets, and transpose slowly.
    capacity += 8
    width = min(_LANES, max(_BLOCK_BYTES // series_bytes // 8 * 8, 1))
    size = width * min(max(_CHUNK_BYTES // (width * series_bytes), 1), _MOST_BLOCKS)
    workers = min(devices.local_workers(), max(_BLOCK_BYTES * 3 // 2 // (size * series_bytes), 1))
    return Schedule(width, size, capacity, cpu, workers, route)


def single_capacity(nobs: int) -> int:
    """Return the length to which ``nobs`` rows are padded for a program that takes one series."""
    return _round_up(nobs, _SHORT_SERIES, 4)


def route_by_size(count: int, nobs: int) -> Route:
    """Choose the route for ``count`` fits of ``nobs`` observations, ignoring any earlier work.

    The environment variable ``JAXVOL_ROUTE`` overrules this, and so does an accelerator, where
    a return to the host at each iteration would cost more than compiling.
    """
    if forced := _forced_route():
        return forced
    if not devices.on_cpu() or count * max(nobs, _LEAST_SERIES_WORK) >= _LARGE_WORK:
        return Route.LARGE
    many = count >= _FEWEST_FOR_LANES and count * (nobs + _PASS_OVERHEAD) >= _MEDIUM_WORK
    return Route.MEDIUM if many else Route.SMALL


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
    shape = plan(count, nobs)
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
