import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxvol as jv
from tests.support import S, dax, garch_paths


@pytest.fixture(scope="module")
def rolled():
    return jv.rolling(jv.GARCH(), dax(), window=1000)


def test_each_forecast_is_that_of_a_fit_to_the_window_before_its_date(rolled):
    y = dax()
    assert rolled.variance.index.equals(y.index[1000:])
    assert rolled.params.index.equals(y.index[1000:])
    for first in (0, 196):
        fit, date = jv.fit(jv.GARCH(), y[first : first + 1000]), y.index[first + 1000]
        found = fit.forecast()
        np.testing.assert_allclose(rolled.params.loc[date], fit.params, rtol=1e-5)
        expected = [
            found.mean[1],
            found.variance[1],
            found.value_at_risk()[1],
            found.expected_shortfall()[1],
        ]
        np.testing.assert_allclose(
            rolled.to_frame().loc[date].iloc[1:5].tolist(), expected, rtol=1e-5
        )
        historical = fit.forecast(method="historical").expected_shortfall(0.05)[1]
        assert rolled.expected_shortfall(0.05, method="historical")[date] == pytest.approx(
            historical, rel=1e-5
        )


def test_nothing_after_a_date_changes_a_forecast_up_to_it(rolled):
    y, date = dax().copy(), dax().index[1100]
    y[date:] = 30 * S[:97]
    changed = jv.rolling(jv.GARCH(), y, window=1000)
    for name in ("params", "mean", "variance"):
        assert getattr(changed, name).loc[:date].equals(getattr(rolled, name).loc[:date])
    assert changed.variance[date:].iloc[1] > 2 * rolled.variance[date:].iloc[1]


def test_a_crash_is_a_breach_and_moves_only_the_next_days_risk(rolled):
    y, (date, after) = dax().copy(), dax().index[1100:1102]
    y[date] = -20
    crashed = jv.rolling(jv.GARCH(), y, window=1000)
    assert crashed.value_at_risk()[date] == rolled.value_at_risk()[date]
    assert crashed.breaches()[date]
    assert crashed.value_at_risk()[after] > 3 * rolled.value_at_risk()[after]


@pytest.mark.parametrize("growing", [False, True])
def test_between_refits_the_filter_is_carried_on(growing):
    model, y = jv.GARCH(mean=jv.ARMA(ar=[5])), S[:1250]
    found = jv.rolling(model, y, window=1000, refit_every=100, growing=growing)
    assert found.params.index.tolist() == [1000, 1100, 1200]
    updated = jv.fit(model, y[0 if growing else 200 : 1200]).update(y[1200:])
    np.testing.assert_allclose(
        found.volatility[200:], updated.conditional_volatility[-50:], rtol=1e-6
    )
    np.testing.assert_allclose((found.actual - found.mean)[200:], updated.resid[-50:], atol=1e-6)


def test_each_window_has_its_own_shape_regressors_and_status():
    x = pd.Series(np.arange(1300) % 7 == 0, name="monday").mul(np.arange(1300) < 700).astype(float)
    y = jv.simulate(jv.GARCH(dist="t"), [0, 0.1, 0.1, 0.8, 5], 1300, seed=0).returns
    found = jv.rolling(jv.GARCH(dist="t"), y, window=500, refit_every=350, mean_x=x)
    assert found.status.str.contains("without mean.monday.").tolist() == [False, False, True]
    assert found.variance.notna().all()
    for date in (500, 850, 1200):
        nu = found.params.loc[date, "nu"]
        z = stats.t.ppf(0.01, nu) * np.sqrt(1 - 2 / nu)
        assert found.value_at_risk()[date] == pytest.approx(
            -found.mean[date] - z * found.volatility[date]
        )
    assert "in 800" in found.backtest().name


def test_a_log_model_sees_no_later_zeros_or_logs():
    y, model = dax().round(1), jv.LogARCH(lags=2, moving_averages=[10])
    found, fit = jv.rolling(model, y, window=1000, refit_every=50), jv.fit(model, y[:1000])
    np.testing.assert_allclose(
        found.volatility[:50], fit.update(y[1000:1050]).conditional_volatility[1000:]
    )
    assert found.value_at_risk().iloc[0] == pytest.approx(fit.forecast().value_at_risk()[1])


