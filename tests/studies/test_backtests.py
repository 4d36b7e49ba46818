"""The backtests, the losses of risk forecasts, and the Diebold-Mariano test under overlap."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxvol as jv
from jaxvol.results.hypothesis_tests import stacked
from jaxvol.stats import risk

LEVEL = 0.025
DATES = pd.bdate_range("2020-01-01", periods=600)
VOLATILITY = pd.Series(np.exp(0.5 * np.sin(np.arange(600) / 30)), DATES)
Y = VOLATILITY * np.random.default_rng(0).standard_normal(600)
QUANTILE = stats.norm.isf(LEVEL)
TAIL_MEAN = stats.norm.pdf(QUANTILE) / LEVEL
VAR, ES = QUANTILE * VOLATILITY, TAIL_MEAN * VOLATILITY
TESTS = {
    "backtest": lambda y, var, es, **options: jv.backtest(y, var, LEVEL, **options),
    "quantile": lambda y, var, es, **options: jv.dynamic_quantile(y, var, LEVEL, **options),
    "shortfall": lambda y, var, es, **options: jv.backtest_shortfall(y, var, es, LEVEL, **options),
}


def overlapping_sums(days, count, horizon, seed):
    """Standard normal sums of ``horizon`` independent days, of shape (count, days)."""
    running = np.random.default_rng(seed).standard_normal((count, days + horizon)).cumsum(axis=1)
    return (running[:, horizon:] - running[:, :-horizon]) / np.sqrt(horizon)


def near(size, count):
    """The rates within three standard errors of ``size`` in ``count`` samples."""
    return pytest.approx(size, abs=3 * np.sqrt(size * (1 - size) / count))


@pytest.mark.parametrize(("horizon", "lags"), [(1, 4), (1, 0), (5, 2)])
def test_the_dynamic_quantile_statistic_is_that_of_a_regression(horizon, lags):
    limit = 0.8 * VAR.mask(DATES.isin(DATES[[50, 300, 301]]))
    hits = (Y.lt(-limit) - LEVEL).where(limit.notna())
    table = pd.concat([hits, limit, *(hits.shift(horizon + j) for j in range(lags))], axis=1)
    table = table.dropna().to_numpy()
    fitted = sm.OLS(table[:, 0], sm.add_constant(table[:, 1:])).fit().fittedvalues
    test = jv.dynamic_quantile(Y, limit, LEVEL, lags=lags, horizon=horizon)
    assert test.statistic == pytest.approx(fitted @ fitted / (LEVEL * (1 - LEVEL)), rel=1e-10)
    assert test.df == lags + 2
    assert "3 rows are left out" in test.notes[0]


def test_the_dynamic_quantile_test_with_no_breach_and_a_constant_forecast():
    test = jv.dynamic_quantile(Y, 0 * VAR + 9, LEVEL)
    assert test.statistic == pytest.approx(596 * LEVEL / (1 - LEVEL))
    assert test.df == 5


def test_a_simulated_pvalue_is_the_binomial_one_where_that_is_known():
    """With a constant forecast and no lags, the statistic depends only on the count."""
    test = jv.dynamic_quantile(Y, 0 * VAR + 2.2, LEVEL, lags=0)
    counts, expected = np.arange(601), 600 * LEVEL
    as_far = abs(counts - expected) >= abs(Y.lt(-2.2).sum() - expected)
    exact = stats.binom.pmf(counts[as_far], 600, LEVEL).sum()
    assert 0.01 < exact < 0.9
    assert test.pvalue == near(exact, 1999)


def test_overlapping_forecasts_are_tested_on_days_a_horizon_apart():
    sums = overlapping_sums(600, 1, 5, seed=1)[0]
    test, hits = jv.backtest(sums, np.full(600, 1.3), 0.1, horizon=5), sums < -1.3
    table = pd.crosstab(hits[:-5], hits[5:])
    ratio = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    plain = jv.backtest(sums, np.full(600, 1.3), 0.1).statistic["Kupiec"]
    np.testing.assert_allclose(test.statistic, [plain, ratio, plain + ratio], rtol=1e-9)
    assert "sums of 5 days" in test.notes[0]
    assert "single days 5 steps ahead" in jv.backtest(Y, VAR, LEVEL, horizon=5).notes[0]


def test_the_shortfall_statistic_is_the_relative_error_of_the_shortfall():
    y = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    limit = np.full(len(y), QUANTILE)
    for factor in (0.9, 1.2):
        test = jv.backtest_shortfall(y, limit, 0 * limit + factor * TAIL_MEAN, LEVEL)
        assert test.statistic == pytest.approx(1 / factor - 1, abs=2e-4)
        assert test.pvalue == 0.001
    # An error in the value at risk has an effect of the second order.
    test = jv.backtest_shortfall(y, 1.03 * limit, 0 * limit + TAIL_MEAN, LEVEL)
    assert 0 < test.statistic < 0.003


def test_too_few_breaches_are_noted():
    short = jv.backtest_shortfall(Y[:40], 2 * VAR[:40], 2 * ES[:40], LEVEL)
    assert "fewer than 5 breaches" in short.notes[-1]
    assert "Too few" in short.notes[-2]
    assert len(jv.backtest_shortfall(Y, VAR, ES, LEVEL).notes) == 1


@pytest.mark.parametrize("horizon", [1, 5])
@pytest.mark.parametrize("name", TESTS)
def test_units_and_the_side_do_not_matter(name, horizon):
    lower = TESTS[name](Y, VAR, ES, horizon=horizon)
    upper = TESTS[name](-Y / 100, VAR / 100, ES / 100, horizon=horizon, tail="upper")
    np.testing.assert_allclose(upper.statistic, lower.statistic, rtol=1e-9)
    np.testing.assert_allclose(upper.pvalue, lower.pvalue, rtol=1e-9)
    assert "short position" in upper.name


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: TESTS["shortfall"](Y, ES, VAR), "expected_shortfall is 1.95996 at 2020-01-01"),
        (lambda: TESTS["shortfall"](Y, VAR, ES.replace(ES.iloc[2], np.inf)), "at 2020-01-03"),
        (lambda: TESTS["backtest"](Y, VAR, ES, horizon=301), "at least 602 rows"),
        (lambda: TESTS["backtest"](Y, VAR, ES, horizon=0), "horizon must be at least 1"),
        (lambda: TESTS["backtest"](Y, VAR, ES, tail="left"), "tail='left' is not known"),
        (lambda: TESTS["quantile"](Y[:9], VAR[:9], ES), "Only 5 days"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(jv.InputError, match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 5])
def test_correct_forecasts_are_rejected_at_the_stated_rate(horizon):
    count, ones = 300, np.ones(600)
    scale = VOLATILITY.to_numpy() if horizon == 1 else ones
    samples = scale * overlapping_sums(600, count, horizon, seed=2)
    for name in ("quantile", "shortfall", *["backtest"] * (horizon > 1)):
        tests = (
            TESTS[name](y, QUANTILE * scale, TAIL_MEAN * scale, horizon=horizon) for y in samples
        )
        rates = np.mean([np.atleast_1d(test.pvalue) <= 0.1 for test in tests], axis=0)
        assert list(rates) == [near(0.1, count)] * len(rates), name
    if horizon > 1:
        plain = [jv.backtest(y, QUANTILE * ones, LEVEL).pvalue["Kupiec"] for y in samples[:100]]
        assert np.mean(np.array(plain) <= 0.1) > 0.2


def test_normal_forecasts_of_heavy_tails_are_rejected():
    samples = np.random.default_rng(3).standard_t(5, (20, 2000)) * np.sqrt(0.6)
    ones = np.ones(2000)
    tests = [TESTS["shortfall"](y, QUANTILE * ones, TAIL_MEAN * ones) for y in samples]
    assert sum(test.pvalue <= 0.05 and test.statistic > 0 for test in tests) >= 16


def test_the_losses_are_least_at_the_true_forecasts():
    y = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    tick = optimize.minimize_scalar(lambda v: risk.tick_loss(y, v, LEVEL).mean(), (1, 3))
    assert tick.x == pytest.approx(QUANTILE, abs=1e-3)
    assert tick.fun == pytest.approx(stats.norm.pdf(QUANTILE), rel=1e-3)
    joint = optimize.minimize(
        lambda x: risk.joint_loss(y, *x, LEVEL).mean(), [1.5, 3], method="Nelder-Mead"
    )
    np.testing.assert_allclose(joint.x, [QUANTILE, TAIL_MEAN], atol=2e-3)
    assert joint.fun == pytest.approx(np.log(TAIL_MEAN), abs=1e-3)


def test_a_loss_is_missing_with_its_forecast_or_without_a_positive_shortfall():
    y, limit = np.array([[-3.0, 1, 1]]), np.array([[2, np.nan, -1]])
    np.testing.assert_allclose(risk.tick_loss(y, limit, 0.1), [[0.9, np.nan, 0]])
    found = risk.joint_loss(y, limit, limit + 1, 0.1)
    np.testing.assert_allclose(found, [[3 + np.log(3), np.nan, np.nan]])


def test_diebold_mariano_takes_the_horizon_from_the_losses():
    first, second = map(pd.Series, overlapping_sums(600, 2, 10, seed=4))
    plain = jv.diebold_mariano(first, second)
    first.attrs["horizon"] = 10
    test = jv.diebold_mariano(first, second)
    assert jv.diebold_mariano(first, second, horizon=1).pvalue == plain.pvalue != test.pvalue
    mean = sm.OLS(first - second, np.ones(600)).fit(cov_type="HAC", cov_kwds={"maxlags": 26})
    assert test.statistic == pytest.approx(mean.tvalues.iloc[0] * np.sqrt(1 - 27 / 601))
    assert test.pvalue == pytest.approx(2 * stats.t.sf(abs(test.statistic), 1.5 * 601 / 27))
    assert "may be too small" in jv.diebold_mariano(first, second, lags=3).notes[-1]


def test_diebold_mariano_keeps_its_size_under_overlap():
    samples, zeros = overlapping_sums(500, 600, 10, seed=5), np.zeros(500)
    pvalues = np.array([jv.diebold_mariano(d, zeros, horizon=10).pvalue for d in samples])
    assert np.mean(pvalues <= 0.05) == near(0.05, 600)


@pytest.mark.parametrize("name", TESTS)
def test_a_panels_tests_are_stacked_saved_and_pickled(name, tmp_path):
    own, other = TESTS[name](Y, VAR, ES), TESTS[name](Y, VAR[5:], ES)
    panel = stacked({"a": own, "b": "It is too short.", "c": other})
    np.testing.assert_array_equal(panel.pvalue["c"], other.pvalue)
    np.testing.assert_array_equal(panel.statistic["a"], own.statistic)
    assert np.isnan(panel.pvalue["b"]).all()
    assert panel.notes[0] == "b: No test. It is too short."
    assert any(note.startswith("c: 5 rows are left out") for note in panel.notes)
    for test in (own, panel):
        test.save(tmp_path / "test")
        for again in (jv.load(tmp_path / "test"), pickle.loads(pickle.dumps(test))):
            assert str(again) == str(test)
            np.testing.assert_array_equal(again.statistic, test.statistic)


def test_the_summary_of_a_large_panel_says_what_it_omits():
    tests = {k: jv.HypothesisTest("Test", "", 1.0, 1, (f"Note {k}.",)) for k in range(100)}
    text = str(stacked(tests))
    assert len(text.splitlines()) < 65
    assert "first 40 of 100 series" in text
    assert "88 more remarks" in text
