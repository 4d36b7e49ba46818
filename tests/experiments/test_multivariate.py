import pytest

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
    assert (tmp_path / "spillover.png").stat().st_size > 10_000


def test_the_coverage_study(capsys):
    multivariate_coverage.main(quick=True)
    text = capsys.readouterr().out
    assert text.count("converged 100.0%") == len(multivariate_coverage.DESIGNS)
    assert "NaN" not in text


def test_the_benchmark(capsys):
    correlations.main("2", rounds=1)
    assert "2,000 shared rows: converged" in capsys.readouterr().out
