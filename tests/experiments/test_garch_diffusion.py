import pytest

from experiments import garch_diffusion

pytestmark = pytest.mark.slow


def test_the_likelihood_converges_and_is_far_tighter_than_the_moments():
    table = garch_diffusion.compare(0.4, 2000, 200).xs("theta", level=1)
    spread = table["75%"] - table["25%"]
    assert table.loc["likelihood", "defined"] >= 0.98
    assert spread["likelihood"] < spread["moments"] / 2
    assert table.loc["likelihood", "25%"] < 0.6 < table.loc["likelihood", "75%"]


def test_the_quick_mode(tmp_path, capsys):
    garch_diffusion.main(True, tmp_path)
    text = capsys.readouterr().out
    assert "13 at n = 2000" in text
    assert "fitted to DAX" in text
    assert "NaN" not in text
    assert [path.stat().st_size > 10_000 for path in tmp_path.iterdir()] == [True] * 2
