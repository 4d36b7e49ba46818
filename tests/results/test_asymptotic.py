"""The log models' asymptotic distribution against the paper, a textbook and plain simulations."""

from itertools import product

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import polygamma

import jaxvol as jv
from experiments import log_garch


def test_the_asymptotic_rows_of_tables_2_and_3():
    for case in product(("normal", "t(5)"), range(3), log_garch.SIZES):
        table = log_garch.asymptotic(*case).dropna()
        assert len(table) == 4
        if case[0] == "t(5)":
            # The paper's 0.085 at T = 1,000 is not that of its equation 13, which this is.
            zeta2 = polygamma(1, [0.5, 2.5]).sum() + 8 - 2 * (2 + 2 / 3)
            assert table.loc["elnz2", "asymptotic"] == pytest.approx(np.sqrt(zeta2 / case[2]))
            table = table.drop("elnz2")
        np.testing.assert_allclose(*table.to_numpy().T, rtol=0, atol=5e-4, err_msg=str(case))


@pytest.mark.parametrize(("alpha", "beta"), [(0.05, 0.949), (-0.2, 0.5), (0.3, -0.6)])
def test_the_slopes_follow_the_closed_form_for_arma_1_1(alpha, beta):
    phi, theta = alpha + beta, -beta
    cross, shared = -(1 - phi**2) * (1 - theta**2), 1 + phi * theta
    arma = np.array([[(1 - phi**2) * shared, cross], [cross, (1 - theta**2) * shared]])
    jacobian = np.array([[1, 1], [0, -1]])
    expected = jacobian @ arma @ jacobian.T * shared / (phi + theta) ** 2
    found = jv.asymptotic_distribution(jv.LogGARCH(), [0.3, alpha, beta], 1).param_cov
    np.testing.assert_allclose(found.iloc[1:3, 1:3], expected, rtol=1e-8)


def test_a_higher_order_follows_the_sums_of_its_impulse_responses():
    alpha, beta = np.array([0, 0.2, -0.1, 0.05]), np.array([0, 0.4, 0.3, 0])
    one, impulse = np.eye(4)[0], np.eye(1, 2000)[0]
    logs = lfilter(one - beta, one - alpha - beta, impulse)
    lagged = [np.roll(logs, i) for i in (1, 2, 3)] + [np.roll(logs - impulse, j) for j in (1, 2)]
    slopes = lfilter([1], one - beta, lagged)
    found = jv.asymptotic_distribution(jv.LogGARCH(3, 2), [0, *alpha[1:], *beta[1:3]], 1)
    expected = np.linalg.inv(slopes @ slopes.T)
    np.testing.assert_allclose(found.param_cov.iloc[1:-1, 1:-1], expected, rtol=1e-8)


def test_omega_and_elnz2_scatter_as_in_plain_least_squares():
    nobs, reps = 2000, 2000
    errors = np.log(np.random.default_rng(0).standard_normal((reps, nobs + 50)) ** 2)
    logs = lfilter([1], [1, 0, -0.4], 0.2 + errors)[:, 48:]
    x, y = logs[:, :-2], logs[:, 2:]
    centred = x - x.mean(axis=1, keepdims=True)
    slope = (centred * y).sum(axis=1) / (centred**2).sum(axis=1)
    resid = y - slope[:, None] * x
    intercept = resid.mean(axis=1)
    elnz2 = -np.log(np.exp(resid - intercept[:, None]).mean(axis=1))
    estimates = np.array([intercept - elnz2, slope, elnz2])
    found = jv.asymptotic_distribution(jv.LogARCH([2]), [0.2, 0.4], nobs)
    np.testing.assert_allclose(found.std_err, estimates.std(axis=1), rtol=4 / np.sqrt(2 * reps))
    np.testing.assert_allclose(found.correlation, np.corrcoef(estimates), atol=4 / np.sqrt(reps))


def test_omega_and_elnz2_follow_the_joint_estimating_equations_of_a_long_path():
    omega, alpha, beta, elnz2, nobs = 0.4, 0.2, 0.6, -1.2703628, 10**6
    z2 = np.random.default_rng(0).standard_normal(nobs) ** 2
    u, intercept = np.log(z2) - elnz2, omega + (1 - beta) * elnz2
    logs = intercept / (1 - alpha - beta) + lfilter([1, -beta], [1, -alpha - beta], u)
    slopes = lfilter([0, 1], [1, -beta], [np.ones(nobs), logs, logs - u])
    arma, of_elnz2 = np.linalg.solve(slopes @ slopes.T / nobs, slopes * u), u - (z2 - 1)
    of_omega = arma[0] + elnz2 * arma[2] - (1 - beta) * of_elnz2
    # In ln σ, omega is half as large.
    influence = np.array([of_omega / 2, *arma[1:], of_elnz2])
    found = jv.asymptotic_distribution(jv.LogGARCH(power=1), [omega / 2, alpha, beta], 1)
    products = influence[:, None] * influence
    error = products.reshape(4, 4, 100, -1).mean(axis=3).std(axis=2) / 10
    assert (abs(found.param_cov - products.mean(axis=2)) < 4 * error).all(axis=None)


def test_without_a_fourth_moment_only_the_slopes_have_errors():
    found = jv.asymptotic_distribution(jv.LogGARCH(dist="t"), [0, 0.1, 0.8, 3.5], 1000)
    assert found.std_err.round(3).tolist() == [np.inf, 0.022, 0.053, np.inf]
    assert "omega and elnz2 have no normal limit" in str(found)


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (jv.GARCH(), [0, 0.1, 0.1, 0.8], "no formula"),
        (jv.LogGARCH(leverage=1), [0, 0.1, 0.8, 0], "no formula"),
        (jv.LogARCH(moving_averages=[5]), [0, 0.1, 0.5], "no formula"),
        (jv.LogGARCH(mean="constant"), [0, 0, 0.1, 0.8], "estimates their mean"),
        (jv.LogGARCH(), [0, 0.2, 0.8], "not stationary"),
        (jv.LogGARCH(), [0, -0.2, 1], "not invertible"),
        (jv.LogGARCH(), [0, 0, 0.8], "common root"),
        (jv.LogGARCH(2, 2), [0, 0.1, 0, 0.8, 0], "common root"),
        (jv.LogGARCH(), [0, 0.1], "hold 3 values"),
    ],
)
def test_what_has_no_normal_approximation_is_refused(model, params, message):
    with pytest.raises(jv.InputError, match=message):
        jv.asymptotic_distribution(model, params, 100)
