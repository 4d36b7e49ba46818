"""LogGARCH against R's lgarch, and against its equations in plain Python."""

from functools import cache
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import digamma

import jaxvol as jv
from experiments import sources
from tests.models.log_reference import LGARCH
from tests.support import assert_same_fit, needs_data

MODEL = jv.LogGARCH()
TRUTH = [0.05, 0.1, 0.8]
ELNZ2 = -np.euler_gamma - np.log(2)


def path(nobs, seed, drift=0.0, omega=0.05, alpha=0.1, beta=0.8):
    y, level = np.random.default_rng(seed).standard_normal(nobs), 0.0
    for t, push in enumerate(drift + np.zeros(nobs)):
        y[t] *= np.exp((level + push) / 2)
        level = omega + alpha * np.log(y[t] ** 2) + beta * (level + push)
    return y


Y = path(2000, 0)
GAPPY = np.where(np.random.default_rng(1).random(2000) < 0.05, 0, Y)


def arma(y, intercept, alpha, beta, drift=0.0, first=None):
    """ln y² and its predictions where y is not zero, with lists of coefficients by lag."""
    logs = np.log(np.where(y == 0, np.nan, y**2))
    first = np.nanmean(logs) if first is None else first
    seen, fitted = [first] * len(alpha), [first] * len(beta)
    for value, push in zip(logs, drift + np.zeros(len(y)), strict=True):
        lags = seen[: -len(alpha) - 1 : -1] + fitted[: -len(beta) - 1 : -1]
        fitted.append(intercept + push + sum(map(mul, [*alpha, *beta], lags)))
        seen.append(fitted[-1] if np.isnan(value) else value)
    return logs[y != 0], np.array(fitted[len(beta) :])[y != 0]


def require_least_squares(fit, residuals, intercept):
    """No move of a hundredth of a standard error, in any one direction, lowers the squares."""
    theta = np.r_[intercept, fit.params[1:]]
    for step in np.r_[np.eye(len(theta)), -np.eye(len(theta))] * 0.01 * fit.std_err.to_numpy():
        assert (residuals(theta + step) ** 2).sum() > (residuals(theta) ** 2).sum()
    u = residuals(theta)
    assert fit.elnz2 == pytest.approx(u.mean() - np.log(np.exp(u).mean()), abs=1e-7)


@cache
def fitted():
    return jv.fit(MODEL, GAPPY)


def reference_data(case):
    if "dem2gbp" in case:
        table = sources.read("dem2gbp.csv")
        return table["ret"], table[["monday"]] if "monday" in case else None
    name, column = ("spain_weekdays_2002_2008.csv", "Price")
    prices = sources.read(name)[column] if "spain" in case else sources.read("eustocks.csv")["DAX"]
    return 100 * np.log(prices).diff().dropna(), None


@needs_data
@pytest.mark.parametrize("case", [case for case in LGARCH if "cex2" not in case])
def test_lgarch(case):
    (y, x), known, default = reference_data(case), LGARCH[case], case.startswith("ml")
    model = jv.LogGARCH(leverage=1) if "leverage" in case else MODEL
    method = None if default else "least_squares"
    fit = jv.fit(model, y, variance_x=x, method=method, covariance="hessian")
    np.testing.assert_allclose([*fit.params, fit.elnz2], known["coef"], rtol=0, atol=1e-5)
    # lgarch's Hessian is a finite difference, which is off by up to 0.4%.
    np.testing.assert_allclose(fit.std_err[1:], known["se"][:-1], rtol=0.005)
    assert fit.elnz2_std_err == pytest.approx(known["se"][-1], rel=1e-4)
    assert (fit.nobs + fit.num_zeros, fit.num_zeros) == (known["n"], known["zeros"])
    # The filter starts from the centred E ln z² whatever the method, and "ls" from the uncentred.
    logs = np.log(fit.std_resid[y != 0] ** 2)
    shift = 1e-6 if default else abs(logs.mean() - fit.elnz2)
    assert shift < 0.02
    sigma = fit.conditional_volatility.iloc[[0, 1, 2, -1]]
    np.testing.assert_allclose(sigma, known["sigma"], rtol=shift)
    # Over the 1 / (1 − beta) rows that it lasts, that moves each term by (z² − 1) shift / 2.
    reach = 10 * shift / (1 - fit.params["beta[1]"]) ** 0.5
    assert fit.loglikelihood == pytest.approx(known["loglik"], abs=reach)


