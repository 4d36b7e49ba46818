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
_FEW = 24
_MANY = 64
_MOST_BLOCKS = 58
_MOST_SMALL = 256
_SHORT = 4096
_CHUNK_BYTES = 36 * 2**20
_BLOCK_BYTES = 128 * 2**20
_ACCELERATOR_BYTES = 2**30

# In observations. At _MEDIUM, passes over one series at a time take as long as compiling a pass
# over many. A short series counts as _SHORTEST towards _LARGE, for the solver's own share.
_MEDIUM = 250_000
_LARGE = 4_000_000
_SHORTEST = 1000
# The call to a pass over one series costs as much as so many observations.
_EACH_PASS = 500
# Smaller calls add up. Each counts its observations and _EACH_CALL for the solver's overhead on
# NumPy, but at most _MEDIUM in all: so about 55 single fits, or three bootstraps, reach it.
_REPEATED = 3 * _MEDIUM
_EACH_CALL = 12_000
_MOST_TALLIES = 4096


class Route(Enum):
    """How much of a fit is compiled. All three run the same search, to the same certificate.

    Attributes:
        SMALL: The solver runs on NumPy, around a compiled pass over one series.
        MEDIUM: The solver runs on NumPy, around a compiled pass over many series at once.
        LARGE: The solver and the passes are one compiled program.
    """

    SMALL = "small"
    MEDIUM = "medium"
    LARGE = "large"


@dataclass(frozen=True)
class Schedule:
    """The shape of one call to the solver.

    Attributes:
        width: Series evaluated side by side.
        size: Series that a call can hold, a multiple of ``width``.
        capacity: Observations that each can hold.
        cpu: Whether to use the CPU's layout.
        workers: Calls in flight at once.
        route: How much is compiled.
        brief: Whether all the work is one short series.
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
        """The rows of a batch that holds ``count`` series. Only the large route has one shape."""
        return self.size if self.route is Route.LARGE else count + -count % self.width

    def chunks(self, count: int) -> list[range]:
        """Even shares of ``count`` series, enough to give every worker one."""
        pieces = max(-(-count // self.size), min(self.workers, count // (2 * self.width)))
        if pieces > self.workers and self.width > 1:
            pieces += -pieces % self.workers
        return [range(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def plan(
    count: int, nobs: int, columns: int = 1, backend: str | None = None, route: Route = Route.LARGE
) -> Schedule:
    """The schedule for ``count`` series that each have ``columns`` arrays of ``nobs`` rows.

    Sizes are rounded up to a few values, because each new shape is compiled afresh.
    """
    cpu = devices.on_cpu() if backend is None else backend == "cpu"
    if route is Route.SMALL:
        capacity = single_capacity(nobs)
        size = max(min(count, _MOST_SMALL, _CHUNK_BYTES // (8 * capacity * columns)), 1)
        return Schedule(1, size, capacity, cpu, 1, route, brief=count == 1 and nobs <= _SHORT)
    if route is Route.LARGE and (count == 1 or (cpu and count < _FEW)):
        return Schedule(1, 1, single_capacity(nobs), cpu)
    capacity = _round_up(nobs, 512, 2) if nobs <= 2**14 else nobs + -nobs % 2**13
    each = 8 * capacity * columns
    if not cpu:
        cards = len(devices.local_devices())
        width = min(_round_up(-(-count // cards), 32, 2), max(_ACCELERATOR_BYTES // each, 1))
        return Schedule(width, width, capacity, cpu, cards, route)
    # Rows a power of two apart would share their cache sets, and transpose slowly.
    capacity += 8
    width = min(_LANES, max(_BLOCK_BYTES // each // 8 * 8, 1))
    size = width * min(max(_CHUNK_BYTES // (width * each), 1), _MOST_BLOCKS)
    workers = min(devices.local_workers(), max(_BLOCK_BYTES * 3 // 2 // (size * each), 1))
    return Schedule(width, size, capacity, cpu, workers, route)


def single_capacity(nobs: int) -> int:
    """The rows to which a series is padded for a program that takes one series."""
    return _round_up(nobs, _SHORT, 4)


def route_by_size(count: int, nobs: int) -> Route:
    """The route for ``count`` fits of ``nobs`` observations, if no other work is known of.

    The environment variable ``JAXVOL_ROUTE`` overrules this, and so does an accelerator, where
    a return to the host at each iteration would cost more than compiling.
    """
    if forced := _forced_route():
        return forced
    if not devices.on_cpu() or count * max(nobs, _SHORTEST) >= _LARGE:
        return Route.LARGE
    many = count >= _FEW and count * (nobs + _EACH_PASS) >= _MEDIUM
    return Route.MEDIUM if many else Route.SMALL


def further_runs_go_in_lanes(count: int) -> bool:
    """Whether so many series on the small route make their further runs on the medium one.

    A doubtful series takes ten times the work of its first run. How many are in doubt is not asked,
    so that no series' last digits depend on another's data.
    """
    return count >= _MANY and _forced_route() is None


@dataclass
class _Tally:
    """The work that one compiled search would have done so far.

    Attributes:
        calls: How often each call was made, by its mark, before the search was earned.
    """

    work: int = 0
    calls: Counter[Hashable] = field(default_factory=Counter)


_tallies: OrderedDict[Hashable, _Tally] = OrderedDict()
_lock = threading.Lock()


def choose_route(program: Hashable, count: int, nobs: int, mark: Hashable) -> Route:
    """The route for one call, which is added to the tally of such work in this process.

    Args:
        program: What would decide the compiled search, apart from the data's shape.
        count, nobs: The number of fits, and the length of each series.
        mark: Tells this call from others. Routes differ in the last digits, so a call that is
            made a second time keeps its route, and only a third may change it.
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
        tally.work += _REPEATED if route is Route.LARGE else min(count * nobs + _EACH_CALL, _MEDIUM)
        if tally.work >= _REPEATED and tally.calls[call] != 1:
            return Route.LARGE
        tally.calls[call] += 1
        return route


def _forced_route() -> Route | None:
    name = os.environ.get("JAXVOL_ROUTE") or "auto"
    if name == "auto":
        return None
    return Route(checks.choice("JAXVOL_ROUTE", name, ["auto", *(route.value for route in Route)]))


def _round_up(value: int, smallest: int, factor: int) -> int:
    while smallest < value:
        smallest *= factor
    return smallest
