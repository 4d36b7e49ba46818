"""How chunks are handed out and gathered, shown with a job that compiles nothing."""

import multiprocessing
import os
import pickle
import threading
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.runtime import devices
from jaxvol.runtime.schedule import Schedule
from jaxvol.studies import runner
from jaxvol.studies.job import Job
from jaxvol.studies.replications import Collector, Replications, join
from jaxvol.studies.workers import parcel
from jaxvol.studies.workers.backlog import Backlog

COLUMNS = ["number", "first", "size", "pid", "on_cpu", "earlier_chunks"]


def table(values, names, status="computed"):
    count = len(values)
    flags, codes = np.full(count, status == "computed"), np.zeros(count, np.intp)
    names, values = np.array(names, str), np.array(values, float)
    return Replications(names, values, np.empty((count, 0)), flags, np.array([status]), codes)


@dataclass
class Witness(Job):
    """Each replication says how it was run. ``before`` is called with each chunk."""

    before: Callable = len
    ballast: bytes = b""
    chunks_run: int = 0

    def design(self):
        return {}

    def chunk_sizes(self):
        return (2, 4) if devices.on_cpu() else (16, 32)

    def plan(self):
        return Schedule(width=1, size=1, capacity=1, cpu=devices.on_cpu())

    def local_workers(self):
        return 2

    def run(self, chunk):
        self.before(chunk)
        how = chunk.start, len(chunk), os.getpid(), devices.on_cpu(), self.chunks_run
        self.chunks_run += 1
        return table([(number, *how) for number in chunk], COLUMNS)


def chunks_of(job, total, **resources):
    """Run a job, and return a frame with one row a chunk."""
    found = runner.run(job, total, "", runner.Resources(**resources))
    frame = found.frame(found.values, "replication").astype(int)
    assert frame["number"].tolist() == list(range(total))
    return frame.drop_duplicates("first")


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def test_an_executor_is_not_held_to_this_machines_cores(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 1)
    everyone = threading.Barrier(40, timeout=60)
    job = Witness(lambda chunk: chunk.start < 80 and everyone.wait())
    with ThreadPoolExecutor(40) as executor:
        assert set(chunks_of(job, 2000, executor=executor)["size"]) == {2, 4}


def test_the_chunks_in_flight_are_in_proportion_to_the_executor(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 1)
    futures, unfinished = [], []

    class Watched(ThreadPoolExecutor):
        def submit(self, *arguments):
            futures.append(super().submit(*arguments))
            unfinished.append(sum(not future.done() for future in futures))
            return futures[-1]

    with Watched(3) as executor:
        chunks_of(Witness(lambda chunk: time.sleep(0.002)), 400, executor=executor)
    assert len(futures) > 100
    # A count of the running chunks can catch a thread twice, as it moves to its next.
    assert max(unfinished) <= 12


@pytest.mark.parametrize("threads", [None, 2])
def test_one_slow_chunk_holds_up_neither_the_others_nor_their_checkpoint(threads, tmp_path):
    def wait_for_the_rest(chunk):
        if chunk.start == 0:
            until(lambda: len(list(tmp_path.glob("*.npz"))) == 49)

    with ThreadPoolExecutor(2) as executor:
        where = {"executor": threads and executor, "checkpoint": tmp_path}
        assert len(chunks_of(Witness(wait_for_the_rest), 50, chunk_size=1, **where)) == 50


def test_the_earliest_error_is_raised_and_the_chunks_before_it_are_kept(tmp_path):
    later_failed, started = threading.Event(), []

    def fail(chunk):
        started.append(chunk.start)
        if chunk.start == 3:
            later_failed.set()
            raise KeyError("later")
        if chunk.start == 1:
            later_failed.wait(60)
            time.sleep(0.05)
            raise KeyError("earlier")

    with pytest.raises(KeyError, match="earlier"):
        chunks_of(Witness(fail), 1000, chunk_size=1, checkpoint=tmp_path)
    assert (tmp_path / "0000000000-0000000001.npz").exists()
    assert len(started) < 20


class Forgetful(Executor):
    """Runs each task at once, as if in a new process, and never calls it running."""

    def submit(self, function, *arguments):
        future = Future()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(parcel, "SHELF", parcel.Shelf())
            future.set_result(function(*pickle.loads(pickle.dumps(arguments))))
        return future


def test_workers_that_keep_nothing_still_finish():
    assert set(chunks_of(Witness(), 30, executor=Forgetful())["earlier_chunks"]) == {0}


