import numpy as np
import pytest

import jaxvol as jv
from experiments import multivariate_coverage, spillover
from experiments.benchmarks import correlations
from tests.support import needs_data

pytestmark = pytest.mark.slow


@needs_data
def test_the_spillover_application(tmp_path, capsys):
    spillover.main(quick=True, folder=tmp_path)
    text = capsys.readouterr().out
    assert "Demand to Price" in text
    assert "rho[Price,Demand]" in text
    assert "Do not rely" not in text
    assert [path.stat().st_size > 10_000 for path in tmp_path.glob("spillover_*.png")] == [True] * 5


@needs_data
def test_the_general_mean_reads_only_earlier_returns():
    logs = np.log(spillover.read_levels())
    calendar, changed = jv.weekday_dummies(logs), logs.copy()
    changed.iloc[-1] += 0.5
    before, after = (spillover.general_mean(x, "Price", calendar, [1, 2]) for x in (logs, changed))
    # Two series' lags, the weekdays, error correction, two variances and four asymmetry terms.
    assert before.shape[1] == 4 + 4 + 1 + 2 + 4
    # The long-run regression is of the whole sample, so its residual moves a little.
    np.testing.assert_allclose(
        before.pop("error correction"), after.pop("error correction"), atol=0.01
    )
    np.testing.assert_array_equal(before, after)


def test_the_coverage_study(capsys):
    multivariate_coverage.main(quick=True)
    text = capsys.readouterr().out
    assert text.count("converged 100.0%") == len(multivariate_coverage.DESIGNS)
    assert "NaN" not in text


def test_the_benchmark(capsys):
    correlations.main("2", rounds=1)
    assert "2,000 shared rows: converged" in capsys.readouterr().out
