"""Which device a job goes to, and how many lanes it gets there, with stand-ins for accelerators."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import jax
import numpy as np
import pytest
from jaxlib.version import __version__ as jaxlib_version

import jaxvol as jv
from jaxvol.cli.main import main
from jaxvol.filter.sample_paths import paths_per_block
from jaxvol.results.single_fit import state_of
from jaxvol.runtime import blocks, cuda_plugin, devices, schedule, threads
from jaxvol.runtime.programs import Program
from jaxvol.runtime.schedule import Route
from jaxvol.studies.bootstrap_arguments import read_job
from tests.support import dax

GB = 2**30
MODEL = jv.GARCH()


@dataclass(frozen=True)
class StandInDevice:
    """JAX accepts it as a default device, but nothing can be compiled for it."""

    platform: str = "gpu"
    id: int = 0
    memory: int | None = 40 * GB

    def memory_stats(self):
        return self.memory and {"bytes_limit": self.memory}


GPU, SECOND_GPU, TPU = StandInDevice(), StandInDevice(id=1), StandInDevice("tpu")


@pytest.fixture
def install(monkeypatch):
    """A function that makes some devices JAX's default ones, as in a new process."""
    real = jax.local_devices

    def set_devices(*cards, cpu=True):
        def local_devices(backend=None):
            if backend == "cpu" and not cpu:
                raise RuntimeError("Unknown backend cpu")
            return real(backend="cpu") if backend == "cpu" or not cards else list(cards)

        monkeypatch.setattr(jax, "local_devices", local_devices)
        for name in ("_platform", "_has_cpu", "_warn_of_no_float64"):
            monkeypatch.setattr(devices, name, cache(getattr(devices, name).__wrapped__))

    monkeypatch.delenv("JAXVOL_SCHEDULE", raising=False)
    monkeypatch.delenv("JAXVOL_ROUTE", raising=False)
    return set_devices


def device_of(count, nobs=1000):
    """Where a chunk of so many fits would run."""
    plan = schedule.plan(count, nobs)
    with devices.precision(), plan.placed():
        assert devices.on_cpu() == plan.cpu
        return devices.current_device()


def bootstrap_job(draws):
    fit = jv.fit(MODEL, dax())
    return read_job(fit, "exponential", 0, "none").routed(draws, 0, fit.params)


@pytest.mark.parametrize(
    ("count", "nobs", "platform"),
    [
        (1, 1000, "cpu"),
        (1, 10**7, "cpu"),
        (999, 1000, "cpu"),
        (4096, 250, "gpu"),
        (1024, 4000, "gpu"),
    ],
)
def test_only_a_large_job_goes_to_the_default_gpu(count, nobs, platform, install):
    install(GPU)
    assert device_of(count, nobs).platform == platform
    assert jax.config.jax_default_device is None


@pytest.mark.slow
def test_small_jobs_run_every_program_on_the_cpu(install, monkeypatch, tmp_path):
    install(GPU)
    platforms, run = set(), Program._run

    def spy(*arguments):
        platforms.add(devices.current_device().platform)
        return run(*arguments)

    monkeypatch.setattr(Program, "_run", spy)
    fit = jv.fit(MODEL, dax())
    str(fit.summary())
    fit.forecast(5).value_at_risk()
    jv.simulate(MODEL, fit.params, 50, reps=200, seed=0)
    jv.bootstrap(fit, draws=4, seed=0)
    jv.datasets.dax().to_csv(tmp_path / "dax.csv")
    assert main(["fit", str(tmp_path / "dax.csv")]) == 0
    assert platforms == {"cpu"}


@pytest.mark.parametrize(("chains", "platform"), [(8, "cpu"), (1024, "gpu")])
def test_only_many_chains_go_to_the_gpu(chains, platform, install, monkeypatch):
    def stop(*_):
        raise LookupError(devices.current_device().platform)

    install(GPU)
    monkeypatch.setattr("jaxvol.bayes.sampling.prepare", stop)
    with pytest.raises(LookupError, match=platform):
        jv.posterior(MODEL, dax(), chains=chains, draws=100, seed=0)


