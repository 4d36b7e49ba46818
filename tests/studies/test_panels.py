"""Each series of a ragged panel gets what it gets alone, and a bad one harms no other."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxvol as jv
from tests.support import garch_paths

GOOD, ROLL = ["a", "b", "c"], {"window": 500, "refit_every": 30, "horizon": 4, "reps": 1000}


@pytest.fixture(scope="module")
def panel():
    dates = pd.bdate_range("2020-01-01", periods=700, name="date")
    table = pd.DataFrame(garch_paths(700, 5, seed=4), dates, ["a", "b", "broken", "c", "short"])
    table.iloc[:90, 1] = table.iloc[650:, 3] = table.iloc[5:, 4] = np.nan
    table.iloc[300, 2] = np.inf
    return table


@pytest.fixture(scope="module")
def fits(panel):
    with pytest.warns(jv.ConvergenceWarning, match="2 of 5"):
        return jv.fit_many(jv.GARCH(), panel)


@pytest.fixture(scope="module")
def rolled(panel):
    with pytest.warns(jv.DataWarning, match=r"2 of 5 series are left out.*'broken'.*2021-02-24"):
        return jv.rolling(jv.GARCH(), panel, **ROLL)


def test_volatilities_are_each_series_own(panel, fits):
    assert fits.conditional_volatility.index.equals(panel.index)
    assert fits.conditional_volatility[["broken", "short"]].isna().all(axis=None)
    for name in GOOD:
        alone = jv.fit(jv.GARCH(), panel[name])
        for series in ("conditional_volatility", "resid", "std_resid"):
            np.testing.assert_allclose(getattr(fits, series)[name], getattr(alone, series), 0, 1e-6)


@pytest.mark.parametrize("method", ["auto", "historical"])
def test_each_series_is_forecast_from_its_own_end(panel, fits, method, tmp_path):
    with pytest.warns(jv.ConvergenceWarning, match="2 have no forecast"):
        ahead = fits.forecast(4, method=method, reps=1000)
    assert ahead.variance.shape == (4, 5)
    assert ahead.value_at_risk()["broken"].isna().all()
    assert ahead.origins["c"] == panel.index[649]
    for name in GOOD:
        alone = fits[name].forecast(4, method=method, reps=1000)
        pd.testing.assert_frame_equal(ahead[name].to_frame(), alone.to_frame(), rtol=1e-9)
        np.testing.assert_allclose(ahead.variance[name], alone.variance, rtol=1e-9)
        ours, theirs = (x.expected_shortfall(0.05, cumulative=True) for x in (ahead, alone))
        np.testing.assert_allclose(ours[name], theirs, rtol=1e-9)
    assert "2 of 5 series did not converge" in str(ahead)
    ahead.save(tmp_path / "ahead")
    with pytest.warns(jv.ConvergenceWarning):
        assert jv.load(tmp_path / "ahead").variance.equals(ahead.variance)


def test_each_series_is_rolled_as_it_is_alone(panel, rolled):
    assert rolled.left_out.index.tolist() == ["broken", "short"]
    assert rolled.variance.columns.equals(panel.columns)
    keywords, tests = {"cumulative": True}, rolled.backtest(0.1, cumulative=True)
    last = rolled.forecast()
    for name in GOOD:
        alone = jv.rolling(jv.GARCH(), panel[name], **ROLL)
        table = alone.to_frame(0.1, **keywords)
        for own in (
            rolled[name].to_frame(0.1, **keywords),
            rolled.to_frame(0.1, **keywords).loc[name],
        ):
            pd.testing.assert_frame_equal(own, table, atol=1e-5, check_freq=False)
        for figure in ("mean", "variance", "actual", "cumulative_variance"):
            np.testing.assert_allclose(
                getattr(rolled, figure)[name].dropna(), getattr(alone, figure), 0, 1e-5
            )
        np.testing.assert_allclose(rolled.params.loc[name], alone.params, atol=1e-6)
        np.testing.assert_allclose(tests.pvalue[name], alone.backtest(0.1, **keywords).pvalue)
        np.testing.assert_allclose(
            rolled.loss(proxy=panel**2)[name].dropna(), alone.loss(proxy=panel[name] ** 2), 1e-5
        )
        np.testing.assert_allclose(last.variance[name], alone.forecast().variance, rtol=1e-5)
        assert rolled.converged[name].dropna().tolist() == alone.converged.tolist()
    assert tests.pvalue["short"].isna().all()
    assert "2 of 5 series are left out" in str(rolled)
    with pytest.raises(jv.InputError, match="'short' was not rolled"):
        rolled["short"]


def test_a_series_that_ends_before_the_last_step_is_left_out_of_it(panel):
    table = panel[["a", "c"]].copy()
    table.iloc[502:, 1] = np.nan
    with pytest.warns(jv.DataWarning, match=r"y\['c'\] ends before step 4"):
        found = jv.rolling(jv.GARCH(), table, **ROLL)
    assert found.step(2)["c"].variance.count() == 1
    with pytest.raises(jv.InputError, match="needs correlations"):
        found.portfolio([1, 1])


def test_the_plot_marks_every_breach(rolled):
    ticks = rolled.plot(0.1).axes[0].lines[-1].get_ydata()
    assert np.bincount(ticks, minlength=5).tolist() == rolled.breaches(0.1).sum().tolist()


def test_a_failed_window_takes_no_estimates_from_another_series(panel):
    table = panel[["a", "c"]].iloc[:600].copy()
    table.iloc[:500, 1] = 0.0
    with pytest.warns(jv.ConvergenceWarning, match="does not vary"):
        found = jv.rolling(jv.GARCH(), table, window=500, refit_every=100)
    assert found.source.iloc[0].tolist() == ["own fit", "none"]
    assert found.breaches()["c"].isna().all()


@pytest.mark.slow
def test_each_series_drops_the_regressors_that_its_own_windows_cannot_estimate(panel):
    x = pd.Series((np.arange(700) < 60) & (np.arange(700) % 5 == 0), panel.index, float, "early")
    table, options = panel[["a", "c"]].copy(), ROLL | {"refit_every": 70, "mean_x": x}
    table.iloc[:20, 1] = np.nan
    found = jv.rolling(jv.GARCH(), table, **options)
    assert found.params["mean[early]"].isna().tolist() == [False, True, True, False, True]
    alone = jv.rolling(jv.GARCH(), table["c"], **options)
    np.testing.assert_allclose(found.value_at_risk()["c"].dropna(), alone.value_at_risk(), 1e-5)


def test_a_panel_resumes_from_a_checkpoint_and_is_saved(panel, rolled, tmp_path):
    options = ROLL | {"checkpoint": tmp_path / "folder", "chunk_size": 5}
    first = jv.rolling(jv.GARCH(), panel[GOOD], **options)
    again = jv.rolling(jv.GARCH(), panel[GOOD], **options | {"horizon": 1})
    assert again.variance.equals(first.step(1).variance)
    with pytest.raises(jv.InputError, match="another design"):
        jv.rolling(jv.GARCH(), panel[["a", "b"]], **options)
    rolled.save(tmp_path / "rolled")
    assert jv.load(tmp_path / "rolled").to_frame().equals(rolled.to_frame())


def as_long(panel):
    long = panel[GOOD].reset_index().melt("date", var_name="ticker", value_name="ret").dropna()
    return long.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "form",
    [
        lambda long: long,
        lambda long: long[["ret", "ticker", "date"]].astype({"ticker": "category"}),
        lambda long: long.set_index("date"),
        lambda long: long.set_index(["ticker", "date"]),
        lambda long: long.set_index(["ticker", "date"])["ret"],
        lambda long: long.assign(date=long["date"].dt.strftime("%Y-%m-%d")),
        lambda long: long.assign(date=long["date"].dt.strftime("%Y%m%d").astype(int)),
        lambda long: long.assign(date=long["date"].dt.date),
        lambda long: pl.DataFrame({name: column.tolist() for name, column in long.items()}),
    ],
)
def test_a_long_table_is_the_wide_one(panel, fits, form):
    found = jv.fit_many(jv.GARCH(), form(as_long(panel)), id="ticker")
    assert list(found) == GOOD
    np.testing.assert_allclose(found.params, fits.params.loc[GOOD], atol=1e-6)


def test_long_tables_serve_rolling_and_prices(panel, rolled):
    found = jv.rolling(jv.GARCH(), as_long(panel), id="ticker", **ROLL)
    np.testing.assert_allclose(found.variance, rolled.variance[GOOD], rtol=1e-5)
    prices = np.exp(panel[GOOD].cumsum() / 100)
    returns = jv.to_returns(as_long(prices), id="ticker")
    np.testing.assert_allclose(returns, jv.to_returns(prices))


def test_a_date_that_a_series_has_no_row_for_is_no_gap_but_a_missing_value_is(panel):
    long, holiday = as_long(panel), panel.index[200]
    on_holiday = long["date"] == holiday
    long.loc[on_holiday & (long["ticker"] == "c"), "ret"] = np.nan
    long = long[~(on_holiday & (long["ticker"] == "b"))]
    with pytest.warns(
        jv.ConvergenceWarning, match=r"panel\['c'\] is missing \(NaN\) at 2020-10-07"
    ):
        found = jv.fit_many(jv.GARCH(), long, id="ticker")
    alone = jv.fit(jv.GARCH(), panel["b"].drop(holiday))
    np.testing.assert_allclose(found.params.loc["b"], alone.params, atol=1e-6)
    assert jv.fit_many(jv.GARCH(), long, id="ticker", missing="drop").converged.all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda long: pd.concat([long, long.loc[[3]]]), "two rows for a at 2020-01-06"),
        (lambda long: long.assign(volume=1.0), r"has \['date', 'ret', 'volume'\]"),
        (lambda long: long.rename(columns={"ticker": "tickers"}), "Did you mean 'tickers'"),
        (lambda long: long.assign(date=long["ret"]), "unclear which"),
        (lambda long: long.assign(ticker=long["ticker"].mask(long.index == 3)), "is 2020-01-06"),
        (lambda long: long.to_numpy(), "must be a pandas or polars DataFrame"),
    ],
)
def test_a_bad_long_table(panel, change, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit_many(jv.GARCH(), change(as_long(panel)), id="ticker")
