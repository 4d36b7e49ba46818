"""Where computations run, and in what precision."""

import math
import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Protocol, cast

import jax
from jax import Device
from jax.extend.core import get_opaque_trace_state

from jaxvol.data import checks

_CGROUP = Path("/sys/fs/cgroup")
# JAX's settings that change what a traced function computes.
_TRACING_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)


class _Config(Protocol):
    """The settings that are read here, which ``jax.config`` has but does not declare."""

    jax_disable_jit: bool
    jax_default_device: "Device | str | None"


_config = cast(_Config, jax.config)


@contextmanager
def precision() -> Iterator[None]:
    """Compute in float64 under JAX's usual rules, for this thread and this block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
        jax.debug_nans(False),
    ):
        yield


def tracing_settings() -> tuple[Hashable, ...]:
    """Return this thread's values of the JAX settings that change a traced program."""
    return tuple(getattr(jax.config, name) for name in _TRACING_SETTINGS)


def is_tracing() -> bool:
    """Whether this thread is inside one of JAX's transformations, such as ``jit`` or ``grad``."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now != get_opaque_trace_state())


def jit_is_disabled() -> bool:
    """Whether the user is stepping through their code under ``jax.disable_jit``."""
    return bool(_config.jax_disable_jit)


def on_cpu() -> bool:
    """Whether this thread's next computation takes the CPU's schedule.

    ``JAXVOL_SCHEDULE=accelerator`` gives a CPU the schedule of a GPU, so that it can be checked.
    """
    schedule = os.environ.get("JAXVOL_SCHEDULE") or "auto"
    forced = checks.choice("JAXVOL_SCHEDULE", schedule, ("auto", "accelerator")) != "auto"
    return not forced and current_device().platform == "cpu"


def chosen_device() -> "Device | str | None":
    """Return the device or platform that ``jax.default_device`` names in this thread, or None."""
    return _config.jax_default_device


def current_device() -> Device:
    """Return the device on which this thread's next computation runs."""
    chosen = chosen_device()
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def local_devices() -> list[Device]:
    """List this process's devices on the default backend."""
    return list(jax.local_devices())


def local_workers() -> int:
    """Count the threads that keep every local device, and on the CPU every core, busy."""
    return max(len(local_devices()), cores() if on_cpu() else 1)


def cores() -> int:
    """Count the processors that this process may use, within any container's quota."""
    if hasattr(os, "sched_getaffinity"):
        available = len(os.sched_getaffinity(0))
    else:
        available = os.cpu_count() or 1
    return min(available, _quota(_CGROUP) or available)


@cache
def _quota(folder: Path) -> int | None:
    """Read a Linux control group's share of processor time, in whole cores. None means no limit.

    The files of version 2 are tried first, and then those of version 1.
    """
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        # With no limit, the quota is "max" or -1.
        with suppress(OSError, ValueError):
            words = " ".join((folder / name).read_text() for name in names).split()
            quota, period = map(int, words)
            return math.ceil(quota / period) if quota > 0 else None
    return None
