from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess3

import jaxvol as jv
from jaxvol.multivariate.log.by_equation import equations
from tests.multivariate import plain
from tests.multivariate.plain import ALPHA, BETA, log_sample
from tests.support import needs_data

MODEL, Y = jv.MultiLogGARCH(), log_sample()
X = pd.DataFrame({"monday": Y.index.day_of_week == 0}, Y.index)


@cache
def fitted():
    return jv.fit(MODEL, Y)


def varma_form(fit):
    alpha, beta = (fit.matrix(name).to_numpy() for name in ("alpha[1]", "beta[1]"))
    omega = fit.params.filter(like="omega").to_numpy()
    return omega + (np.eye(2) - beta) @ fit.elnz2.to_numpy(), alpha + beta, -beta


@needs_data
@pytest.mark.slow
def test_mlgarchs_fit_of_cac_and_ftse():
    y = plain.eustocks()[["CAC", "FTSE"]]
    fit = jv.fit(MODEL, y, covariance="hessian")
    expected = [
        *(0.0223744, 0.0095578, 0.0025976, 0.9803185, 0.0026028),
        *(0.0331618, 0.0008810, 0.0226295, -0.0114446, 0.9735906),
    ]
    assert fit.converged
    np.testing.assert_allclose(fit.params[:10], expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(fit.elnz2, [-1.3808525, -1.3426004], rtol=0, atol=1e-5)
    np.testing.assert_allclose(fit.conditional_volatility.iloc[-1], [1.383661, 1.045136], rtol=2e-5)
    assert fit.varma_loglikelihood == pytest.approx(-7579.186929, abs=1e-6)
    assert fit.loglikelihood == pytest.approx(-4201.736142, abs=2e-3)
    assert fit.nobs == 1859 - 123
    # mlgarch's formula for these leaves the errors uncentred, which is worth under 1%.
    np.testing.assert_allclose(fit.elnz2_std_err, [0.0533825, 0.0468180], rtol=0.01)

    def loss(theta):
        matrices = theta[2:].reshape(2, 2, 2)
        return -plain.varma_loglik(plain.varma_errors(y.to_numpy(), theta[:2], *matrices))

    def errors_of_beta(step):
        theta = np.concatenate([x.ravel() for x in varma_form(fit)])
        return np.sqrt(np.diag(np.linalg.inv(approx_hess3(theta, loss, step))))[6:]

    # So near a unit root, mlgarch's differences of 0.001 understate the errors by up to a tenth.
    np.testing.assert_allclose(fit.std_err.filter(like="beta"), errors_of_beta(1e-5), rtol=2e-3)
    theirs = [0.0123029, 0.0087476, 0.0142633, 0.0105862]
    np.testing.assert_allclose(errors_of_beta(1e-3), theirs, rtol=0.01)


@needs_data
def test_mlgarchs_weakly_identified_fit_of_dax_and_cac():
    y, theirs = plain.eustocks()[["DAX", "CAC"]], -7610.600764
    params = {
        "omega": [0.0538472898, 0.0206985663],
        "alpha[1]": [[0.0409882829, 0.0073054684], [0.0105519313, 0.0014488931]],
        "beta[1]": [[0.8946256664, 0.1044679523], [-0.0088672572, 0.9903322622]],
    }
    same = jv.fit(MODEL, y, fixed=params)
    assert same.varma_loglikelihood == pytest.approx(theirs, abs=1e-5)
    assert same.loglikelihood == pytest.approx(-4527.785931, abs=1e-4)
    np.testing.assert_allclose(same.elnz2, [-1.5567900, -1.3754078], atol=1e-6)
    np.testing.assert_allclose(
        same.conditional_volatility.iloc[-1], [1.608091, 1.337875], rtol=1e-6
    )
    # Its point is a local maximum. There is a higher one, outside the box that mlgarch searches.
    near, best = jv.fit(MODEL, y, start=params, search="none"), jv.fit(MODEL, y)
    assert near.converged
    assert near.varma_loglikelihood == pytest.approx(theirs, abs=1e-3)
    assert best.converged
    assert plain.varma_loglik(plain.varma_errors(y.to_numpy(), *varma_form(best))) > theirs + 2


def test_the_fit_maximises_the_varma_likelihood_with_zeros_and_a_regressor():
    y = Y[:500].mask(np.random.default_rng(0).uniform(size=(500, 2)) < 0.05, 0.0)
    fit = jv.fit(MODEL, y, variance_x=X)

    def errors(theta):
        drift = X[:500].to_numpy() * theta[10:]
        return plain.varma_errors(y.to_numpy(), theta[:2], *theta[2:10].reshape(2, 2, 2), drift)

    theta = np.concatenate([*map(np.ravel, varma_form(fit)), fit.params.filter(like="monday")])
    assert fit.converged
    assert fit.varma_loglikelihood == pytest.approx(plain.varma_loglik(errors(theta)), rel=1e-12)
    polished = minimize(lambda x: -plain.varma_loglik(errors(x)), theta, options={"maxiter": 2})
    assert -polished.fun < fit.varma_loglikelihood + 1e-7
    centred = errors(theta) - np.nanmean(errors(theta), axis=0)
    np.testing.assert_allclose(fit.elnz2, -np.log(np.nanmean(np.exp(centred), axis=0)))
    assert fit.num_zeros.tolist() == (y == 0).sum().tolist()
    assert fit.nobs == (y != 0).all(axis=1).sum()


def test_it_recovers_the_truth_and_the_direction_of_spillover():
    fit = fitted()
    truth = np.column_stack([[0.15, 0.15], ALPHA, BETA]).ravel()
    assert (np.abs(fit.params[:10] - truth) < 3 * fit.std_err[:10]).all()
    assert (np.abs(fit.elnz2 + 1.27036) < 3 * np.sqrt(2.9348 / 2000)).all()
    tests, links = fit.granger(), ["A.alpha[1,B]", "A.beta[1,B]"]
    assert tests.pvalue["B to A"] < 1e-3 < 0.05 < tests.pvalue["A to B"]
    wald = fit.params[links] @ np.linalg.solve(fit.param_cov.loc[links, links], fit.params[links])
    one = fit.granger("B", "A")
    assert (one.statistic, one.df) == (pytest.approx(wald), 2)
    assert "Spectral radius" in str(fit)


@pytest.mark.parametrize("factors", [[1e-6, 1e-6], [1e6, 1e-3]])
def test_units_do_not_matter(factors):
    fit, scaled = fitted(), jv.fit(MODEL, Y * factors)
    slopes = ~fit.params.index.str.contains("omega")
    np.testing.assert_allclose(scaled.params[slopes], fit.params[slopes], atol=1e-6)
    np.testing.assert_allclose(scaled.std_err[slopes], fit.std_err[slopes], rtol=1e-4)
    np.testing.assert_allclose(scaled.std_resid, fit.std_resid, rtol=1e-5)


def test_fixed_values_bounds_and_constraints_hold():
    fit = fitted()
    again = jv.fit(MODEL, Y, fixed=fit.params)
    assert again.loglikelihood == pytest.approx(fit.loglikelihood, abs=1e-7)
    np.testing.assert_allclose(again.elnz2, fit.elnz2, atol=1e-9)
    held = jv.fit(MODEL, Y, fixed={"A.omega": fit.params["A.omega"]})
    np.testing.assert_allclose(held.params, fit.params, atol=1e-5)
    assert jv.fit(MODEL, Y, start=fit.params, search="none").iterations < fit.iterations

    off_diagonal = [[np.nan, 0], [0, np.nan]]
    fixed = {"beta[1]": off_diagonal, "B.omega": 0.2}
    held = jv.fit(MODEL, Y, fixed=fixed, bounds={"A.alpha[1]": (None, 0.05)})
    assert held.converged
    assert held.params[["A.beta[1,B]", "B.omega", "A.alpha[1]"]].tolist() == [0, 0.2, 0.05]
    assert (held.active_constraints, held.num_params) == (["A.alpha[1] <= 0.05"], 8)
    assert held.std_err.isna().sum() == 4
    assert held.granger("B", "A").df == 1

    same = jv.Equality(lambda p: p["A.beta[1]"] - p["B.beta[1]"])
    tied = jv.fit(MODEL, Y, constraints=same)
    assert tied.params["A.beta[1]"] == pytest.approx(tied.params["B.beta[1]"], abs=1e-12)
    assert tied.std_err["A.beta[1]"] == pytest.approx(tied.std_err["B.beta[1]"])
    assert tied.num_params == fit.num_params - 1
    assert tied.varma_loglikelihood < fit.varma_loglikelihood


def test_a_mean_is_fitted_first_by_least_squares():
    fit = jv.fit(jv.MultiLogGARCH(mean=jv.ARMA(1)), Y + 1)
    means = [sm.OLS(y[1:], sm.add_constant(y[:-1])).fit(cov_type="HC0") for y in (Y + 1).values.T]
    np.testing.assert_allclose(fit.params[["B.mu", "B.ar[1]"]], means[1].params)
    np.testing.assert_allclose(fit.std_err[["B.mu", "B.ar[1]"]], means[1].bse)
    second = jv.fit(MODEL, pd.DataFrame({"A": means[0].resid, "B": means[1].resid}))
    np.testing.assert_allclose(fit.params[second.params.index], second.params, atol=1e-6)
    np.testing.assert_allclose(fit.std_err[second.params.index], second.std_err, rtol=0.01)
    assert fit.num_params == 15


def test_dcc_over_a_log_model_keeps_its_variances():
    fit = jv.fit(jv.DCC(MODEL), Y)
    assert fit.converged
    np.testing.assert_array_equal(fit.params[:11], fitted().params)
    assert fit.loglikelihood >= fitted().loglikelihood - 1e-9
    assert fit.granger().statistic.equals(fitted().granger().statistic)


def evaluated(model=MODEL, **params):
    letters = {"omega": 0.0, "rho": 0.0}
    return jv.fit(model, Y, fixed=letters | {f"{k[:-1]}[{k[-1]}]": v for k, v in params.items()})


def test_stability_is_judged_by_the_companion_matrix():
    fit = evaluated(alpha1=ALPHA, beta1=BETA)
    assert fit.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(ALPHA + BETA)).max())
    # The lags sum to 0.2, which passes the paper's check, yet one root is −1.12.
    fit = evaluated(jv.MultiLogARCH(2), alpha1=-0.5 * np.eye(2), alpha2=0.7 * np.eye(2))
    assert fit.spectral_radius == pytest.approx(np.abs(np.roots([1, 0.5, -0.7])).max())
    assert not fit.stable
    assert not fit.moment_conditions()["exists"].any()
    assert "not stable" in str(fit)


