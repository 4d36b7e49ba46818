"""What each route costs to compile and to run, and how much compiled code a process keeps.

``routes costs``, ``routes lengths``, or ``routes models [count]``.
"""

import itertools
import os
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax.monitoring
import numpy as np

import jaxvol as jv
from experiments.benchmarks.timing import peak_memory, race

MODEL, PARAMS = jv.GARCH(mean="zero"), [0.05, 0.1, 0.85]
_MAPS = Path("/proc/self/maps")


def costs() -> None:
    """The first call and a warm one, for three sizes of work held to each route in turn."""
    paths = jv.simulate(MODEL, PARAMS, 1000, reps=4096, seed=0).returns
    for count in (1, 1000, 4096):
        print(f"{count:,} GARCH(1,1) series of 1,000 observations")
        for route in ("small", "medium", "large"):
            os.environ["JAXVOL_ROUTE"] = route
            jax.clear_caches()
            job = partial(jv.fit_many, MODEL, paths[:, :count], progress=False)
            began = time.perf_counter()
            job()
            first, warm = time.perf_counter() - began, race({"": (job, 1)}, 3, warm_up=0)[""]
            print(f"  {route:<8}first call {first:5.1f} s, then {warm * 1e3:7,.1f} ms")


def lengths() -> None:
    """The compilations for 200 series of different lengths in turn."""
    paths, compiled = jv.simulate(MODEL, PARAMS, 20_000, reps=200, seed=0).returns, []

    def count(event: str, seconds: float, fun_name: str = "", **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(count)
    began = time.perf_counter()
    for y, nobs in zip(paths.T, np.geomspace(250, 20_000, 200).astype(int), strict=True):
        jv.fit(MODEL, y[:nobs])
    print(
        f"200 fits of 250 to 20,000 observations: {time.perf_counter() - began:.1f} s, with "
        f"{len(compiled)} compilations, of which {compiled.count('jit(solve)')} of the whole search"
    )


def different_models() -> Iterator[jv.Model]:
    """Models of which no two share a likelihood, and so none its compiled pass."""
    for lag in itertools.count(1):
        for kind, dist, constant, presample, q in itertools.product(
            (jv.GARCH, jv.GJR), ("normal", "t"), (True, False), ("backcast", 1.0), (0, 1)
        ):
            mean = jv.ARMA(ar=[lag], constant=constant)
            yield kind(q=q, mean=mean, dist=dist, presample=presample)


def models(count: int = 1000) -> None:
    """Fit so many different models in one process, each with its summary."""
    y = jv.simulate(jv.GJR(dist="t"), [0.05, 0.05, 0.08, 0.1, 0.8, 7], 2000, seed=0).returns
    began, most, converged = time.perf_counter(), 0, 0
    for done, model in enumerate(itertools.islice(different_models(), count), 1):
        fit = jv.fit(model, y)
        str(fit.summary())
        converged += fit.converged
        most = max(most, _MAPS.read_bytes().count(b"\n") if _MAPS.exists() else 0)
        if done % 100 == 0 or done == count:
            seconds = time.perf_counter() - began
            print(
                f"  {done:>5,} models, {converged:,} converged: {seconds:.0f} s; "
                f"at most {most:,} memory maps; process peak {peak_memory() / 1e6:,.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"costs": costs, "lengths": lengths, "models": models}[sys.argv[1]](*map(int, sys.argv[2:]))
