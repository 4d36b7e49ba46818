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


def free_compiled_code(most):
    """Each compiled model holds hundreds of memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > most:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def room_for_a_file():
    free_compiled_code(25_000)


@pytest.fixture(autouse=True)
def room_for_a_slow_test(request):
    if request.node.get_closest_marker("slow"):
        free_compiled_code(40_000)