@needs_data
@pytest.mark.slow
def test_cex2_differs_from_lgarch_by_its_start_alone():
    y = reference_data("dem2gbp")[0].to_numpy()
    centred = y / np.exp(np.log(y**2).mean() / 2)

    def estimates(first):
        def loss(theta):
            logs = np.subtract(*arma(centred, 0, theta[:1], theta[1:2], first=first)) + theta[2]
            return (np.exp(logs) - logs).sum()

        start, options = [0.07, 0.85, -1.7], {"xatol": 1e-7, "fatol": 1e-9}
        alpha, beta, elnz2 = minimize(loss, start, method="Nelder-Mead", options=options).x
        omega = (1 - alpha - beta) * np.log(y**2).mean() - (1 - beta) * elnz2
        return [omega, alpha, beta, elnz2]

    fit, known = jv.fit(MODEL, y, method="cex2", covariance="hessian"), LGARCH["cex2_dem2gbp"]
    np.testing.assert_allclose([*fit.params, fit.elnz2], estimates(0.0), atol=1e-6)
    # lgarch starts the centred recursion from the uncentred mean, and so depends on the units.
    np.testing.assert_allclose(estimates(np.log(y**2).mean()), known["coef"], atol=1e-5)
    assert (np.abs(fit.params - known["coef"][:3]) < 0.25 * fit.std_err).all()
    np.testing.assert_allclose(fit.std_err[1:], known["se"][:2], rtol=0.05)
    np.testing.assert_allclose(jv.fit(MODEL, y / 100, method="cex2").params[1:], fit.params[1:])


def test_zeros_are_missing_values_and_are_counted(float64):
    fit, (omega, alpha, beta) = fitted(), fitted().params
    intercept = omega + (1 - beta) * fit.elnz2
    require_least_squares(fit, lambda p: np.subtract(*arma(GAPPY, p[0], p[1:2], p[2:])), intercept)
    sigma = np.exp((arma(GAPPY, intercept, [alpha], [beta])[1] - fit.elnz2) / 2)
    np.testing.assert_allclose(fit.conditional_volatility[GAPPY != 0], sigma, rtol=1e-8)
    expected = stats.norm.logpdf(GAPPY[GAPPY != 0], 0, sigma).sum()
    again = jv.fit(MODEL, GAPPY, fixed=fit.params)
    found = fit.loglikelihood, again.loglikelihood, float(jv.loglik(MODEL, fit.params, GAPPY))
    assert found == pytest.approx([expected] * 3, abs=1e-6)
    assert again.elnz2 == pytest.approx(fit.elnz2, abs=1e-8)
    assert (fit.nobs, fit.num_zeros) == (np.count_nonzero(GAPPY), (GAPPY == 0).sum())
    assert ("Zeros", str(fit.num_zeros)) in fit.summary().facts


@pytest.mark.slow
def test_alpha_and_beta_depend_on_no_floor_and_no_unit():
    whole = path(10_000, 2)
    y = np.where(np.random.default_rng(3).random(len(whole)) < 0.05, 0, whole)
    fit = jv.fit(MODEL, y)
    assert fit.num_zeros == (y == 0).sum()
    # Losing 5% of the rows moves an estimate by a few tenths of its standard error.
    assert (np.abs(fit.params - jv.fit(MODEL, whole).params) < fit.std_err).all()
    for unit in (1e-6, 1e6):
        scaled = jv.fit(MODEL, unit * y)
        shift = [2 * np.log(unit) * (1 - fit.persistence), 0, 0]
        np.testing.assert_allclose(scaled.params, fit.params + shift, atol=1e-8)
        np.testing.assert_allclose(scaled.std_err[1:], fit.std_err[1:], rtol=1e-6)
        assert scaled.loglikelihood == pytest.approx(fit.loglikelihood - fit.nobs * np.log(unit))
        assert scaled.unconditional_variance == pytest.approx(unit**2 * fit.unconditional_variance)


