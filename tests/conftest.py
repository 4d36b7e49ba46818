import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

from jaxvol.runtime import schedule

matplotlib.use("Agg")
# The workers and the processes that tests start share one cache, which is not the user's own.
os.environ.setdefault("JAXVOL_CACHE", str(Path(__file__).parents[1] / "build" / "cache"))
# What a test compiles for itself runs once. The package's own programs set their own level.
_QUICKLY = ["--xla_backend_optimization_level=0"]
_QUICKLY += ["--xla_cpu_use_fusion_emitters=false"] * jax.__version__.startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICKLY))
# Source lines in compiled code serve only a profiler, and pytest's deep stack makes them costly.
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_collection_finish():
    """Tracing makes millions of objects, and each full collection would walk every module too."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def no_earlier_work():
    """Each test takes the routes that it would in a new process, whichever tests ran before it."""
    schedule._tallies.clear()
    yield
    # A module's fixtures are set up before this one, and must not see the last test's work either.
    schedule._tallies.clear()


@pytest.fixture
def float64():
    """For the pure functions, which follow the caller's precision."""
    with jax.enable_x64(True):
        yield
