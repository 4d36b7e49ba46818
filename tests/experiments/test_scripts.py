import inspect

import numpy as np
import pytest

import jaxvol as jv
from experiments import (
    bootstrap_coverage,
    data_cloning,
    dax_worksheet,
    electricity,
    weighted_bootstrap,
)
from jaxvol.cli import demo
from jaxvol.runtime.schedule import Route, route_by_size
from tests.support import needs_data

pytestmark = pytest.mark.slow


def test_the_worksheet_reproduces_and_draws(tmp_path):
    table, volatility = dax_worksheet.compare()
    printed = table.dropna()
    assert len(printed) == 27
    np.testing.assert_allclose(printed["jaxvol"], printed["worksheet"], rtol=1e-4)
    logliks = printed.xs("log-likelihood", level=1)
    np.testing.assert_allclose(logliks["jaxvol"], logliks["worksheet"], rtol=0, atol=1e-6)
    excess = table.loc[("start matched to the excess kurtosis", "excess kurtosis"), "jaxvol"]
    assert excess == pytest.approx(1.6161870555)
    assert [path.stat().st_size > 10_000 for path in dax_worksheet.draw(volatility, tmp_path)] == [
        True
    ] * 3


def test_the_demo(tmp_path, capsys):
    demo.main(tmp_path / "new", series=50)
    assert (tmp_path / "new" / "dax_volatility.png").stat().st_size > 10_000
    text = capsys.readouterr().out
    assert "fitted to DAX" in text
    assert "VaR of the sum" in text
    assert "Bootstrap of GARCH" in text
    assert "95% coverage" in text
    assert "microseconds a series" in text


def test_the_demos_study_is_large_enough_for_the_compiled_search(monkeypatch):
    monkeypatch.delenv("JAXVOL_ROUTE", raising=False)
    series = inspect.signature(demo.main).parameters["series"].default
    assert route_by_size(series, len(jv.datasets.dax()) - 1) is Route.LARGE


@needs_data
def test_the_electricity_applications(tmp_path, capsys):
    electricity.main(tmp_path)
    for name in ("data", "spikes"):
        assert (tmp_path / f"electricity_{name}.png").stat().st_size > 10_000
    assert capsys.readouterr().out.count("Selected from LogARCH") == 2


def test_the_linear_estimators_table_1_at_full_size():
    table, kept = weighted_bootstrap.table_1(10_000)
    # The paper's normal approximation needs V = 2, and T above 50: see docs/validation/papers.md.
    gaps = table["gap"].abs()
    assert gaps.loc[:, ["mean", "mean square"]].max() < 4
    assert gaps.loc[[250, 500], "the same with V = 2"].max() < 3
    # Recomputed independently, to the nearest percent; a share of 10,000 has an error of 0.5%.
    np.testing.assert_allclose(kept, [0.17, 0.68, 0.87], atol=0.005 + 3 * 0.005)


def test_its_table_2_on_fewer_samples():
    assert weighted_bootstrap.table_2(25, 199, (500,))["gap"].abs().max() < 4


@needs_data
def test_two_rows_of_the_cloning_papers_table_6_reproduce_and_ours_beat_the_rest():
    aic = data_cloning.table_6().xs("aic", axis=1, level=1)
    gap, same = aic["paper"] - aic["its settings"], ["p=2, q=0", "p=1, q=1"]
    assert gap[same].abs().max() < 1e-3
    assert gap.drop(same).min() > 3


@pytest.mark.parametrize(
    ("experiment", "expected"),
    [
        (weighted_bootstrap, "paper's seconds"),
        (bootstrap_coverage, "studentized"),
        (data_cloning, "robust omega"),
    ],
)
def test_quick_modes(experiment, expected, capsys):
    experiment.main(quick=True)
    text = capsys.readouterr().out
    assert expected in text
    assert "NaN" not in text