@pytest.mark.slow
def test_a_higher_order_with_every_term_in_the_power_form(float64):
    model = jv.LogGARCH(2, 2, asymmetry=[2], leverage=[2], power=1)
    x, truth = (
        np.random.default_rng(4).standard_normal(4000),
        [0, 0.1, 0.1, 0.05, 0.2, 0.4, 0.2, 0.1],
    )
    y = 0.01 * jv.simulate(model, truth, len(x), seed=0, variance_x=x).returns
    fit = jv.fit(model, y, variance_x=x)
    signs, logs = pd.Series(y < 0, dtype=float), np.log(y**2)
    terms = [(signs * logs).shift(2, fill_value=0), 2 * signs.shift(2, fill_value=0), 2 * x]

    def residuals(p):
        return np.subtract(*arma(y, p[0], p[1:3], p[4:6], p[[3, 6, 7]] @ np.array(terms)))

    intercept = 2 * fit.params["omega"] + (1 - fit.params.iloc[4:6].sum()) * fit.elnz2
    require_least_squares(fit, residuals, intercept)
    direct = float(jv.loglik(model, fit.params, y, variance_x=x))
    assert direct == pytest.approx(fit.loglikelihood, abs=1e-6)
    # In the new units gamma has brought in a sign term, which leverage takes up.
    truth[6] -= truth[3] * np.log(0.01)
    assert (np.abs(fit.params - truth) < 3 * fit.std_err)[1:].all()


def power_of(params, x):
    return params["slope"] * jnp.exp(params["bend"] * jnp.log(x["load"]))


@pytest.mark.slow
def test_a_function_of_the_regressors(float64):
    model = jv.LogGARCH(g=power_of, g_params={"slope": 0.5, "bend": 1.0})
    x = pd.DataFrame({"load": np.random.default_rng(5).uniform(0.1, 2, 3000)})
    y = path(len(x), 6, 0.4 * x["load"].to_numpy() ** 2, omega=-0.5)
    fit = jv.fit(model, y, variance_x=x)
    assert (np.abs(fit.params - [-0.5, 0.1, 0.8, 0.4, 2]) < 3 * fit.std_err).all()

    def residuals(p):
        return np.subtract(*arma(y, p[0], p[1:2], p[2:3], p[3] * x["load"].to_numpy() ** p[4]))

    require_least_squares(fit, residuals, fit.params @ [1, 0, -fit.elnz2, 0, 0] + fit.elnz2)
    assert float(jv.loglik(model, fit.params, y, variance_x=x)) == pytest.approx(fit.loglikelihood)
    assert "g=power_of" in repr(model)


@pytest.mark.slow
def test_the_direct_likelihood():
    model = jv.LogGARCH(dist="t")
    y = jv.simulate(model, [*TRUTH, 6], 2000, seed=0).returns * (GAPPY != 0)
    fit = jv.fit(model, y)

    def loglik(omega, alpha, beta, nu):
        elnz2 = np.log(nu - 2) + digamma(0.5) - digamma(nu / 2)
        predicted = arma(y, omega + (1 - beta) * elnz2, [alpha], [beta])[1]
        sigma = np.exp((predicted - elnz2) / 2)
        return stats.t.logpdf(y[y != 0], nu, scale=sigma * np.sqrt(1 - 2 / nu)).sum()

    assert fit.method == "likelihood"
    assert fit.loglikelihood == pytest.approx(loglik(*fit.params), abs=1e-6)
    for step in np.r_[np.eye(4), -np.eye(4)] * 0.01 * fit.std_err.to_numpy():
        assert loglik(*fit.params + step) < fit.loglikelihood


def test_the_normal_likelihood_takes_elnz2_from_its_own_residuals():
    fit = jv.fit(MODEL, GAPPY, method="likelihood")

    def loglik(omega, alpha, beta):
        elnz2 = ELNZ2
        for _ in range(6):
            logs, predicted = arma(GAPPY, omega + (1 - beta) * elnz2, [alpha], [beta])
            elnz2 = (logs - predicted).mean() - np.log(np.exp(logs - predicted).mean())
        return stats.norm.logpdf(GAPPY[GAPPY != 0], 0, np.exp((predicted - elnz2) / 2)).sum()

    assert fit.loglikelihood == pytest.approx(loglik(*fit.params), abs=1e-6)
    for step in np.r_[np.eye(3), -np.eye(3)] * 0.01 * fit.std_err.to_numpy():
        assert loglik(*fit.params + step) < fit.loglikelihood


