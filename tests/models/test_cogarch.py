from decimal import Decimal, getcontext

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxvol as jv
from experiments import sources
from tests.support import S, assert_same_fit, dax, needs_data, normal_terms

WEEK = np.resize([1.0, 1, 1, 1, 3], 1000)
TRUTH = {"beta": 0.02, "eta": 0.1, "phi": 0.08}
DISCRETE = jv.COGARCH(simulation="discrete")


def variances(y, dt, beta, eta, phi, spot, sign=-1):
    k, found = eta - phi, []
    for shock, gap in zip(y, dt, strict=True):
        found.append((spot - beta / k) * sign * np.expm1(sign * k * gap) / k + beta * gap / k)
        spot = beta * gap + np.exp(-eta * gap) * (spot + phi * shock**2)
    return np.array(found)


@pytest.fixture(scope="module")
def panel():
    return jv.simulate(DISCRETE, TRUTH, 1000, reps=128, seed=0, dt=WEEK).returns


@needs_data
@pytest.mark.parametrize(
    ("formula", "params", "errors", "loglik"),
    [
        (
            "exact",
            [9.6619834, 0.06422988, 0.05908710],
            [2.33532, 0.0101826, 0.009753],
            -5973.703328,
        ),
        (
            "printed",
            [11.549625, 0.06955603, 0.06395598],
            [2.89194, 0.011426, 0.010951],
            -5971.381227,
        ),
    ],
)
def test_both_maxima_on_the_nasdaq(formula, params, errors, loglik):
    close = sources.read("ndx_daily.csv")["close"].loc["2008":]
    model = jv.COGARCH(formula=formula)
    fit = jv.fit(model, close.diff(), dt=jv.time_gaps(close), covariance="hessian")
    assert fit.nobs == 1258
    assert fit.loglikelihood == pytest.approx(loglik, abs=1e-6)
    np.testing.assert_allclose(fit.params, params, rtol=1e-5)
    np.testing.assert_allclose(fit.std_err, errors, rtol=2e-3)
    assert fit.half_life == pytest.approx(np.log(2) / (params[1] - params[2]), rel=1e-4)


@pytest.mark.parametrize(("formula", "sign"), [("exact", -1), ("printed", 1)])
def test_the_likelihood_is_the_documented_one(formula, sign, float64):
    model, y = jv.COGARCH(mean="constant", formula=formula), S[:1000]
    shocks = y - 0.03 * WEEK
    # The gaps put k times dt on both sides of the switch to the series.
    terms = normal_terms(shocks, variances(shocks, WEEK, 0.2, 0.25, 0.1, 0.2 / 0.15, sign))
    found = jv.loglik(model, [0.03, 0.2, 0.25, 0.1], y, dt=WEEK)
    assert float(found) == pytest.approx(terms.sum(), rel=1e-13)


@pytest.mark.parametrize("k", [0, 1e-14, 1e-9, 1e-4])
def test_the_variance_keeps_its_digits_as_eta_nears_phi(k, float64):
    getcontext().prec = 80
    rate = Decimal((0.1 + k) - 0.1) + Decimal("1e-30")
    exact = (3 - 1 / rate / 4) * (1 - (-3 * rate).exp()) / rate + 3 / rate / 4
    found = jv.loglik(jv.COGARCH(presample=3), [0.25, 0.1 + k, 0.1], [0.0], dt=3)
    assert float(found) == pytest.approx(-0.5 * np.log(2 * np.pi * float(exact)), rel=1e-14)


@pytest.mark.parametrize("rate", [1, 0.3])
def test_the_conditional_variance_agrees_with_the_exact_simulator(rate):
    model, reps = jv.COGARCH(presample=3, jump_rate=rate), 100_000
    paths = jv.simulate(model, [0.25, 0.35, 0.1], 2, seed=0, reps=reps, dt=3)
    np.testing.assert_allclose(paths.variance[0], 7.221, atol=5e-4)
    for squares in paths.returns**2 / paths.variance:
        assert abs(squares.mean() - 1) < 4 * stats.sem(squares)
    still = np.exp(-3 * rate)
    assert abs(np.mean(paths.returns[0] == 0) - still) < 4 * np.sqrt(still / reps)


def test_the_discrete_scheme_is_the_papers():
    paths = jv.simulate(DISCRETE, TRUTH, 1000, seed=0, dt=WEEK)
    spot, y = paths.variance / WEEK, paths.returns
    following = 0.02 * WEEK + (1 + 0.08 * y**2 / spot) * np.exp(-0.1 * WEEK) * spot
    np.testing.assert_allclose(spot[1:], following[:-1], rtol=1e-12)
    assert stats.kstest(y / np.sqrt(paths.variance), "norm").pvalue > 1e-3


