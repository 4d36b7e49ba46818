import gc
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture
def float64():
    """For the pure functions, which follow the caller's precision."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Each compiled model holds hundreds of memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()
