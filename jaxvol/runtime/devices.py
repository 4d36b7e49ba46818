"""Where computations run, and in what precision.

Two blocks decide the place. ``precision`` keeps all work on the CPU, even if JAX's default is an
accelerator. Within it, ``occupied`` moves a large job to an accelerator. Neither overrules a device
that the user has chosen with ``jax.default_device``. Code outside both runs where JAX puts it.
"""

import itertools
import math
import os
import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Protocol, TypeAlias, cast

import jax
from jax import Device
from jax.extend.core import get_opaque_trace_state

from jaxvol.data import checks
from jaxvol.errors import InputError, warn

# What ``jax.default_device`` takes: a device, a platform's name, or None for JAX's own default.
Place: TypeAlias = "Device | str | None"

# A TPU only imitates float64, with fewer digits, and Metal has none.
_FLOAT64_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")
# The memory of a device that does not report its own.
_ASSUMED_BYTES = 4 * 2**30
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
    jax_default_device: Place


class _Unchosen(str):
    """A platform's name that is told by its identity from the same name in a user's choice."""


class _Thread(threading.local):
    """Where this thread has been put by ``moved_to``.

    Attributes
    ----------
    device
        The device, if any.
    choice
        What the user had chosen before the move.
    occupies
        Whether the thread has that device to itself.
    """

    device: "Device | None" = None
    choice: Place = None
    occupies = False


_config = cast(_Config, jax.config)
_HOST: Place = _Unchosen("cpu")
_thread = _Thread()

# The accelerators that are at work, and the turn at which each was last taken.
_busy: set[Device] = set()
_last_turn: dict[Device, int] = {}
_turns = itertools.count(1)
_released = threading.Condition()


@contextmanager
def precision() -> Iterator[None]:
    """Compute in float64 under JAX's usual rules, for this thread and this block only.

    The block runs on the CPU, unless the user or an enclosing block has named a device.
    """
    with (
        _off_the_accelerator(),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
        jax.debug_nans(False),
    ):
        yield


def _off_the_accelerator() -> AbstractContextManager[object]:
    """Return a context that makes the CPU the default, where it is not and nothing forbids it."""
    place = placement()
    if _platform(place) == "cpu":
        return nullcontext()
    if place is None and _has_cpu():
        host: AbstractContextManager[object] = jax.default_device(_HOST)
        return host
    _require_float64(place)
    return nullcontext()


def tracing_settings() -> tuple[Hashable, ...]:
    """Return this thread's values of the JAX settings that change a traced program."""
    return tuple(getattr(jax.config, name) for name in _TRACING_SETTINGS)


def is_tracing() -> bool:
    """Whether this thread is inside one of JAX's transformations, such as ``jit`` or ``grad``."""
    return bool(get_opaque_trace_state() != _untraced_state())


@cache
def _untraced_state() -> object:
    """Return what JAX gives as its state outside all transformations."""
    with jax.core.eval_context():
        return get_opaque_trace_state()


def jit_is_disabled() -> bool:
    """Whether the user is stepping through their code under ``jax.disable_jit``."""
    return bool(_config.jax_disable_jit)


def on_cpu() -> bool:
    """Whether this thread's next computation takes the CPU's schedule.

    ``JAXVOL_SCHEDULE=accelerator`` gives a CPU the schedule of a GPU, so that it can be checked.
    """
    return not _imitates_accelerator() and _platform(placement()) == "cpu"


def placement() -> Place:
    """Return what ``jax.default_device`` names in this thread, whoever has set it."""
    return _config.jax_default_device


def chosen_device() -> Place:
    """Return the device or platform that the user has chosen for this thread, or None."""
    place = placement()
    if place is None or place is _HOST:
        return None
    return _thread.choice if place is _thread.device else place


def current_device() -> Device:
    """Return the device on which this thread's next computation runs."""
    return _devices_at(placement())[0]


def accelerators() -> list[Device]:
    """List the devices that a large job may use. There are none if it must run on the CPU."""
    chosen = chosen_device()
    if _platform(chosen) == "cpu" and not _imitates_accelerator():
        return []
    if chosen is None and _platform(None) not in _FLOAT64_PLATFORMS and _has_cpu():
        _warn_of_no_float64()
        return []
    _require_float64(chosen)
    return _devices_at(chosen)


