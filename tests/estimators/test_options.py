"""Every option takes effect, or raises."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxvol as jv
from tests.support import WILD, S, assert_same_fit, dax, garch_terms

MODEL = jv.GARCH()


def by_scipy(y, start, weights=1.0, **options):
    def loss(params):
        return -(weights * garch_terms(y, *params)).sum()

    options.setdefault("bounds", [(-1, 1), (1e-3, 1), (0, 1), (0, 1)])
    return -minimize(loss, start, method="SLSQP", tol=1e-12, **options).fun


def test_fixed_is_exact_and_the_rest_is_a_maximum():
    fit = jv.fit(MODEL, S, fixed={"omega": 0.07})
    assert fit.params["omega"] == 0.07
    assert math.isnan(fit.std_err["omega"])
    assert fit.active_constraints == []
    assert fit.aic == pytest.approx(6 - 2 * fit.loglikelihood)
    bounds = [(-1, 1), (0.07, 0.07), (0, 1), (0, 1)]
    assert fit.loglikelihood == pytest.approx(
        by_scipy(S, [0, 0.07, 0.1, 0.8], bounds=bounds), abs=1e-7
    )


@pytest.mark.parametrize(
    ("model", "name", "ends", "label"),
    [
        (MODEL, "omega", (3e-5, None), "omega >= 3e-05"),
        (MODEL, "mu", (-np.inf, -0.001), "mu <= -0.001"),
        (jv.EGARCH(dist="t"), "omega", (None, -0.7), "omega <= -0.7"),
        (jv.EGARCH(dist="t"), "nu", (3, 7.3), "nu <= 7.3"),
        (jv.APARCH(), "omega", (0, 2e-5), "omega <= 2e-05"),
    ],
)
@pytest.mark.slow
def test_a_bound_in_the_users_units_is_met_exactly(model, name, ends, label):
    fit, end = jv.fit(model, dax() / 100, bounds={name: ends}), float(label.split()[-1])
    assert fit.params[name] == end
    assert label in fit.active_constraints
    assert_same_fit(fit, jv.fit(model, dax() / 100, fixed={name: end}), atol=1e-5)


def test_a_bound_that_does_not_bind_changes_nothing():
    model, y = jv.EGARCH(dist="t"), dax() / 100
    fit = jv.fit(model, y, bounds={"omega": (-5, 5)})
    assert fit.loglikelihood == pytest.approx(jv.fit(model, y).loglikelihood, abs=1e-7)


def test_a_start_at_the_optimum_needs_one_pass():
    fit = jv.fit(MODEL, S)
    assert jv.fit(MODEL, S, start=fit.params, search="none").iterations == 1 < fit.iterations


def test_nonlinear_constraints_and_equalities_together():
    def variance_is_two(p):
        return p["omega"] / (1 - p["alpha[1]"] - p["beta[1]"]) - 2

    constraints = [
        jv.Equality(variance_is_two),
        lambda p: 0.6 - jnp.hypot(p["alpha[1]"], p["beta[1]"]),
    ]
    fit = jv.fit(MODEL, S, constraints=constraints)
    assert fit.active_constraints == ["variance_is_two", "constraints[1]"]
    assert fit.unconditional_variance == pytest.approx(2, abs=1e-11)
    assert fit.num_params == 3
    theirs = [
        {"type": "eq", "fun": lambda x: x[1] - 2 * (1 - x[2] - x[3])},
        {"type": "ineq", "fun": lambda x: 0.6 - np.hypot(x[2], x[3])},
    ]
    expected = by_scipy(S, [0, 0.6, 0.2, 0.5], constraints=theirs)
    assert fit.loglikelihood == pytest.approx(expected, abs=1e-6)


def test_a_constraint_sees_the_current_value_of_what_it_reads():
    def cap(p):
        return limit - p["beta[1]"]

    for limit in (0.5, 0.5 + 1e-9):
        assert jv.fit(MODEL, S, constraints=cap).params["beta[1]"] == pytest.approx(
            limit, abs=1e-12
        )


@pytest.mark.slow
def test_finite_kurtosis_uses_the_distributions_own_fourth_moment():
    y = jv.simulate(jv.GJR(dist="t"), [0, 0.02, 0.05, 0.15, 0.87, 4.5], 3000, seed=0).returns
    fit = jv.fit(jv.GJR(dist="t"), y, constraints="finite_kurtosis")
    _, _, alpha, gamma, beta, nu = fit.params
    fourth = 3 * (nu - 2) / (nu - 4) * (alpha**2 + (alpha + gamma) ** 2) / 2
    assert nu > 4
    assert beta**2 + beta * (2 * alpha + gamma) + fourth == pytest.approx(1, abs=1e-10)
    assert "finite_kurtosis" in fit.active_constraints


@pytest.mark.slow
def test_finite_kurtosis_agrees_across_models_that_nest_garch():
    plain = jv.fit(MODEL, WILD, constraints="finite_kurtosis")
    assert plain.active_constraints == ["finite_kurtosis"]
    for model, fixed in [(jv.APARCH(o=0), {"delta": 2}), (jv.GARCH(2, 1), {"alpha[2]": 0})]:
        nested = jv.fit(model, WILD, constraints="finite_kurtosis", fixed=fixed)
        assert nested.loglikelihood == pytest.approx(plain.loglikelihood, abs=1e-6)


def test_igarch_is_garch_on_the_boundary():
    fit = jv.fit(jv.IGARCH(), dax())
    assert fit.persistence == 1
    assert fit.num_params == 3
    assert fit.std_err["alpha[1]"] == pytest.approx(fit.std_err["beta[1]"])
    unit = {"type": "eq", "fun": lambda x: x[2] + x[3] - 1}
    expected = by_scipy(dax().to_numpy(), [0, 0.02, 0.1, 0.9], constraints=unit)
    assert fit.loglikelihood == pytest.approx(expected, abs=1e-6)


def test_riskmetrics_is_igarch_without_an_intercept():
    fit = jv.fit(jv.IGARCH(), dax(), fixed={"omega": 0, "beta[1]": 0.94})
    assert fit.params["alpha[1]"] == pytest.approx(0.06, abs=1e-14)
    assert fit.params["omega"] == 0
    assert fit.num_params == 1
    assert jv.fit(jv.IGARCH(), dax(), fixed={"alpha[1]": 0.06, "beta[1]": 0.94}).num_params == 2


def test_weights():
    plain = jv.fit(MODEL, S)
    assert_same_fit(jv.fit(MODEL, S, weights=np.ones(len(S))), plain, atol=1e-12)
    cloned = jv.fit(MODEL, S, weights=1e6)
    np.testing.assert_allclose(cloned.params, plain.params, rtol=1e-9)
    np.testing.assert_allclose(cloned.std_err * 1e3, plain.std_err, rtol=1e-8)
    weights = np.random.default_rng(0).poisson(size=len(S))
    expected = by_scipy(S, plain.params, weights)
    assert jv.fit(MODEL, S, weights=weights).loglikelihood == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"alpha": 0.1}}, r"fixed names no parameter 'alpha'. Did you mean 'alpha\[1\]'"),
        ({"fixed": {"alpha[1]": -0.1}}, "outside its range"),
        ({"fixed": {"alpha[1]": "0.1"}}, "must be a number"),
        ({"fixed": [0.1, 0.8]}, "4 values in the order mu, omega"),
        ({"fixed": [0, 0.1, 0.5, 0.6]}, "max_persistence=None"),
        ({"fixed": [0, 0, 0, 0]}, "not finite"),
        ({"fixed": {"mu": 1}, "bounds": {"mu": (2, 3)}}, "outside its range of 2 to 3"),
        ({"start": {"nu": 5}}, "start names no parameter 'nu'"),
        ({"start": {"beta[1]": -1}}, "outside its range"),
        ({"bounds": {"beta[1]": (0.9, 0.8)}}, "lower end 0.9 above its upper 0.8"),
        ({"bounds": {"beta[1]": (-1, 1)}}, "outside its range"),
        ({"bounds": {"beta[1]": 0.9}}, r"must be \(lower, upper\)"),
        ({"bounds": {"alpha[1]": (0.5, 1), "beta[1]": (0.6, 1)}}, "persistence <= 1"),
        ({"constraints": "finite_kurtosys"}, "Did you mean 'finite_kurtosis'"),
        ({"constraints": lambda p: p["beta"]}, r"unknown parameter 'beta'. Did you mean"),
        ({"constraints": lambda p: p["beta[1]"] < 0.9}, "returns True or False"),
        ({"constraints": lambda p: math.sqrt(p["omega"])}, "jax.numpy only"),
        ({"constraints": 3}, "must be a name, a function"),
        ({"constraints": {"never": lambda p: -1 - p["mu"] ** 2}}, "nearest break: never"),
        ({"covariance": "classic"}, "Choose from 'robust', 'hessian', 'opg'"),
        ({"method": "mle"}, "method='mle' is not known"),
        ({"solver": "bfgs"}, "optax optimiser"),
        ({"search": True}, "search=True is not known"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"tolerance": 5}, "at most 0.1"),
        ({"max_iterations": 0}, "at least 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit(MODEL, S, **options)


@pytest.mark.parametrize("model", [jv.EGARCH(), jv.IGARCH(), jv.APARCH(2), jv.ARCH(9)], ids=repr)
def test_finite_kurtosis_is_refused_where_it_is_not_offered(model):
    with pytest.raises(jv.InputError, match="finite_kurtosis"):
        jv.fit(model, S, constraints="finite_kurtosis")