def test_a_worker_keeps_few_jobs_and_not_for_long(monkeypatch):
    shelf, sent = parcel.Shelf(), parcel.Parcel(b"", sender=parcel.THIS_IMPORT)
    for key in "abcdefgh":
        with shelf.borrow(key, sent):
            pass
    assert len(shelf) == 4
    monkeypatch.setattr(parcel, "_SHELF_SECONDS", 0.01)
    with shelf.borrow("a", None) as first, shelf.borrow("h", None) as last:
        assert (first, last) == (None, sent)
    until(lambda: len(shelf) < 4)


class Weighed(ProcessPoolExecutor):
    """Counts the tasks of over a megabyte."""

    heavy = 0

    def submit(self, *arguments):
        self.heavy += len(pickle.dumps(arguments)) > 10**6
        return super().submit(*arguments)


def become_an_accelerator():
    os.environ["JAXVOL_SCHEDULE"] = "accelerator"


def shelved():
    return len(parcel.SHELF)


@pytest.mark.slow
def test_a_process_pool_gets_the_job_once_a_process_and_chunks_for_its_device(tmp_path):
    folder = str(tmp_path)

    def meet(chunk):
        open(os.path.join(folder, str(os.getpid())), "w").close()
        until(lambda: len(os.listdir(folder)) == 2)

    with Weighed(2, multiprocessing.get_context("spawn"), become_an_accelerator) as executor:
        chunks = chunks_of(Witness(meet, bytes(2 * 10**6)), 3200, executor=executor)
        assert chunks["pid"].nunique() == 2
        assert (chunks["earlier_chunks"] == 0).sum() == 2
        # A copy can go to the process that has one already.
        assert 2 <= executor.heavy <= 4
        # An accelerator takes as long over a narrow chunk, and so gets only its widest.
        assert set(chunks["size"]) == {32}
        until(lambda: executor.submit(shelved).result() == 0)


def test_a_backlog_gives_each_missing_number_once():
    backlog = Backlog(range(20), [range(3, 10), range(10, 12), range(18, 30)], None)
    assert len(backlog) == 9
    taken = [backlog.take(size) for size in (2, 5, 4, 9)]
    assert taken == [range(2), range(2, 3), range(12, 16), range(16, 18)]
    assert not backlog


def test_the_table_does_not_depend_on_the_order_of_arrival():
    parts = [table([[]], [], "z"), table([[1, 2]], ["a", "b"]), table([[4, 3]], ["b", "a"], "b")]
    backwards = Collector(3)
    for first in (2, 1, 0):
        backwards.add(first, parts[first])
    for found in (join(parts), backwards.table()):
        assert found.names.tolist() == ["a", "b"]
        np.testing.assert_array_equal(found.values, [[np.nan, np.nan], [1, 2], [3, 4]])
        assert found.statuses.tolist() == ["b", "computed", "z"]
        assert found.codes.tolist() == [2, 1, 0]
    with pytest.raises(jv.InputError, match=r"got \['c'\] and then \['a', 'b'\]"):
        backwards.add(0, table([[1]], ["c"]))


def test_a_study_holds_its_table_once_also_when_it_resumes(tmp_path):
    class Wide(Witness):
        def run(self, chunk):
            return table(np.ones((len(chunk), 50)), [str(j) for j in range(50)])

    resources = runner.Resources(checkpoint=tmp_path, chunk_size=500)
    for _ in range(2):
        tracemalloc.start()
        try:
            found = runner.run(Wide(), 40_000, "", resources)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert peak < 1.4 * found.values.nbytes


def test_a_users_threads_keep_the_device_that_was_chosen():
    chosen = []
    job, device = Witness(lambda _: chosen.append(devices.chosen_device())), jax.devices("cpu")[0]
    with ThreadPoolExecutor(2) as executor, jax.default_device(device):
        runner.run(job, 8, "", runner.Resources(executor=executor, progress=False))
    assert set(chosen) == {device}


def test_an_executor_gives_an_accelerator_whole_chunks_whatever_the_cores(monkeypatch):
    monkeypatch.setenv("JAXVOL_SCHEDULE", "accelerator")
    monkeypatch.setattr(devices, "cores", lambda: 16)
    chunks = []
    with ThreadPoolExecutor(1) as executor:
        runner.run(Witness(chunks.append), 64, "", runner.Resources(None, executor, None, False))
    assert chunks == [range(32), range(32, 64)]
