"""Studies on a local Dask cluster.

cluster transfer PROCESSORS [MEGABYTES]    a statistic that closes over data, beside one without
cluster million PROCESSORS [REPS ...]      time and memory as the replications grow

PROCESSORS is a list such as ``0,1``, and each gets a worker. ``any`` starts two, and pins neither.
"""

import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
from dask.distributed import Client, LocalCluster

import jaxvol as jv
from experiments.benchmarks.timing import peak_memory, race

MODEL, PARAMS, NOBS = jv.GARCH(mean="zero"), [0.05, 0.1, 0.85], 1000
CHUNKS = 20


@contextmanager
def local_cluster(processors: list[int]) -> Iterator[Client]:
    """Start a worker of one thread on each processor."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=len(processors) or 2, memory_limit=0, **options) as cluster,
        Client(cluster) as client,
    ):
        for worker, processor in zip(client.nthreads(), processors, strict=False):
            client.run(pin, processor, workers=[worker])
        yield client


def pin(processor: int) -> None:
    """Keep each thread of this process, and so those that it starts, to one processor."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), [processor])


def closing_over(megabytes: int) -> Callable[[np.ndarray], float]:
    """Return a cheap statistic that holds so much data."""
    held = np.random.default_rng(0).normal(size=megabytes * 10**6 // 8 + 1)
    return lambda y: y.mean() + held[0]


def transfer(processors: list[int], megabytes: int = 16) -> None:
    """Time a study of 20 chunks whose statistic holds data, and one whose statistic holds none."""
    study = partial(jv.monte_carlo, MODEL, PARAMS, nobs=NOBS, reps=32 * CHUNKS, seed=0)
    statistics = {size: closing_over(size) for size in (0, megabytes)}
    spawn = multiprocessing.get_context("spawn")
    print(f"A statistic that closes over data, in {CHUNKS} chunks; time a study")
    for name, start in {
        "Dask": partial(local_cluster, processors),
        "process pool": partial(ProcessPoolExecutor, len(processors) or 2, spawn),
    }.items():
        with start() as executor:
            there = partial(study, executor=executor, chunk_size=32, progress=False)
            rivals = {f"{n} MB": (partial(there, statistic=f), 1) for n, f in statistics.items()}
            seconds = race(rivals, rounds=3, warm_up=1)
        print(f"  {name:<14}" + "".join(f"{x:>8.2f} s with {n}" for n, x in seconds.items()))


def million(processors: list[int], *sizes: int) -> None:
    """Run ever longer studies on one warm cluster, and print the time and the peaks of memory."""
    sizes = sizes or (100_000, 1_000_000)
    with local_cluster(processors) as client:
        study = partial(
            jv.monte_carlo, MODEL, PARAMS, nobs=NOBS, seed=0, executor=client, progress=False
        )
        workers = len(client.nthreads())
        # Every worker compiles here, for the route that the timed studies take.
        study(reps=4096 * workers)
        print(f"GARCH(1,1) studies of {NOBS:,} observations on Dask, with {workers} worker(s).")
        print("Memory is in MB. The client's peak includes the scheduler and the results.")
        headings = "reps", "seconds", "µs each", "failed", "results", "client", "a worker"
        print("".join(f"{heading:>11}" for heading in headings))
        for reps in sorted(sizes):
            began = time.perf_counter()
            found = study(reps=reps)
            seconds = time.perf_counter() - began
            peaks = peak_memory(), max(client.run(peak_memory).values())
            print(
                f"{reps:>11,}{seconds:>11.1f}{seconds / reps * 1e6:>11.0f}"
                f"{(~found.converged).sum():>11,}{result_bytes(found) / 1e6:>11.1f}"
                + "".join(f"{peak / 1e6:>11,.0f}" for peak in peaks),
                flush=True,
            )
            del found


def result_bytes(study: jv.MonteCarlo) -> int:
    """The memory of a study's frames, and of the plain arrays that it keeps for saving."""
    labelled = [x.to_numpy() for x in (study.estimates, study.std_err, study.converged)]
    plain = study._replications
    copies = [x for x in labelled if not any(np.may_share_memory(x, y) for y in plain)]
    return sum(x.nbytes for x in (*plain, *copies)) + study.status.nbytes


if __name__ == "__main__":
    warnings.simplefilter("ignore", jv.ConvergenceWarning)
    part, where, *numbers = sys.argv[1:]
    chosen = [] if where == "any" else [int(number) for number in where.split(",")]
    if chosen:
        os.sched_setaffinity(0, chosen)
    {"transfer": transfer, "million": million}[part](chosen, *map(int, numbers))
