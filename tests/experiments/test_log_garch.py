import numpy as np
import pytest

from experiments import log_garch, log_garch_paper

pytestmark = pytest.mark.slow


def test_table_1_matches_to_three_decimals_in_every_cell():
    # GARCH's first cell is 0.0725 exactly, which the paper rounds up.
    table = log_garch.table_1()
    np.testing.assert_allclose(table, log_garch_paper.AUTOCORRELATIONS, rtol=0, atol=5e-4 + 1e-12)


def test_a_column_of_table_2():
    table = log_garch.study("normal", 1, 10_000, 1000)
    assert (
        table.loc[["alpha[1]", "beta[1]"], ["gap in mean", "gap in spread"]].abs().max(axis=None)
        < 3
    )
    assert table.loc[["omega", "elnz2"], "coverage"].between(0.93, 0.97).all()


def test_the_quick_mode(tmp_path, capsys):
    log_garch.main(quick=True, folder=tmp_path)
    text = capsys.readouterr().out
    assert text.count("paper's spread") == 6
    assert "NaN" not in text
    assert (tmp_path / "log_garch_spike.png").stat().st_size > 10_000
