"""Studies on one real local cluster. Each test finds two workers there, and leaves two."""

import gc
import os
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from dask.distributed import Client, Future, LocalCluster

import jaxvol as jv
from jaxvol.studies.workers.parcel import Parcel
from tests.studies.test_executors import MODEL, PARAMS, estimates, local, samples
from tests.studies.test_pools import Witness, become_an_accelerator, chunks_of, until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shared_client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def parcels():
    gc.collect()
    return sum(type(item) is Parcel for item in gc.get_objects())


@pytest.fixture
def client(shared_client):
    """However a test's studies end, nothing of them may stay on the cluster."""
    until(lambda: len(shared_client.nthreads()) == 2)
    yield shared_client
    until(lambda: not shared_client.cluster.scheduler.tasks)
    until(lambda: not any(shared_client.run(parcels).values()))


@pytest.fixture
def sent(monkeypatch):
    """The size in bytes of each task that the client submits."""
    sizes, submit = [], Client.submit

    def weigh(client, *arguments, **options):
        sizes.append(len(cloudpickle.dumps([x for x in arguments if not isinstance(x, Future)])))
        return submit(client, *arguments, **options)

    monkeypatch.setattr(Client, "submit", weigh)
    return sizes


def meeting(folder, count):
    """Return a function that waits until so many processes have called it."""
    folder = str(folder)

    def meet(chunk):
        open(os.path.join(folder, str(os.getpid())), "w").close()
        until(lambda: len(os.listdir(folder)) >= count)

    return meet


def test_a_statistic_with_much_data_is_sent_once_and_as_it_stands(client, sent):
    held = np.zeros(2_000_000)
    design = {"nobs": 50, "reps": 640, "seed": 0, "statistic": lambda y: held[-1]}
    for value in (1.0, 2.0):
        held[-1] = value
        sent.clear()
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Sending large graph")
            study = jv.monte_carlo(MODEL, PARAMS, **design, executor=client)
        assert (study.estimates == value).all(axis=None)
        assert len(sent) > 20
        assert held.nbytes < sum(sent) < 1.1 * held.nbytes


def test_a_grid_a_bootstrap_and_rolling_windows_agree_with_local_ones(client):
    y = local()[0].ravel()[:300]
    fit = jv.fit(MODEL, y, method="linear")
    design = {"grid": {"nobs": [50]}, "reps": 20, "seed": 0, "statistic": np.std}
    for call in (
        lambda **where: jv.monte_carlo_grid(MODEL, PARAMS, **design, **where).statistics(),
        lambda **where: jv.bootstrap(fit, draws=20, seed=0, **where).estimates,
        lambda **where: jv.rolling(MODEL, y, window=280, method="linear", **where).params,
    ):
        np.testing.assert_allclose(call(executor=client), call(), rtol=0, atol=1e-6)


def test_each_worker_gets_chunks_for_its_own_device(client, tmp_path):
    client.run(become_an_accelerator, workers=[min(client.nthreads())])
    try:
        chunks = chunks_of(Witness(meeting(tmp_path, 2)), 1600, executor=client)
    finally:
        client.run(lambda: os.environ.pop("JAXVOL_SCHEDULE", None))
    # Dask may move a few waiting chunks to a worker that is idle.
    assert chunks.loc[chunks["size"] == 32, "on_cpu"].mean() < 0.25
    assert chunks.loc[chunks["on_cpu"] == 1, "size"].median() == 4


def test_a_small_study_is_not_cut_up_for_an_accelerator(client):
    client.run(become_an_accelerator)
    try:
        assert chunks_of(Witness(), 64, executor=client)["size"].tolist() == [32, 32]
    finally:
        client.run(lambda: os.environ.pop("JAXVOL_SCHEDULE", None))


@pytest.fixture
def no_stealing(client):
    """Dask moves no task that it has found to be quick, so a study cannot count on it to."""
    stealing = client.cluster.scheduler.extensions["stealing"]
    client.sync(stealing.stop)
    yield
    client.sync(stealing.start)


@pytest.mark.usefixtures("no_stealing")
def test_one_slow_chunk_does_not_idle_the_other_worker(client, tmp_path):
    folder = str(tmp_path)

    def wait_for_the_rest(chunk):
        if chunk.start == 0:
            until(lambda: sum(name.endswith(".npz") for name in os.listdir(folder)) == 199)

    job = Witness(wait_for_the_rest)
    assert len(chunks_of(job, 200, executor=client, chunk_size=1, checkpoint=tmp_path)) == 200


def test_an_error_is_raised_as_it_is_and_the_study_resumes(client, tmp_path):
    where = {"executor": client, "chunk_size": 4, "checkpoint": tmp_path}
    with pytest.raises(ZeroDivisionError):
        chunks_of(Witness(lambda chunk: 1 / (chunk.start - 40)), 400, **where)
    assert len(list(tmp_path.glob("*.npz"))) >= 10
    # The columns that say where a chunk ran would fail the check of a resumed study.
    design = {"nobs": 50, "seed": 0, "statistic": np.std}
    where["checkpoint"] = tmp_path / "other"
    jv.monte_carlo(MODEL, PARAMS, reps=10, **design, **where)
    resumed = jv.monte_carlo(MODEL, PARAMS, reps=30, **design, **where)
    assert resumed.estimates.equals(jv.monte_carlo(MODEL, PARAMS, reps=30, **design).estimates)


def test_an_interrupt_does_not_wait_for_the_workers(client, tmp_path):
    def interrupt():
        until(lambda: os.listdir(tmp_path))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            chunks_of(Witness(meeting(tmp_path, 3)), 10**6, executor=client)
    finally:
        signal.signal(signal.SIGINT, handler)
        for name in "abc":
            (tmp_path / name).touch()


def test_a_dask_cluster_that_loses_a_worker(client, tmp_path):
    assert np.array_equal(samples(executor=client), local()[0])
    victim, finished_at_kill = next(iter(client.run(os.getpid).values())), []

    def kill():
        for _ in range(60_000):
            if done := list(tmp_path.glob("*.npz")):
                os.kill(victim, signal.SIGKILL)
                return finished_at_kill.append(len(done))
            time.sleep(0.005)

    killer = threading.Thread(target=kill, daemon=True)
    killer.start()
    found = estimates(executor=client, chunk_size=10, checkpoint=tmp_path)
    killer.join()
    assert victim not in client.run(os.getpid).values()
    assert 0 < finished_at_kill[0] < 120
    np.testing.assert_allclose(found, local()[1], rtol=0, atol=1e-6)


def test_a_study_waits_for_a_worker_outlives_it_and_uses_those_that_join(client, sent, tmp_path):
    cluster, job = client.cluster, Witness(meeting(tmp_path, 3), bytes(2 * 10**6))
    cluster.scale(0)
    until(lambda: not client.nthreads() and not cluster.workers)
    with ThreadPoolExecutor(1) as background:
        study = background.submit(chunks_of, job, 800, executor=client)
        until(lambda: sent)
        cluster.scale(1)
        # The only holder of the job dies in its first chunk, and is started again.
        until(lambda: os.listdir(tmp_path))
        [victim] = client.run(os.getpid).values()
        os.kill(victim, signal.SIGKILL)
        until(lambda: len(os.listdir(tmp_path)) == 2)
        cluster.scale(2)
        chunks = study.result(120)
    assert set(chunks["pid"]) == set(client.run(os.getpid).values())
    # Of 200 chunks, two load the job. Dask may take it from a worker that is idle for a moment.
    assert 2 <= (chunks["earlier_chunks"] == 0).sum() <= 4
    assert sum(size > 10**6 for size in sent) == 1