def test_losses_summary_and_plot(rolled):
    squares = (rolled.actual - rolled.mean) ** 2
    np.testing.assert_allclose(rolled.loss(), np.log(rolled.variance) + squares / rolled.variance)
    np.testing.assert_allclose(
        rolled.loss("squared", proxy=dax() ** 2), (rolled.actual**2 - rolled.variance) ** 2
    )
    assert "Christoffersen" in str(rolled)
    marked = rolled.plot(0.05).axes[0].lines[2].get_ydata()
    assert len(marked) == rolled.breaches(0.05).sum() > 0


def test_the_backtests_are_likelihood_ratios():
    hits = np.random.default_rng(1).uniform(size=500) < 0.08
    hits[100:104] = True
    found = jv.backtest(-2.0 * hits, np.ones(500), 0.05).statistic
    best, claimed = (stats.bernoulli.logpmf(hits, p).sum() for p in (hits.mean(), 0.05))
    assert found["Kupiec"] == pytest.approx(2 * (best - claimed))
    table = pd.crosstab(hits[:-1], hits[1:])
    markov = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    assert found["Christoffersen"] == pytest.approx(markov)
    assert found["joint"] == pytest.approx(found["Kupiec"] + markov)
    none = jv.backtest(np.zeros(500), np.ones(500), 0.01).statistic
    np.testing.assert_allclose(none, np.array([1, 0, 1]) * -1000 * np.log(0.99))


def test_diebold_mariano_is_a_newey_west_t_ratio():
    first, second = S[:1000] ** 2, S[1000:] ** 2
    theirs = sm.OLS(first - second, np.ones(1000)).fit(cov_type="HAC", cov_kwds={"maxlags": 10})
    found = jv.diebold_mariano(first, second)
    assert [found.statistic, found.pvalue] == pytest.approx([*theirs.tvalues, *theirs.pvalues])
    assert "p-value" in str(found)


def test_the_tests_reject_at_their_nominal_rate():
    reps, nobs = 1000, 3000
    paths = jv.simulate(jv.GARCH(mean="zero"), [0.1, 0.1, 0.8], nobs, reps=reps, seed=0)
    noise, rejections = np.random.default_rng(0).lognormal(0, 0.3, (2, nobs, reps)), []
    for r in range(reps):
        y, h = paths.returns[:, r], paths.variance[:, r]
        pvalues = jv.backtest(y, stats.norm.isf(0.1) * np.sqrt(h), 0.1).pvalue
        losses = np.log(h * noise[..., r]) + y**2 / (h * noise[..., r])
        rejections.append(np.append(pvalues, jv.diebold_mariano(*losses).pvalue) < 0.05)
    np.testing.assert_allclose(
        np.mean(rejections, axis=0), 0.05, atol=3 * (0.05 * 0.95 / reps) ** 0.5
    )


def test_a_constant_variance_fails_where_the_true_model_passes():
    y = garch_paths(3000, 1, seed=2, alpha=0.25, beta=0.7)[:, 0]
    found = jv.rolling(jv.GARCH(), y, window=1000, refit_every=500)
    assert found.backtest(0.05).pvalue["joint"] > 0.05
    constant = np.full(2000, -np.quantile(y, 0.05))
    assert jv.backtest(y[1000:], constant, 0.05).pvalue["Christoffersen"] < 0.01
    flat = np.log(y.var()) + found.actual**2 / y.var()
    assert jv.diebold_mariano(found.loss(), flat).statistic < -2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.rolling(jv.GARCH(), S, window=2000), "leaves none"),
        (lambda: jv.rolling(jv.GARCH(), S, window=5), "at least 8"),
        (lambda: jv.rolling(jv.GARCH(), S, window=0.5), "whole number"),
        (lambda: jv.rolling(jv.GARCH(), S, window=500, refit_every=0), "at least 1"),
        (lambda: jv.rolling(jv.GARCH(), S, window=500, weights=1), "no argument 'weights'"),
        (lambda: jv.backtest(S, -np.ones(2000), 0.01), "positive loss"),
        (lambda: jv.backtest(S, np.ones(10), 0.01), "10 rows"),
        (lambda: jv.diebold_mariano(S, S), "same amount"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
