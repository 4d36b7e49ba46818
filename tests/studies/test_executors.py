"""However the work is split, the samples are identical and the estimates agree."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

import jaxvol as jv

MODEL, PARAMS = jv.ARCH(1, mean="zero"), [1.0, 0.3]


def samples(**resources):
    options = {"nobs": 50, "reps": 150, "seed": 0, "statistic": lambda y: y}
    return jv.monte_carlo(MODEL, PARAMS, **options, **resources).estimates.to_numpy()


def estimates(**resources):
    options = {"nobs": 200, "reps": 1200, "seed": 0, "constraints": lambda p: 0.4 - p["alpha[1]"]}
    return jv.monte_carlo(MODEL, PARAMS, **options, **resources).estimates.to_numpy()


@cache
def local():
    return samples(), estimates()


def assert_as_local(**resources):
    assert np.array_equal(samples(**resources), local()[0])
    np.testing.assert_allclose(estimates(**resources), local()[1], rtol=0, atol=1e-6)


def test_threads():
    with ThreadPoolExecutor(3) as executor:
        assert_as_local(executor=executor, chunk_size=45)


@pytest.mark.slow
def test_spawned_processes():
    fit = jv.fit(MODEL, local()[0].ravel()[:500], method="linear")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_as_local(executor=executor)
        there = jv.bootstrap(fit, scheme="residual", draws=50, seed=0, executor=executor)
    assert there.estimates.equals(jv.bootstrap(fit, scheme="residual", draws=50, seed=0).estimates)


def test_forked_processes_are_refused():
    code = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import jaxvol as jv
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    jv.monte_carlo(jv.ARCH(), [0, 1, 0.3], nobs=50, reps=4, seed=0, statistic=max, executor=pool)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert "InputError: executor forks its workers" in done.stderr


@pytest.mark.slow
def test_every_forced_device_is_used(tmp_path):
    code = f"""
import numpy as np
from jaxvol.filter.process import Process
from tests.studies.test_executors import estimates, samples
used, simulate = set(), Process.paths
def spy(*arguments):
    paths = simulate(*arguments)
    used.update(device.id for device in paths[0].devices())
    return paths
Process.paths = spy
fitted = estimates()
assert used == {{0, 1, 2}}, used
np.savez({str(tmp_path / "found.npz")!r}, samples=samples(), estimates=fitted)
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    )
    with np.load(tmp_path / "found.npz") as found:
        assert np.array_equal(found["samples"], local()[0])
        np.testing.assert_allclose(found["estimates"], local()[1], rtol=0, atol=1e-6)


def test_an_interrupt_neither_waits_for_a_slow_statistic_nor_lets_it_run_on():
    release, callers = threading.Event(), []

    def slow(y):
        callers.append(threading.current_thread())
        if callers[0] is threading.current_thread() and not release.is_set():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert release.wait(60)
        return 0.0

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jv.monte_carlo(MODEL, PARAMS, nobs=50, reps=1000, seed=0, statistic=slow)
    finally:
        signal.signal(signal.SIGINT, handler)
        release.set()
    for thread in callers:
        thread.join()
    assert len(callers) == len(set(callers))