def test_a_mean_is_least_squares_and_leaves_the_fit_of_its_residuals():
    x = np.random.default_rng(7).standard_normal(len(Y))
    constraint = {"sum": lambda p: 0.85 - p["alpha[1]"] - p["beta[1]"]}
    model, y = jv.LogGARCH(mean=jv.ARMA(ar=1)), 3 * x + Y
    fit = jv.fit(model, y, mean_x=x, constraints=constraint)
    design = np.column_stack([np.ones(len(y) - 1), y[:-1], x[1:]])
    np.testing.assert_allclose(fit.params[:3], np.linalg.lstsq(design, y[1:])[0], atol=1e-12)
    assert fit.active_constraints == ["sum"]
    alpha = fit.params["alpha[1]"]
    held = jv.fit(MODEL, fit.resid, fixed={"alpha[1]": alpha, "beta[1]": 0.85 - alpha})
    np.testing.assert_allclose(fit.params[3:], held.params, atol=1e-7)
    assert (fit.loglikelihood, fit.elnz2) == pytest.approx((held.loglikelihood, held.elnz2))
    assert fit.std_err["alpha[1]"] == pytest.approx(fit.std_err["beta[1]"])


@pytest.mark.parametrize("presample", ["backcast", "unconditional", 9.0])
@pytest.mark.slow
def test_other_starts(presample):
    (omega, alpha, beta), logs = TRUTH, np.log(Y**2)
    fit = jv.fit(jv.LogGARCH(presample=presample), Y, fixed=TRUTH)
    earlier = np.average(logs[:75], weights=0.94 ** np.arange(75))
    first = {
        "backcast": omega + alpha * earlier + beta * (earlier - fit.elnz2),
        "unconditional": (omega + alpha * fit.elnz2) / (1 - alpha - beta),
        9.0: np.log(9),
    }
    assert np.log(fit.conditional_volatility[0] ** 2) == pytest.approx(first[presample], abs=1e-7)


@pytest.mark.slow
def test_a_first_variance_reaches_the_simulation_and_the_arma_form():
    model = jv.LogGARCH(presample=900.0)
    found = jv.simulate(model, TRUTH, 2000, seed=0)
    y, levels = found.returns, np.log(found.variance)
    assert found.variance[0] == pytest.approx(900)
    np.testing.assert_allclose(levels[1:], 0.05 + 0.1 * np.log(y[:-1] ** 2) + 0.8 * levels[:-1])
    fit = jv.fit(model, y)

    def residuals(p):
        return np.subtract(
            *arma(y, p[0], p[1:2], p[2:], 0, (np.log(900) + ELNZ2 - p[0]) / sum(p[1:]))
        )

    require_least_squares(fit, residuals, fit.params @ [1, 0, -fit.elnz2] + fit.elnz2)


@pytest.mark.slow
def test_a_weight_of_zero_drops_a_term(float64):
    weights = np.arange(len(Y)) >= 500
    fit = jv.fit(MODEL, Y, weights=weights)
    intercept = fit.params @ [1, 0, -fit.elnz2] + fit.elnz2
    require_least_squares(
        fit, lambda p: np.subtract(*arma(Y, p[0], p[1:2], p[2:]))[500:], intercept
    )
    assert float(jv.loglik(MODEL, fit.params, Y, weights)) == pytest.approx(fit.loglikelihood)
    assert fit.nobs == 1500


@pytest.mark.parametrize("scheme", ["exponential", "residual"])
@pytest.mark.slow
def test_bootstrap(scheme):
    fit = fitted()
    found, expected = jv.bootstrap(fit, scheme=scheme, draws=400, seed=0), fit.std_err[1:]
    if scheme == "residual":
        # Rebuilt series follow the fitted model, and so ARMA(1,1)'s asymptotic distribution.
        phi, beta = fit.persistence, fit.params["beta[1]"]
        cross = -1 / (1 - phi * beta)
        information = np.array([[1 / (1 - phi**2), cross], [cross, 1 / (1 - beta**2)]]) * fit.nobs
        to_alpha = np.array([[1, -1], [0, 1]])
        expected = np.sqrt(np.diag(to_alpha @ np.linalg.inv(information) @ to_alpha.T))
    # Quartiles, since beta has a long left tail. Their range has a simulation error of 6%.
    spread = (found.estimates.quantile(0.75) - found.estimates.quantile(0.25)) / 1.349
    np.testing.assert_allclose(spread[1:], expected, rtol=4 * 0.06)
    assert (np.abs(found.estimates.median() - fit.params) < 0.5 * spread).all()