def test_traced_code_takes_the_schedule_of_jaxs_own_device(install):
    install(GPU)
    plans = []
    jax.eval_shape(lambda: plans.append(schedule.plan(1, 1000)))
    assert not plans[0].cpu
    assert schedule.plan(1, 1000).cpu


def test_a_chosen_device_wins_either_way_and_on_every_thread(install):
    install(GPU, SECOND_GPU)
    cpu = jax.local_devices(backend="cpu")[0]
    for choice, expected in [("cpu", cpu), (cpu, cpu), ("gpu", GPU), (SECOND_GPU, SECOND_GPU)]:
        with jax.default_device(choice), ThreadPoolExecutor(1) as executor:
            assert {device_of(1), device_of(10**5)} == {expected}
            assert set(threads.run_chunks(device_of, [1, 10**5, 10**5], 2)) == {expected}
            assert executor.submit(threads.for_another_thread(device_of), 1).result() == expected


def test_a_choice_within_a_statistic_is_told_from_the_packages_own(install):
    install(GPU)
    with devices.precision():
        assert device_of(10**5) == GPU
        with jax.default_device("cpu"):
            assert device_of(10**5).platform == "cpu"


def test_with_no_cpu_backend_everything_runs_on_the_gpu(install):
    install(GPU, cpu=False)
    assert device_of(1) == GPU
    assert schedule.route_here(1, 1000, Route.SMALL) is Route.LARGE
    assert devices.local_workers() == 1


@pytest.mark.parametrize("platform", ["tpu", "METAL"])
def test_a_default_device_without_float64_is_passed_over_with_one_warning(platform, install):
    install(StandInDevice(platform))
    with pytest.warns(RuntimeWarning, match=f"'{platform}', has no full float64") as caught:
        assert jv.fit(MODEL, dax()).converged
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        assert device_of(10**5).platform == "cpu"


def test_a_chosen_device_without_float64_is_refused(install):
    install(TPU)
    with jax.default_device(TPU), pytest.raises(jv.InputError, match=r"float64.*default_device"):
        jv.fit(MODEL, dax())
    with jax.default_device("cpu"), warnings.catch_warnings(action="error"):
        assert jv.fit(MODEL, dax()).converged
    install(TPU, cpu=False)
    with pytest.raises(jv.InputError, match=r"float64.*Add cpu to JAX_PLATFORMS"):
        jv.simulate(MODEL, [0, 0.1, 0.1, 0.8], 10, seed=0)


@pytest.mark.parametrize(
    ("count", "nobs", "memory", "lanes"),
    [
        (99, 1000, 40 * GB, 128),
        (5000, 1000, 40 * GB, 8192),
        (10**6, 1000, 40 * GB, 131_072),
        (10**6, 1000, 2 * GB, 8192),
        (10**6, 1000, None, 16_384),
        (10**6, 100_000, 2 * GB, 128),
        (2, 10**8, 2 * GB, 1),
    ],
)
def test_lanes_follow_the_work_and_the_memory(count, nobs, memory, lanes, install):
    install(StandInDevice(memory=memory), cpu=False)
    plan = schedule.plan(count, nobs)
    assert plan.width == plan.size == lanes


def test_what_is_stored_along_time_fits_the_memory_too(install):
    install(StandInDevice(memory=2 * GB))
    plan = schedule.plan(10**6, 1000)
    with plan.placed():
        assert paths_per_block(1000) == plan.width == 8192
        assert paths_per_block(100_000) == 128
        assert blocks.narrowed(plan, 32).width == 2048
    assert paths_per_block(1000) == 128


def test_a_short_chunk_gets_fewer_lanes_in_few_shapes(install):
    install(GPU)
    plan = schedule.plan(8192, 1000)
    widths = [plan.for_chunk(count).width for count in (3, 100, 2048, 2049, 10**5)]
    assert widths == [32, 128, 2048, 8192, 8192]


@pytest.mark.parametrize(("count", "sizes"), [(1500, [1500]), (4100, [2050, 2050])])
def test_devices_share_a_job_evenly_if_each_gets_enough(count, sizes, install):
    install(GPU, SECOND_GPU)
    plan = schedule.plan(count, 4000)
    assert [*map(len, plan.chunks(count))] == sizes
    assert (plan.workers, plan.chunk_sizes(count)[1]) == (len(sizes), sizes[0])


