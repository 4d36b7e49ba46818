import numpy as np
import pytest

from experiments import dax_worksheet
from jaxvol.cli import demo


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
    assert "microseconds a series" in text
