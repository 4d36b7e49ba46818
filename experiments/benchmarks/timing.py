"""Timing of rivals under the same conditions."""

import resource
import sys
import time
from collections.abc import Callable, Mapping
from statistics import median


def race(
    rivals: Mapping[str, tuple[Callable[[], object], int]], rounds: int = 5, warm_up: int = 3
) -> dict[str, float]:
    """Median seconds an item for each ``(job, items)``, warm, with the rivals taking turns.

    The first ``warm_up`` rounds do not count. They must be enough for a loop to reach the route
    on which it then stays, which three are for a bootstrap.
    """
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(warm_up + rounds):
        for name, (job, items) in rivals.items():
            began = time.perf_counter()
            job()
            times[name].append((time.perf_counter() - began) / items)
    return {name: median(taken[warm_up:]) for name, taken in times.items()}


def until_large(count: int, nobs: int) -> int:
    """The calls, each of so many fits, after which a loop has earned the large route."""
    from jaxvol.runtime.schedule import Route, choose_route

    program = object()
    return next(n for n in range(1, 1000) if choose_route(program, count, nobs, n) is Route.LARGE)


def peak_memory() -> int:
    """The most that this process has held, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def report(job: str, seconds: Mapping[str, float]) -> None:
    """Print each rival's time an item, and its ratio to the first's."""
    (first, ours), *others = seconds.items()
    print(f"{job}\n  {first:<22}{ours * 1e6:>10,.0f} µs")
    for name, theirs in others:
        print(f"  {name:<22}{theirs * 1e6:>10,.0f} µs {theirs / ours:>8.2f} times as long")