def test_a_device_takes_one_chunk_at_a_time(install):
    install(GPU, SECOND_GPU)
    plan, pair, running = schedule.plan(10**5, 1000), threading.Barrier(2), []

    def work(_):
        with plan.placed():
            running.append(device := devices.current_device())
            pair.wait(60)
            seen = sorted(x.id for x in running)
            pair.wait(60)
            running.remove(device)
        return seen

    assert list(threads.run_chunks(work, range(8), 8)) == [[0, 1]] * 8


def test_a_job_is_scheduled_where_it_runs(install):
    sent = {draws: pickle.dumps(bootstrap_job(draws)) for draws in (99, 20_000)}
    on_cpu = {draws: pickle.loads(job).plan() for draws, job in sent.items()}
    assert on_cpu[20_000].cpu
    install(GPU, SECOND_GPU)
    small, large = map(pickle.loads, sent.values())
    assert small.plan() == on_cpu[99]
    assert (large.chunk_sizes(), large.local_workers()) == ((1024, 10_000), 2)
    with jax.default_device(GPU):
        assert (small.plan().route, small.plan().width) == (Route.LARGE, 128)


def test_a_fit_is_revisited_on_the_devices_at_hand(install):
    batch = state_of(jv.fit(MODEL, dax())).batch
    install(GPU)
    with jax.default_device(GPU):
        assert not batch.plan.cpu
    assert batch.plan.cpu


@pytest.fixture
def plugin(install, monkeypatch, tmp_path):
    """A function that installs an empty CUDA plugin, in a process where JAX has found no GPU."""

    def add(cuda, version):
        (tmp_path / f"jax_cuda{cuda}_plugin").mkdir()
        (info := tmp_path / f"jax_cuda{cuda}_plugin-{version}.dist-info").mkdir()
        (info / "METADATA").write_text(f"Name: jax-cuda{cuda}-plugin\nVersion: {version}\n")
        monkeypatch.syspath_prepend(tmp_path)

    install(*jax.local_devices(backend="cpu"))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(type(jax.config), "values", {})
    cuda_plugin.warn_if_unused.cache_clear()
    return add


@pytest.mark.parametrize(
    ("cuda", "version", "words"),
    [
        (12, "0.7.2", rf'0\.7\.2, and jaxlib {jaxlib_version}.*pip install "\.\[cuda\]"'),
        (13, "0.7.2", r'pip install "\.\[cuda13\]"'),
        (13, jaxlib_version, "nvidia-smi"),
    ],
)
def test_an_unused_plugin_is_reported_once_for_a_large_job(cuda, version, words, plugin):
    plugin(cuda, version)
    with warnings.catch_warnings(record=True, action="always") as caught:
        schedule.plan(999, 1000)
        assert not caught
    with pytest.warns(RuntimeWarning, match=words) as caught:
        [schedule.plan(10**5, 1000) for _ in range(2)]
    assert len(caught) == 1


@pytest.mark.parametrize("how", ["default_device", "platforms", "hidden"])
def test_no_plugin_is_reported_to_one_who_chose_the_cpu(how, plugin, monkeypatch):
    plugin(12, "0.7.2")
    if how == "platforms":
        monkeypatch.setattr(type(jax.config), "values", {"jax_platforms": "cpu"})
    if how == "hidden":
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    chosen = "cpu" if how == "default_device" else None
    with jax.default_device(chosen), warnings.catch_warnings(action="error"):
        assert schedule.plan(10**5, 1000).cpu


def test_a_program_is_traced_again_when_the_schedule_changes(install, monkeypatch):
    answers = [Program(_one_on_a_cpu)(np.float32(1))]
    monkeypatch.setenv("JAXVOL_SCHEDULE", "accelerator")
    assert [*answers, Program(_one_on_a_cpu)(np.float32(1))] == [1, 0]


def _one_on_a_cpu(x):
    return x * devices.on_cpu()
