"""``rolling(horizon=h)``: later steps, their sums, and what follows the last date."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model

import jaxvol as jv
from tests.support import S, dax

H, PATHS = 4, {"reps": 1000, "seed": 3}


@pytest.fixture(scope="module")
def rolled():
    return jv.rolling(jv.GARCH(), dax(), window=1000, refit_every=7, horizon=H, **PATHS)


def from_origin(model, y, seen, every, window=1000):
    """The fit that a study uses after ``seen`` observations."""
    end = seen - (seen - window) % every
    fit = jv.fit(model, y[end - window : end])
    return fit.update(y[end:seen]) if seen > end else fit


def test_a_step_is_indexed_by_the_date_that_it_is_for_and_equals_archs(rolled):
    y = dax()
    assert rolled.variance.index.equals(y.index[1000 + H - 1 :])
    assert rolled.actual.equals(y[1000 + H - 1 :].rename("actual"))
    np.testing.assert_allclose(rolled.cumulative_actual, y.rolling(H).sum()[1000 + H - 1 :], 1e-9)
    theirs = arch_model(y[14:1017]).fix(rolled.params.iloc[2].tolist()).forecast(horizon=H)
    date = y.index[1017 + H - 1]
    assert rolled.variance[date] == pytest.approx(theirs.variance.iloc[-1, -1], rel=1e-10)
    assert rolled.cumulative_variance[date] == pytest.approx(theirs.variance.iloc[0].sum(), 1e-10)


@pytest.mark.parametrize("method", ["auto", "historical"])
def test_risk_is_that_of_the_fit_at_the_origin(rolled, method):
    ahead = from_origin(jv.GARCH(), dax(), 1017, 7).forecast(H, method=method, **PATHS)
    for step, cumulative, tail in [(H, True, "lower"), (H, False, "upper"), (1, False, "upper")]:
        keywords, date = {"cumulative": cumulative, "tail": tail}, dax().index[1016 + step]
        row = rolled.step(step).to_frame(0.05, method=method, **keywords).loc[date]
        for name in ("value_at_risk", "expected_shortfall"):
            assert row[name] == pytest.approx(getattr(ahead, name)(0.05, **keywords)[step], 1e-5)


def test_the_first_step_is_the_study_with_no_horizon(rolled):
    plain = jv.rolling(jv.GARCH(), dax(), window=1000, refit_every=7)
    pd.testing.assert_frame_equal(rolled.step(1).to_frame(), plain.to_frame(), rtol=1e-5)


def test_no_step_sees_a_row_after_its_origin(rolled):
    y = dax().copy()
    y.iloc[1100:] = 3 * S[:97]
    changed = jv.rolling(jv.GARCH(), y, window=1000, refit_every=7, horizon=H, **PATHS)
    ours, theirs = (x.value_at_risk(cumulative=True) for x in (rolled, changed))
    same = np.isclose(ours, theirs, rtol=1e-5)
    assert ours.index[same][-1] == y.index[1100 + H - 1]
    assert same[:101].all()


@pytest.mark.parametrize("every", [50, 197], ids=["between refits", "a refit is due"])
def test_the_forecast_past_the_last_date(every):
    found = jv.rolling(jv.GARCH(), dax(), window=1000, refit_every=every, horizon=H, **PATHS)
    alone = from_origin(jv.GARCH(), dax(), 1197, every).forecast(H, **PATHS)
    pd.testing.assert_frame_equal(found.forecast().to_frame(), alone.to_frame(), rtol=1e-4)
    np.testing.assert_allclose(found.forecast().value_at_risk(), alone.value_at_risk(), rtol=1e-5)
    table = found.by_origin()["variance"]
    assert table.index.equals(dax().index[999:])
    np.testing.assert_allclose(table.iloc[-1], alone.variance, rtol=1e-5)
    np.testing.assert_array_equal(table[H][:-H], found.variance)


def test_breaches_losses_and_tests_take_the_sum_the_tail_and_the_overlap(rolled):
    keywords, y = {"cumulative": True, "tail": "upper"}, rolled.cumulative_actual
    limit = rolled.value_at_risk(0.1, **keywords)
    shortfall = rolled.expected_shortfall(0.1, **keywords)
    assert rolled.breaches(0.1, **keywords).equals((y > limit).rename("breaches"))
    tick = rolled.loss("tick", level=0.1, **keywords)
    np.testing.assert_allclose(tick, np.where(y > limit, 0.9 * (y - limit), 0.1 * (limit - y)))
    joint = (y - limit).clip(lower=0) / (0.1 * shortfall) + limit / shortfall + np.log(shortfall)
    np.testing.assert_allclose(rolled.loss("joint", level=0.1, **keywords), joint - 1)
    assert tick.attrs["horizon"] == H
    theirs = jv.backtest(y, limit, 0.1, horizon=H, tail="upper")
    assert rolled.backtest(0.1, **keywords).pvalue.equals(theirs.pvalue)
    theirs = jv.backtest_shortfall(y, limit, shortfall, 0.1, horizon=H, tail="upper")
    assert rolled.backtest_shortfall(0.1, **keywords).pvalue == theirs.pvalue
    theirs = jv.dynamic_quantile(y, limit, 0.1, horizon=H, tail="upper")
    assert rolled.dynamic_quantile(0.1, **keywords).pvalue == theirs.pvalue
    assert "4-step sums" in str(rolled.summary(0.1, **keywords))


def test_a_backtests_title_tells_a_sum_from_a_single_step(rolled):
    assert "VaR of 4-step sums:" in rolled.backtest(0.1, cumulative=True).name
    assert "VaR of step 4 alone:" in rolled.backtest(0.1).name


def test_a_test_knows_the_overlap_of_a_studys_forecasts(rolled):
    y, limit = rolled.cumulative_actual, rolled.value_at_risk(0.1, cumulative=True)
    assert jv.backtest(y, limit, 0.1).pvalue.equals(rolled.backtest(0.1, cumulative=True).pvalue)
    # These returns look like sums, which decides only if nothing else says what they are.
    assert "single days" in jv.backtest(y, rolled.value_at_risk(0.1), 0.1).notes[0]
    assert "single days" in jv.backtest(y, limit, 0.1, cumulative=False).notes[0]
    assert "sums of 4" in jv.backtest(y.to_numpy(), limit.to_numpy(), 0.1, horizon=H).notes[0]


def test_a_proxy_is_summed_with_the_returns(rolled):
    summed = (dax() ** 2).rolling(H).sum()[1000 + H - 1 :]
    found = rolled.loss("squared", proxy=dax() ** 2, cumulative=True)
    np.testing.assert_allclose(found, (summed - rolled.cumulative_variance) ** 2, rtol=1e-6)
    by_position = rolled.loss(proxy=rolled.actual.to_numpy() ** 2)
    assert by_position.equals(rolled.loss(proxy=dax() ** 2))
    assert by_position.equals(rolled.loss(proxy=dax().to_numpy() ** 2))


def test_a_step_needs_the_coefficient_of_every_regressor_up_to_it():
    event = (np.arange(700) == 690).astype(float)
    with pytest.warns(jv.DataWarning, match="3 of 18 dates have no forecast"):
        found = jv.rolling(
            jv.ARCH(mean="zero"), S[:700], window=680, refit_every=20, variance_x=event, horizon=3
        )
    assert found.variance.isna().loc[689:693].tolist() == [False, True, True, True, False]
    assert found.value_at_risk().isna().equals(found.variance.isna())


def test_it_is_saved_with_its_step_and_its_paths(rolled, tmp_path):
    rolled.step(3).save(tmp_path / "rolled")
    loaded = jv.load(tmp_path / "rolled")
    assert loaded.to_frame(cumulative=True).equals(rolled.step(3).to_frame(cumulative=True))
    assert loaded.step(H).variance.equals(rolled.variance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: jv.rolling(jv.GARCH(), S, window=1995, horizon=6), "only 5 observations follow"),
        (lambda _: jv.rolling(jv.GARCH(), S, window=1995, horizon=0), "at least 1"),
        (lambda rolled: rolled.step(H + 1), "limited to 4"),
        (lambda rolled: rolled.value_at_risk(tail="short"), "upper"),
        (lambda rolled: rolled.value_at_risk(0.001), "Raise reps"),
        (lambda rolled: rolled.loss(level=0.05), "level has no effect"),
        (lambda rolled: rolled.loss("tick", proxy=dax()), "proxy has no effect"),
        (lambda rolled: rolled.loss(proxy=dax()), "not a variance"),
    ],
)
def test_bad_input(rolled, call, message):
    with pytest.raises(jv.InputError, match=message):
        call(rolled)
