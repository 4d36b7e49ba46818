"""LogARCH against R's gets, statsmodels and plain NumPy."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize

import jaxvol as jv
from experiments import sources
from jaxvol.results.regressions import mean_equation, variance_equation
from tests.models.log_reference import ARX
from tests.support import S, assert_same_fit, needs_data

MODEL = jv.LogARCH(lags=[1, 3], asymmetry=[2], moving_averages=[10])
WITH_MEAN = jv.LogARCH(lags=[1, 3], asymmetry=[2], moving_averages=[10], mean=jv.ARMA(ar=[2]))
X = pd.DataFrame(np.random.default_rng(1).standard_normal((len(S), 2)), columns=["z", "a"])


def by_pandas(e, x=None):
    """The regressand and the design of MODEL."""
    e = pd.Series(e)
    filler = (e[e != 0] ** 2).quantile(0.1)
    logs = np.log((e**2).replace(0, filler))
    average = (e**2).rolling(10).apply(np.mean, raw=True).shift().replace(0, filler)
    terms = [logs * 0 + 1, logs.shift(1), logs.shift(3), (logs * (e < 0)).shift(2), np.log(average)]
    design = pd.concat([*terms, x], axis=1, join="inner").dropna()
    return logs[design.index], design


def corrected(ols):
    return ols.params.to_numpy() + np.eye(len(ols.params))[0] * np.log(np.exp(ols.resid).mean())


@cache
def fitted():
    return jv.fit(MODEL, S)


@needs_data
@pytest.mark.parametrize("case", ARX)
def test_arx(case):
    y = sources.read("dem2gbp.csv")["ret"]
    if case == "zeros_dax":
        y = 100 * np.log(sources.read("eustocks.csv")["DAX"]).diff().dropna()
    model = jv.LogARCH(lags=5, asymmetry=2, moving_averages=[5, 20, 60])
    fit, known = jv.fit(model, y, covariance="hessian"), ARX[case]
    np.testing.assert_allclose(fit.params, known["coef"], atol=1e-9)
    np.testing.assert_allclose(fit.std_err[1:], known["se"][1:], rtol=1e-8)
    np.testing.assert_allclose(fit.pvalues[1:], known["p"][1:], rtol=1e-7)
    assert (fit.elnz2, fit.loglikelihood) == pytest.approx((known["elnz2"], known["loglik"]), 1e-9)
    assert (fit.nobs, fit.num_zeros) == (known["n"], 73 * (case == "zeros_dax"))
    sigma, z = fit.conditional_volatility.dropna(), fit.std_resid.dropna()
    np.testing.assert_allclose(sigma.iloc[[0, 1, 2, -1]], known["sigma"], rtol=1e-8)
    tests = [jv.ljung_box(z, 1).statistic, jv.ljung_box(z**2, 6).statistic]
    np.testing.assert_allclose(tests, known["ljung_box"], rtol=1e-8)
    # arx keeps the regression's error for omega, and so leaves out (var z² − var ln z²) / n.
    target, design = variance_equation(fit)[1:3]
    logs = target - design @ fit.params.to_numpy()
    missed = (np.exp(logs).var() - logs.var()) / (fit.nobs - len(fit.params))
    assert fit.std_err["omega"] ** 2 == pytest.approx(known["se"][0] ** 2 + missed, rel=1e-7)


@pytest.mark.parametrize(("kind", "theirs"), [("hessian", "nonrobust"), ("robust", "HC0")])
def test_both_equations_against_statsmodels(kind, theirs, float64):
    y = pd.Series(S + 3 * X["a"])
    fit = jv.fit(WITH_MEAN, y, mean_x=X, variance_x=X, covariance=kind)
    design = pd.concat([y * 0 + 1, y.shift(2), X], axis=1).dropna()
    mean = sm.OLS(y[2:], design).fit(cov_type=theirs, use_t=True)
    variance = sm.OLS(*by_pandas(mean.resid, X)).fit(cov_type=theirs, use_t=True)
    np.testing.assert_allclose(fit.params, np.r_[mean.params, corrected(variance)], atol=1e-10)
    slopes = fit.params.index != "omega"
    for ours, name in [(fit.std_err, "bse"), (fit.pvalues, "pvalues")]:
        both = np.r_[getattr(mean, name), getattr(variance, name)]
        np.testing.assert_allclose(ours[slopes], both[slopes], rtol=1e-7)
    np.testing.assert_allclose(fit.conf_int()[:4], mean.conf_int(), rtol=1e-8)
    for ours, ols in [(mean_equation(fit), mean), (variance_equation(fit), variance)]:
        np.testing.assert_allclose(ours.design, ols.model.exog, atol=1e-8)
        np.testing.assert_allclose(ours.target, ols.model.endog, atol=1e-8)
        np.testing.assert_allclose(ours.resid, mean.resid[ours.labels], atol=1e-10)
    sigma = np.exp(0.5 * variance.model.exog @ corrected(variance))
    np.testing.assert_allclose(fit.conditional_volatility.dropna(), sigma, rtol=1e-9)
    expected = stats.norm.logpdf(mean.resid[10:], 0, sigma).sum()
    direct = float(jv.loglik(WITH_MEAN, fit.params, y, mean_x=X, variance_x=X))
    assert (fit.loglikelihood, direct) == pytest.approx((expected, expected), rel=1e-11)
    pure = jv.estimate(WITH_MEAN, y, mean_x=X, variance_x=X)
    np.testing.assert_allclose(pure, fit.params, atol=1e-10)


def test_a_term_fixed_at_zero_keeps_the_general_sample():
    fit = jv.fit(MODEL, S, fixed={"eqwma[10]": 0, "alpha[3]": 0}, covariance="hessian")
    target, design = by_pandas(S)
    ols = sm.OLS(target, design.iloc[:, [0, 1, 3]]).fit()
    np.testing.assert_allclose(fit.params.iloc[[0, 1, 3]], corrected(ols), atol=1e-11)
    np.testing.assert_allclose(fit.std_err.iloc[[1, 3]], ols.bse[1:], rtol=1e-9)
    assert (fit.nobs, fit.num_params, fit.params["alpha[3]"]) == (len(S) - 10, 3, 0)
    assert np.isnan(fit.std_err["alpha[3]"])


def test_a_run_of_zeros_longer_than_a_moving_average():
    y = np.where((np.arange(len(S)) // 25) % 20 == 3, 0, S)
    fit = jv.fit(MODEL, y)
    np.testing.assert_allclose(fit.params, corrected(sm.OLS(*by_pandas(y)).fit()), atol=1e-10)
    assert fit.num_zeros == 100
    again = jv.fit(MODEL, y, fixed=fit.params)
    assert (again.loglikelihood, again.elnz2) == pytest.approx((fit.loglikelihood, fit.elnz2))


def test_a_one_day_dummy_in_the_mean_leaves_a_zero_and_no_outlier():
    x = X.assign(a=np.arange(len(S)) == 700)
    fit = jv.fit(WITH_MEAN, S, mean_x=x, variance_x=X)
    assert (fit.num_zeros, fit.resid[700]) == (1, 0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_matter_only_to_the_asymmetry_term(unit):
    plain, scaled = (jv.fit(MODEL, c * S, fixed={"gamma[2]": 0}) for c in (1, unit))
    shift = 2 * np.log(unit) * (1 - plain.persistence)
    np.testing.assert_allclose(scaled.params, plain.params + np.eye(5)[0] * shift, atol=1e-9)
    np.testing.assert_allclose(scaled.std_err[1:], plain.std_err[1:], rtol=1e-7)
    expected = corrected(sm.OLS(*by_pandas(unit * S)).fit())
    np.testing.assert_allclose(jv.fit(MODEL, unit * S).params, expected, atol=1e-8)


def test_a_hundred_terms():
    x = np.random.default_rng(2).standard_normal((len(S), 60))
    fit = jv.fit(jv.LogARCH(lags=35, moving_averages=[5, 20, 60, 250]), S, variance_x=x)
    found = variance_equation(fit)
    assert found.design.shape == (len(S) - 250, 100)
    slopes = np.linalg.lstsq(found.design, found.target)[0][1:]
    np.testing.assert_allclose(fit.params[1:], slopes, atol=1e-10)


def test_a_panel_with_a_short_a_bad_and_a_singular_series():
    panel = jv.simulate(MODEL, fitted().params, 1000, reps=30, seed=0).returns
    panel[:300, 1], panel[:, 2], panel[:, 3] = np.nan, 0.1, (-1) ** np.arange(1000)
    with pytest.warns(jv.ConvergenceWarning, match="2 of 30"):
        fits = jv.fit_many(MODEL, panel)
    assert fits.status[3].startswith("singular")
    assert fits.elnz2.isna().sum() == fits.num_zeros.isna().sum() == 2
    alone = jv.fit(MODEL, panel[300:, 1])
    assert_same_fit(fits[1], alone, 1e-10)
    np.testing.assert_allclose(fits.std_err.loc[1], alone.std_err, rtol=1e-9)
    assert (fits.elnz2[1], fits.elnz2_std_err[1]) == pytest.approx(
        (alone.elnz2, alone.elnz2_std_err)
    )


@pytest.mark.parametrize("kind", ["robust", "hessian"])
def test_intervals_cover(kind):
    truth = [0.2, 0.15, 0.1, -0.05, 0.3]
    study = jv.monte_carlo(MODEL, truth, nobs=1000, reps=1000, seed=0, covariance=kind)
    # A share of 1,000 has an error of 0.007, and a sample of 1,000 some bias.
    np.testing.assert_allclose(study.statistics()["coverage"], 0.95, atol=4 * 0.007)


@pytest.mark.parametrize("scheme", ["exponential", "residual"])
def test_bootstrap(scheme):
    found = jv.bootstrap(fitted(), scheme=scheme, draws=400, seed=0)
    # 3.5% of simulation error, and as much again between White's errors and the model's.
    np.testing.assert_allclose(found.std_err, fitted().std_err, rtol=0.2)


def test_the_likelihood_follows_a_least_squares_mean_and_takes_bounds():
    fit = jv.fit(jv.LogARCH(mean="constant", dist="t"), S, bounds={"alpha[1]": (0.2, 1)})
    e = S - S.mean()

    def loglik(omega, nu):
        sigma = np.exp((omega + 0.2 * np.log(e[:-1] ** 2)) / 2)
        return stats.t.logpdf(e[1:], nu, scale=sigma * np.sqrt(1 - 2 / nu)).sum()

    best = minimize(lambda p: -loglik(*p), [0, 6], method="Nelder-Mead", options={"xatol": 1e-7})
    np.testing.assert_allclose(fit.params, [S.mean(), best.x[0], 0.2, best.x[1]], atol=1e-5)
    assert fit.loglikelihood == pytest.approx(-best.fun, abs=1e-8)
    assert fit.active_constraints == ["alpha[1] >= 0.2"]


def test_the_derivative_of_the_estimate(float64):
    slope = jax.grad(lambda y: jv.estimate(MODEL, y)[0])(jax.numpy.asarray(S))[500]
    step = 1e-6 * (np.arange(len(S)) == 500)
    up, down = (jv.fit(MODEL, S + sign * step).params["omega"] for sign in (1, -1))
    assert float(slope) == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.LogARCH(lags=[1, 1]), "repeats a lag"),
        (lambda: jv.LogARCH(moving_averages=5), "must list lengths"),
        (lambda: jv.LogARCH(moving_averages=[1]), "repeats lag 1"),
        (lambda: jv.LogARCH(presample=1.0), "has no effect"),
        (lambda: jv.LogARCH(mean=jv.ARMA(ma=1)), "no ma or in_mean"),
        (lambda: jv.fit(MODEL, S[:15]), "at least 20"),
        (lambda: jv.fit(MODEL, S, fixed={"omega": 0}), "fixed cannot hold omega"),
        (lambda: jv.fit(MODEL, S, bounds={"alpha[1]": (0, 1)}), "takes no bounds"),
        (lambda: jv.fit(MODEL, S, covariance="opg"), "does not apply"),
        (lambda: jv.fit(jv.LogARCH(max_persistence=0.5), S), "cannot impose"),
        (lambda: jv.fit(jv.LogARCH(dist="t"), S, method="least_squares"), "assumes no density"),
        (lambda: jv.fit(jv.LogARCH(300), S, method="likelihood"), "the limit is 256"),
        (lambda: jv.fit(jv.GARCH(), S, method="least_squares"), "is for Log"),
        (lambda: mean_equation(fitted()), "no least-squares mean"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()


def test_a_first_zero_after_the_sample_is_filled_as_one_within_it():
    y = 0.01 * np.random.default_rng(0).standard_normal(400)
    fit = jv.fit(jv.LogARCH(), y)
    omega, alpha = fit.params
    expected = np.exp(omega + alpha * np.log(np.quantile(y**2, 0.1)))
    assert fit.update([0.0]).forecast().variance[1] == pytest.approx(expected, rel=1e-10)
