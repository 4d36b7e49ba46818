"""Two cores against one: ``cores FIRST SECOND``, with the numbers of two processors."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

from experiments.benchmarks.timing import race, report

SERIES, NOBS, PARAMS = 16_384, 1000, [0.05, 0.1, 0.85]


@cache
def jobs() -> dict[str, Any]:
    """Made in the worker, so that JAX starts once it is pinned."""
    import jaxvol as jv

    model = jv.GARCH(mean="zero")
    panel = jv.simulate(model, PARAMS, NOBS, reps=SERIES, seed=0).returns
    return {
        "fit_many": partial(jv.fit_many, model, panel),
        "monte_carlo": partial(jv.monte_carlo, model, PARAMS, nobs=NOBS, reps=SERIES, seed=0),
    }


def work(function: str) -> None:
    """Run one job."""
    jobs()[function](progress=False)


def main(*processors: int) -> None:
    """Let a process on one processor and a process on both take turns."""
    if len(processors) < 2:
        print("  This needs two cores, and a system that can pin a process to them.")
        return

    def pool(chosen: tuple[int, ...]) -> ProcessPoolExecutor:
        spawn = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(1, spawn, os.sched_setaffinity, (0, chosen))

    def call(pool: ProcessPoolExecutor, function: str) -> None:
        pool.submit(work, function).result()

    with pool(processors[:2]) as two, pool(processors[:1]) as one:
        for function in ("fit_many", "monte_carlo"):
            pools = {"two cores": two, "one core": one}
            seconds = race(
                {name: (partial(call, p, function), SERIES) for name, p in pools.items()}
            )
            report(f"{function} on {SERIES:,} GARCH(1,1) series; time a series", seconds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
