import jax
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture
def float64():
    """For the pure functions, which follow the caller's precision."""
    with jax.enable_x64(True):
        yield