def test_the_conditions_of_proposition_2():
    alpha, beta = np.array([[-0.3, 0.1], [0.9, 0.5]]), np.array([[0.5, 0.2], [-0.6, -0.2]])
    fit = evaluated(alpha1=alpha, beta1=beta)
    psi = np.array([np.linalg.matrix_power(alpha + beta, i) @ alpha for i in range(200)])
    table = fit.moment_conditions(2)
    np.testing.assert_allclose(table["lowest_power"], 2 * psi.min(axis=(0, 2)), atol=1e-8)
    np.testing.assert_allclose(table["highest_sum"], 2 * psi.clip(0).sum(axis=2).max(axis=0))
    assert table["exists"].tolist() == [True, True]
    # E|z|^-1.2 is infinite, and so is a moment of order 2.8 under a tail index of 2.5.
    assert fit.moment_conditions(4)["exists"].tolist() == [False, True]
    assert fit.moment_conditions(2, tail_index=2.5)["exists"].tolist() == [True, False]


def test_each_log_arch_equation_is_the_regression_on_all_series_terms():
    model = jv.MultiLogARCH([1, 3], [1], [5], mean="constant")
    y = Y.copy()
    y.iloc[:7, 1] = np.nan
    fit = jv.fit(model, y, variance_x=X, covariance="hessian", fixed={"A.alpha[3,B]": 0})
    e = y.dropna() - y.dropna().mean()
    logs, averages = np.log(e**2), np.log((e**2).rolling(5).mean().shift())
    columns = {
        "A.alpha[1]": logs["A"].shift(),
        "A.alpha[1,B]": logs["B"].shift(),
        "A.alpha[3]": logs["A"].shift(3),
        "A.gamma[1]": (logs["A"] * (e["A"] < 0)).shift(),
        "A.eqwma[5]": averages["A"],
        "A.eqwma[5,B]": averages["B"],
        "A.variance[monday]": X["monday"].astype(float),
    }
    design = sm.add_constant(pd.DataFrame(columns).dropna())
    ols = sm.OLS(logs["A"][design.index], design).fit()
    np.testing.assert_allclose(fit.params[list(columns)], ols.params[1:], rtol=1e-8)
    np.testing.assert_allclose(fit.std_err[list(columns)], ols.bse[1:], rtol=1e-8)
    assert fit.elnz2["A"] == pytest.approx(-np.log(np.exp(ols.resid).mean()))
    assert fit.params["A.omega"] == pytest.approx(ols.params["const"] - fit.elnz2["A"])
    wald = ols.wald_test(np.eye(8)[[2, 6]], use_f=False, scalar=True)
    assert fit.granger("B", "A").pvalue == pytest.approx(wald.pvalue, rel=1e-6)
    assert fit.nobs == 2000 - 7 - 5
    with pytest.raises(jv.InputError, match="Proposition 2 is for"):
        fit.moment_conditions()

    alone, series, data, names = equations(model, y, variance_x=X)["B"]
    own = jv.fit(alone, series, **data).params
    np.testing.assert_allclose(own, fit.params[[names[name] for name in own.index]])
    pd.testing.assert_series_equal(fit.margins["B"].params, own)
    assert names["variance[alpha[3,A]]"] == "B.alpha[3,A]"