def has_no_host() -> bool:
    """Whether small jobs too go to the ``accelerators``, since the user has left them no CPU."""
    chosen = chosen_device()
    if _imitates_accelerator():
        return True
    return _platform(chosen) != "cpu" and (chosen is not None or not _has_cpu())


def thread_devices() -> list[Device]:
    """List the devices that a pool's threads share out. It is empty unless there are several."""
    if chosen_device() is not None or (_platform(None) != "cpu" and _has_cpu()):
        return []
    found = _devices_at(None)
    # With one device, naming it would only make JAX compile its own operations again.
    return found if len(found) > 1 else []


def local_workers() -> int:
    """Count the threads that keep busy every core or device on which small jobs run."""
    return max(len(thread_devices()), 1 if has_no_host() else cores())


def usable_bytes(device: Device) -> int:
    """Return how much of a device's memory one chunk may take: half of what JAX may allocate.

    What is free at the moment is ignored, so that the same call always has the same shapes.
    """
    statistics = None
    with suppress(NotImplementedError, jax.errors.JaxRuntimeError):
        statistics = device.memory_stats()
    return int((statistics or {}).get("bytes_limit") or _ASSUMED_BYTES) // 2


@contextmanager
def moved_to(device: Device) -> Iterator[None]:
    """Run a block on a device, without making it look like the user's choice."""
    before = _thread.device, _thread.choice
    _thread.choice = chosen_device()
    _thread.device = device
    try:
        with jax.default_device(device):
            yield
    finally:
        _thread.device, _thread.choice = before


@contextmanager
def occupied(candidates: Sequence[Device]) -> Iterator[None]:
    """Wait for one of these accelerators to be free, and run a block on it.

    A chunk is sized to a device's memory, so a device takes one at a time, however many threads an
    executor has. A thread that has a device keeps it, and with no candidates it stays where it is.
    """
    if _thread.occupies or not candidates:
        yield
        return
    with _released:
        free = _released.wait_for(lambda: [x for x in candidates if x not in _busy])
        device = min(free, key=lambda x: _last_turn.get(x, 0))
        _last_turn[device] = next(_turns)
        _busy.add(device)
    try:
        _thread.occupies = True
        with moved_to(device):
            yield
    finally:
        _thread.occupies = False
        with _released:
            _busy.remove(device)
            _released.notify_all()


def _imitates_accelerator() -> bool:
    """Whether ``JAXVOL_SCHEDULE`` asks for the accelerator's schedule on any device."""
    name = os.environ.get("JAXVOL_SCHEDULE")
    if not name:
        return False
    return checks.choice("JAXVOL_SCHEDULE", name, ("auto", "accelerator")) != "auto"


def _devices_at(place: Place) -> list[Device]:
    """List the devices that a place stands for. As in JAX, a platform stands for its first."""
    if place is None:
        return list(jax.local_devices())
    return [jax.local_devices(backend=place)[0] if isinstance(place, str) else place]


@cache
def _platform(place: Place) -> str:
    """Return JAX's name for the kind of device at a place."""
    return str(_devices_at(place)[0].platform)


@cache
def _has_cpu() -> bool:
    """Whether JAX has a CPU backend, which ``JAX_PLATFORMS`` may leave out."""
    try:
        _devices_at("cpu")
    except RuntimeError:
        return False
    return True


def _require_float64(place: Place) -> None:
    """Refuse a place that has no float64."""
    if (platform := _platform(place)) in _FLOAT64_PLATFORMS:
        return
    remedy = "Add cpu to JAX_PLATFORMS"
    if place is not None:
        remedy = "Give jax.default_device a CPU or a GPU"
    raise InputError(
        f"The chosen device, of the platform {platform!r}, has no full float64, which fits and "
        f"simulations need. {remedy}."
    )


@cache
def _warn_of_no_float64() -> None:
    """Say, once in a process, that JAX's default device is passed over."""
    warn(
        f"JAX's default device, of the platform {_platform(None)!r}, has no full float64, so "
        "jaxvol runs on the CPU. To silence this, choose the CPU with jax.default_device.",
        RuntimeWarning,
    )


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
