import pickle
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from tests.support import dax

MODEL = jv.GARCH()


@cache
def rolled(window, horizon=1, scale=1):
    return jv.rolling(MODEL, scale * dax(), window=window, refit_every=100, horizon=horizon)


def pair(horizon=1):
    return {"short": rolled(900, horizon), "long": rolled(1000, horizon)}


@pytest.mark.parametrize(
    ("horizon", "options"),
    [(1, {}), pytest.param(3, {"cumulative": True, "tail": "upper"}, marks=pytest.mark.slow)],
)
def test_the_table_has_each_models_own_figures_on_the_common_dates(horizon, options):
    studies = pair(horizon)
    found = jv.compare(studies, 0.05, loss="joint", seed=3, **options)
    dates, losses = studies["long"].actual.index, {}
    test = {"level": 0.05, "horizon": horizon, "tail": options.get("tail", "lower")}
    for name, study in studies.items():
        frame = study.to_frame(0.05, **options).loc[dates]
        y, limit, shortfall = frame["actual"], frame["value_at_risk"], frame["expected_shortfall"]
        margin = limit + (-y if options else y)
        losses[name] = study.loss("joint", level=0.05, **options)
        expected = [
            np.maximum(0.05 * margin, -0.95 * margin).mean(),
            losses[name][dates].mean(),
            *(study.loss(k, cumulative=horizon > 1)[dates].mean() for k in ("qlike", "squared")),
            (margin < 0).sum(),
            0.05 * len(dates),
            *jv.backtest(y, limit, **test).pvalue,
            jv.dynamic_quantile(y, limit, **test).pvalue,
            jv.backtest_shortfall(y, limit, shortfall, **test).pvalue,
        ]
        np.testing.assert_allclose(found.table.loc[name].iloc[1:-1], expected, rtol=1e-12)
    assert found.table["mcs"].to_dict() == jv.model_confidence_set(losses, seed=3).pvalues.to_dict()
    assert found.table["rank"].tolist() == [1, 2]
    assert found.table["joint_loss"].is_monotonic_increasing
    assert found.notes[0].startswith("100 dates are left out")


def test_the_summary_the_plot_and_the_file(tmp_path):
    found = jv.compare(list(pair().values()), 0.05)
    assert set(found.table.index) == {f"{MODEL!r} [0]", f"{MODEL!r} [1]"}
    assert max(map(len, str(found).splitlines())) == 78
    latex, best = found.summary().as_latex(), found.table.iloc[0]
    assert r"Rank & Model & Loss $\times$ 10 & Hits" in latex
    assert f"${10 * best['tick_loss']:.3f}$ & ${best['breaches']:.0f}$" in latex
    figure = found.plot()
    for axes, name in zip(figure.axes, found.table.index, strict=True):
        np.testing.assert_array_equal(axes.lines[1].get_ydata(), -found.value_at_risk[name])
        assert len(axes.lines[2].get_ydata()) == found.table["breaches"][name]
    plt.close(figure)
    found.save(tmp_path / "ranking")
    for again in (jv.load(tmp_path / "ranking"), pickle.loads(pickle.dumps(found))):
        assert str(again) == str(found)
        pd.testing.assert_frame_equal(again.table, found.table)
        pd.testing.assert_frame_equal(again.losses, found.losses)
        assert again.losses.attrs == {"horizon": 1}


def test_a_proxy_replaces_the_squared_errors():
    proxy = dax().abs()
    found = jv.compare(pair(), loss="squared", proxy=proxy)
    assert found.table["squared_loss"]["long"] == pytest.approx(
        ((proxy - rolled(1000).variance) ** 2).mean()
    )


@pytest.mark.slow
def test_dates_that_one_model_cannot_forecast_are_left_out_of_all():
    model, y = jv.ARCH(mean="zero"), dax()[:700]
    dummy = np.isin(np.arange(700), [650, 660])
    with warnings.catch_warnings(action="ignore"):
        gaps = jv.rolling(model, y, window=600, refit_every=100, variance_x=dummy)
    whole = jv.rolling(model, y, window=600, refit_every=100)
    found = jv.compare({"gaps": gaps, "whole": whole}, 0.1)
    assert len(found.actual) == 98
    assert "2 dates are left out" in found.notes[0]
    assert found.table["christoffersen"].tolist() == [gaps.backtest(0.1).pvalue.iloc[1]] * 2


@pytest.mark.parametrize(
    ("studies", "words"),
    [
        (lambda: rolled(1000), "at least two"),
        (lambda: [rolled(1000), MODEL], r"rollings\[1\] is a GARCH"),
        (lambda: {"a": rolled(1000), "b": rolled(1000, scale=2)}, "different data: at 2003-12"),
        (lambda: [rolled(1000), rolled(1000, 3)], "has the horizon 3"),
        (lambda: {"a": rolled(1000), "b": rolled(1192)}, "for 5 dates.*'b' has 5"),
    ],
)
def test_bad_input(studies, words):
    with pytest.raises(jv.InputError, match=words):
        jv.compare(studies())