@pytest.mark.slow
def test_a_panel_with_a_short_and_an_almost_empty_series():
    panel = np.tile(Y[:, None], 30)
    panel[:, 1], panel[:700, 2], panel[4:, 3] = GAPPY, np.nan, 0
    with pytest.warns(jv.ConvergenceWarning, match="4 observations other than zero"):
        fits = jv.fit_many(MODEL, panel)
    assert_same_fit(fits[1], fitted())
    assert_same_fit(fits[2], jv.fit(MODEL, Y[700:]))
    np.testing.assert_allclose(fits.std_err.loc[1], fitted().std_err, rtol=1e-5)
    assert fits.elnz2[1] == pytest.approx(fitted().elnz2)
    assert fits.num_zeros[:3].tolist() == [0, fitted().num_zeros, 0]


@pytest.mark.slow
def test_monte_carlo_covers_elnz2_and_keeps_it_in_a_checkpoint(tmp_path):
    design = {"nobs": 1000, "reps": 1000, "seed": 0, "true_model": jv.LogGARCH(dist="ged")}
    study = jv.monte_carlo(MODEL, [0, 0.3, 0.1, 2], checkpoint=tmp_path, **design)
    figures = study.statistics()
    assert figures.loc["elnz2", "truth"] == pytest.approx(ELNZ2, abs=1e-10)
    assert figures.loc["elnz2", "mean_std_err"] == pytest.approx(np.sqrt(2.9348e-3), rel=0.02)
    np.testing.assert_allclose(figures["coverage"], 0.95, atol=3 * 0.007)
    assert tuple(study.estimates.columns) == MODEL.parameter_names
    again = jv.monte_carlo(MODEL, [0, 0.3, 0.1, 2], checkpoint=tmp_path, **design)
    pd.testing.assert_series_equal(again.elnz2, study.elnz2)


def test_the_estimate_and_its_derivative(float64):
    value, slope = jax.jvp(lambda y: jv.estimate(MODEL, y), (jnp.asarray(GAPPY),), (GAPPY**2,))
    np.testing.assert_allclose(value, fitted().params, atol=1e-7)
    up, down = (jv.fit(MODEL, GAPPY + h * GAPPY**2, tolerance=1e-9).params for h in (1e-4, -1e-4))
    np.testing.assert_allclose(slope, (up - down) / 2e-4, rtol=1e-3)


def linear(params, x):
    return params["slope"] * x["a"]


WITH_G = jv.LogGARCH(g=linear, g_params={"slope": 0.0})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.LogGARCH(power=0), "power must be positive"),
        (lambda: jv.LogGARCH(0, 1, leverage=1), "Set p >= 1"),
        (lambda: jv.LogGARCH(g_params={"a": 1}), "no effect without g"),
        (lambda: jv.LogGARCH(g=linear, g_params=["slope"]), "must map names"),
        (lambda: jv.fit(WITH_G, Y), "Pass them as variance_x"),
        (lambda: jv.fit(WITH_G, Y, variance_x={"b": Y}), "g reads 'a'"),
        (lambda: jv.fit(WITH_G, Y, variance_x={"a": Y, "b": Y**2}), r"no place .*\[b\]"),
        (lambda: jv.fit(MODEL, Y, bounds={"omega": (0, 1)}), "bounds cannot hold omega"),
        (lambda: jv.fit(MODEL, Y, constraints=lambda p: p["omega"]), "cannot involve omega"),
        (lambda: jv.fit(MODEL, Y, start={"omega": 0}), "start has no effect on omega"),
        (lambda: jv.fit(jv.LogGARCH(mean="constant"), Y, bounds={"mu": (0, 1)}), "cannot hold mu"),
        (lambda: jv.fit(jv.LogGARCH(dist="t"), Y, method="arma"), "true_model"),
        (lambda: jv.fit(jv.LogARCH(), Y, method="cex2"), "is for LogGARCH"),
        (lambda: jv.fit(MODEL, Y * (np.arange(len(Y)) < 5)), "5 observations other than zero"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