def test_several_causes_are_tested_together():
    fit = jv.fit(jv.MultiLogARCH(), plain.dcc_sample())
    assert len(fit.granger().statistic) == 6
    assert list(fit.granger(effect="A").statistic.index) == ["B.x to A", "C to A"]
    assert fit.granger(["B.x", "C"], "A").df == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.MultiLogGARCH(0), "p must be at least 1"),
        (lambda: jv.MultiLogGARCH(mean=jv.ARMA(ma=1)), "no MA"),
        (lambda: jv.MultiLogARCH([1, 1]), "repeats a lag"),
        (lambda: jv.fit(jv.MultiLogGARCH(dist="t"), Y), "assumes no density"),
        (lambda: jv.fit(jv.MultiLogGARCH(50, 50), Y), "402 parameters"),
        (lambda: jv.fit(MODEL, Y[:9]), "needs at least 10"),
        (lambda: jv.fit(MODEL, Y.assign(B=Y["A"].abs())), "log squares are perfectly correlated"),
        (lambda: jv.fit(MODEL, Y.assign(B=np.sign(Y["B"]))), "log squares are all 0"),
        (lambda: jv.fit(MODEL, Y.assign(B=Y["B"] * (Y.index < "2015-01-06"))), "rows with no zero"),
        (lambda: jv.fit(MODEL, Y, variance_x=np.ones(2000)), "does not vary"),
        (lambda: jv.fit(MODEL, Y, method="likelihood"), "method has no effect"),
        (lambda: jv.fit(MODEL, Y, bounds={"omega": (0, 1)}), "bounds has no effect on A.omega"),
        (lambda: jv.fit(MODEL, Y, fixed={"beta[1]": 9 * np.eye(2)}), "not finite"),
        (lambda: jv.fit(jv.MultiLogARCH(), Y.assign(B=Y["A"].abs())), r"alpha\[1,B\]|collinear"),
        (lambda: fitted().granger("A", "A"), "nothing to test"),
        (lambda: fitted().granger("Z"), "cause='Z' is not a series"),
        (lambda: fitted().matrix("omega"), "no matrix"),
        (lambda: fitted().margins, "fitted jointly"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()


def test_a_filter_that_is_not_invertible_is_not_certified():
    with pytest.warns(jv.ConvergenceWarning, match="not invertible"):
        fit = jv.fit(MODEL, np.random.default_rng(0).standard_normal((150, 2)), search="none")
    assert not fit.converged
