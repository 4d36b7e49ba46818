"""A nonlinear function g of the regressors in the multivariate log-GARCH model."""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import jaxvol as jv
from tests.multivariate import plain
from tests.multivariate.plain import ALPHA, BETA, RHO

NOBS, SHIFT = 1000, 0.0
X = {"load": np.random.default_rng(0).uniform(0.1, 2, NOBS)}
SLOPE, BEND = np.array([0.6, -0.8]), np.array([2.0, 1.5])
TRUTH = {"omega": 0.1, "alpha[1]": ALPHA, "beta[1]": BETA, "slope": SLOPE, "bend": BEND}


def congestion(params, x):
    """Its derivative is not finite at a load of zero, which padding must therefore avoid."""
    return params["slope"] * jnp.exp(params["bend"] * jnp.log(x["load"] + SHIFT))


MODEL = jv.MultiLogGARCH(g=congestion, g_params={"slope": 0.1, "bend": 1.0})


@cache
def sample():
    y = np.random.default_rng(1).standard_normal((NOBS, 2)) @ np.linalg.cholesky(RHO[:2, :2]).T
    level = np.zeros(2)
    for row, load in zip(y, X["load"], strict=True):
        level = level + SLOPE * load**BEND
        row *= np.exp(level / 2)
        level = 0.1 + ALPHA @ np.log(row**2) + BETA @ level
    return y


@cache
def fitted():
    return jv.fit(MODEL, sample(), variance_x=X, covariance="hessian")


def blocks(fit):
    names = ("omega", "slope", "bend")
    vectors = (fit.params.filter(like=name).to_numpy() for name in names)
    return *vectors, fit.matrix("alpha[1]").to_numpy(), fit.matrix("beta[1]").to_numpy()


def test_a_path_follows_the_equation():
    path = jv.simulate(MODEL, TRUTH | {"rho": RHO[:2, :2]}, NOBS, seed=0, variance_x=X)
    levels, logs = np.log(path.variance), np.log(path.returns**2)
    drift = SLOPE * X["load"][1:, None] ** BEND
    expected = 0.1 + logs[:-1] @ ALPHA.T + levels[:-1] @ BETA.T + drift
    np.testing.assert_allclose(levels[1:], expected, atol=1e-10)


@pytest.mark.slow
def test_the_fit_maximises_the_plain_likelihood_and_has_its_curvature():
    # The second slope starts with the wrong sign.
    fit = fitted()
    omega, slope, bend, alpha, beta = blocks(fit)
    intercept = omega + (np.eye(2) - beta) @ fit.elnz2.to_numpy()
    theta = np.r_[intercept, (alpha + beta).ravel(), -beta.ravel(), slope, bend]

    def loglik(x):
        drift = x[10:12] * X["load"][:, None] ** x[12:]
        return plain.varma_loglik(
            plain.varma_errors(sample(), x[:2], *x[2:10].reshape(2, 2, 2), drift)
        )

    assert fit.converged
    assert fit.varma_loglikelihood == pytest.approx(loglik(theta), rel=1e-12)
    own = ["0.slope", "1.slope", "0.bend", "1.bend"]
    assert (abs(fit.params[own] - np.r_[SLOPE, BEND]) < 3 * fit.std_err[own]).all()
    assert np.abs(approx_fprime(theta, loglik, 1e-6, centered=True)).max() < 1e-2
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(theta, loglik, 1e-4))))
    np.testing.assert_allclose(fit.std_err[own], errors[10:], rtol=2e-3)


@pytest.mark.slow
def test_held_at_a_straight_line_it_is_the_linear_model():
    held = jv.fit(MODEL, sample(), variance_x=X, fixed={"bend": 1})
    linear, free = jv.fit(jv.MultiLogGARCH(), sample(), variance_x=X), ~held.std_err.isna()
    np.testing.assert_allclose(held.params[free], linear.params, atol=1e-6)
    np.testing.assert_allclose(held.std_err[free], linear.std_err, rtol=1e-5)


@pytest.mark.slow
def test_a_forecast_uses_the_function_as_it_stood(tmp_path, monkeypatch):
    fit, path = fitted(), tmp_path / "fit"
    omega, slope, bend, alpha, beta = blocks(fit)
    last = 2 * np.log(fit.conditional_volatility.iloc[-1].to_numpy())
    level = omega + alpha @ np.log(sample()[-1] ** 2) + beta @ last + slope * 1.5**bend
    fit.save(path)
    copies = [fit, jv.load(path, model=MODEL)]
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    for again in (*copies, pickle.loads(pickle.dumps(fit))):
        found = again.forecast(variance_x={"load": [1.5]}).covariance.loc[1]
        np.testing.assert_allclose(np.diag(found), np.exp(level), rtol=1e-10)
    with pytest.raises(jv.InputError, match="has changed since"):
        jv.load(path, model=MODEL)
    with pytest.raises(jv.InputError, match="code of your own, congestion"):
        jv.load(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.MultiLogGARCH(g_params={"slope": 1}), "no effect without g"),
        (lambda: jv.MultiLogGARCH(g=congestion, g_params={"rho": 1}), "has the name 'rho'"),
        (lambda: jv.fit(MODEL, sample()), "Pass them as variance_x"),
        (lambda: jv.fit(MODEL, sample(), variance_x={"lode": X["load"]}), "g reads 'load'"),
        (lambda: jv.fit(MODEL, sample(), variance_x=X | {"b": X["load"] ** 2}), "no place for"),
        (lambda: jv.fit(MODEL, sample(), variance_x={"load": X["load"] - 1}), "not finite at pos"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
