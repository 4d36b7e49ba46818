import numpy as np
import pytest

from experiments import var_coverage

pytestmark = pytest.mark.slow


def test_uniform_draws_give_a_90_percent_interval_for_the_value_at_risk():
    count = 80
    found = var_coverage.coverage(var_coverage.DESIGNS["uniform"]._replace(samples=count))
    # Draws that were not rescaled would cover 37% of the samples.
    assert found["covered"] == pytest.approx(0.9, abs=2.5 * np.sqrt(0.9 * 0.1 / count))