@pytest.mark.parametrize(("time", "size"), [(1 / 365, 1e-4), (86_400, 1e3)])
def test_the_units_of_time_and_of_the_data_do_not_matter(panel, time, size):
    fit = jv.fit(jv.COGARCH(), panel[:, 0], dt=WEEK)
    other = jv.fit(jv.COGARCH(), size * panel[:, 0], dt=time * WEEK)
    factors = np.array([size**2 / time**2, 1 / time, 1 / time])
    np.testing.assert_allclose(other.params, fit.params * factors, rtol=1e-6)
    np.testing.assert_allclose(other.std_err, fit.std_err * factors, rtol=1e-5)
    assert other.half_life == pytest.approx(fit.half_life * time, rel=1e-5)
    _, eta, phi = fit.params
    jumps = integrate.quad(lambda z: np.log1p(phi * z**2) * stats.norm.pdf(z), -12, 12)[0]
    assert fit.lyapunov_exponent == pytest.approx(jumps - eta)


def test_each_series_of_a_panel_has_its_own_gaps(panel):
    dates = pd.bdate_range("2020-01-06", periods=1000)
    prices = pd.DataFrame(np.exp(panel[:, :30].cumsum(axis=0) / 100), dates)
    prices.iloc[:100, 1] = prices.iloc[[300, 301, 700], 2] = np.nan
    returns, gaps = jv.to_returns(prices), jv.time_gaps(prices)
    fits = jv.fit_many(jv.COGARCH(), returns, dt=gaps, missing="drop")
    for column in (0, 1, 2):
        own = prices[column].dropna()
        alone = jv.fit(
            jv.COGARCH(), jv.to_returns(own), dt=np.diff(own.index).astype("m8[D]").astype(int)
        )
        assert_same_fit(fits[column], alone)


@pytest.mark.slow
def test_studies(panel):
    study = jv.monte_carlo(
        jv.COGARCH(), TRUTH, true_model=DISCRETE, nobs=1000, reps=128, seed=0, dt=WEEK
    )
    fit = jv.fit(jv.COGARCH(), panel[:, 0], dt=WEEK)
    np.testing.assert_allclose(study.estimates.loc[0], fit.params, rtol=1e-5)
    assert (study.statistics()["bias"].abs() < study.statistics()["spread"]).all()
    draws = jv.bootstrap(fit, draws=199, seed=0)
    # Both estimate the sandwich error. Skew and 199 draws leave them within about a fifth.
    assert draws.std_err["phi"] == pytest.approx(fit.std_err["phi"], rel=0.25)


def test_gaps_from_the_returns_own_dates_lose_only_the_first(panel):
    y = pd.Series(panel[:, 0], pd.bdate_range("2020-01-07", periods=1000))
    fit = jv.fit(jv.COGARCH(), y, dt=jv.time_gaps(y))
    assert_same_fit(fit, jv.fit(jv.COGARCH(), y[1:], dt=jv.time_gaps(y)))
    assert fit.nobs == 999


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.fit(jv.COGARCH(), S), "needs the time gaps"),
        (lambda: jv.fit(jv.COGARCH(), S, dt=0), "dt must be positive"),
        (lambda: jv.fit(jv.COGARCH(), S[:1000], dt=WEEK - 1), "dt is 0 at position 0"),
        (lambda: jv.fit(jv.COGARCH(), S[:1000], dt=2 - WEEK), "dt is -1 at position 4"),
        (lambda: jv.simulate(jv.COGARCH(), TRUTH, 2, seed=0, dt=[1, -1]), "dt is -1"),
        (lambda: jv.fit(jv.COGARCH(), S, dt=1, variance_x=S), "no place for the regressor"),
        (lambda: jv.COGARCH(mean=jv.ARMA(1)), "no lags"),
        (lambda: jv.COGARCH(formula="paper"), "not known"),
        (lambda: jv.COGARCH(jump_rate=0), "positive"),
        (lambda: jv.COGARCH(simulation="discrete", jump_rate=2), "no effect"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()


@pytest.mark.parametrize("gap", [0.0, -1.0])
def test_the_pure_functions_give_nan_for_a_gap_that_is_not_positive(gap, float64):
    y, dt = dax().to_numpy()[:500], np.where(np.arange(500) == 5, gap, 1.0)
    assert np.isnan(jv.loglik(jv.COGARCH(), [0.05, 0.1, 0.08], y, dt=dt))
    assert jv.estimate(jv.COGARCH(), y, dt=dt, return_status=True)[1] == jv.Status.BAD_INPUT


def test_strict_stationarity_can_be_imposed():
    model = jv.COGARCH(presample="backcast", max_persistence=None)
    y = dax()[:400] * np.exp(np.arange(400) / 40)
    assert jv.fit(model, y, dt=1).lyapunov_exponent > 0
    held = jv.fit(model, y, dt=1, constraints="strict_stationarity")
    assert "strict_stationarity" in held.active_constraints
    assert -1e-8 < held.lyapunov_exponent < 0
