"""A batch of tables gets what ``fit`` gives each, and weights act as plain NumPy says."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.numdiff import approx_fprime

import jaxvol as jv
from jaxvol.data.series import Regressors, Row
from jaxvol.estimators.options import FitOptions
from jaxvol.multivariate.joint_estimator import read_joint_estimator
from jaxvol.multivariate.parameter_layout import Layout
from tests.multivariate import plain
from tests.multivariate.plain import MARGIN, dcc_sample, log_sample

slow = pytest.mark.slow
NOBS = 1200
WEIGHTS = np.random.default_rng(0).poisson(1.0, NOBS).astype(float)


def solved(model, y, length=None, weight=None, x=None, uncertainty=None, **options):
    """Fit tables of shape (tables, time, series), through a pickled copy of the estimator."""
    regressors = {} if x is None else {"variance[x0]": np.broadcast_to(x, y.shape[:2])}
    rows = Row(y, weight, {}, regressors, None)
    layout = Layout(model, range(y.shape[2]), Regressors((), tuple(regressors)))
    estimator = pickle.loads(
        pickle.dumps(read_joint_estimator(layout, rows, FitOptions(**options)))
    )
    length = [y.shape[1]] * len(y) if length is None else length
    return estimator.solve(rows, length, uncertainty=uncertainty)


def seven_series():
    params = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8, "a": 0.03, "b": 0.9}
    return jv.simulate(
        jv.DCC(MARGIN), params | {"rho": 0.3 + 0.7 * np.eye(7)}, NOBS, seed=0
    ).returns


def with_zeros():
    y = log_sample().to_numpy()[:NOBS].copy()
    y[[100, 300], 0] = 0.0
    return y


CORRECTED, MONDAY = jv.DCC(MARGIN, corrected=True), (np.arange(NOBS) % 5 == 0) * 1.0
CASES = [
    pytest.param(jv.DCC(MARGIN), dcc_sample, {}, id="DCC"),
    pytest.param(jv.CCC(MARGIN), dcc_sample, {"fixed": {"1.beta[1]": 0.8}}, id="CCC"),
    pytest.param(jv.DCC(MARGIN), dcc_sample, {"bounds": {"a": (0, 0.02)}}, id="on a bound"),
    pytest.param(
        CORRECTED,
        dcc_sample,
        {"fixed": {"rho[0,1]": 0.5}, "covariance": "opg"},
        id="corrected",
        marks=slow,
    ),
    pytest.param(jv.DCC(MARGIN), seven_series, {}, id="seven series", marks=slow),
    pytest.param(jv.MultiLogGARCH(), with_zeros, {}, id="MultiLogGARCH", marks=slow),
    pytest.param(
        jv.MultiLogARCH(mean=jv.ARMA(1)), with_zeros, {"x": MONDAY}, id="MultiLogARCH", marks=slow
    ),
]


@pytest.mark.parametrize(("model", "sample", "options"), CASES)
def test_each_table_gets_the_answer_of_fit_whatever_lies_beside_it(model, sample, options):
    y = np.repeat(np.asarray(sample())[None], 5, axis=0)
    y[1, :40, 0] = y[1, 500, 1] = np.nan
    y[2, :, 1], y[3, 7, 0], y[4, :, 1] = y[2, :, 0], np.inf, 1.0
    found = solved(model, y, [900, *[NOBS] * 4], uncertainty="covariance", **options)

    assert found.converged.tolist() == [True, True, False, False, False]
    faults = "y[1] duplicates y[0]", "y[0] is infinite at position 7", "y[1] does not vary"
    assert all(fault in status for fault, status in zip(faults, found.status[2:], strict=True))
    assert np.isnan(found.estimates[2:]).all()
    options = dict(options)
    x = options.pop("x", None)
    for table, nobs in enumerate([900, NOBS]):
        regressors = None if x is None else x[:nobs]
        fit = jv.fit(model, y[table, :nobs], variance_x=regressors, missing="drop", **options)
        assert found.status[table] == fit.status
        np.testing.assert_allclose(found.estimates[table], fit.params, rtol=0, atol=1e-6)
        np.testing.assert_allclose(found.uncertainty[table], fit.param_cov, rtol=1e-4, atol=1e-9)
        if isinstance(fit, jv.MultiLogFit):
            np.testing.assert_allclose(found.elnz2[table], fit.elnz2, atol=1e-6)
            np.testing.assert_allclose(found.elnz2_std_err[table], fit.elnz2_std_err, atol=1e-6)


def test_an_uncertified_table_keeps_its_point_and_says_which_step_failed():
    y = dcc_sample().to_numpy()
    found = solved(jv.DCC(MARGIN), y[None], max_iterations=2)
    with pytest.warns(jv.ConvergenceWarning):
        fit = jv.fit(jv.DCC(MARGIN), y, max_iterations=2)
    assert (found.converged[0], found.status[0]) == (False, fit.status)
    np.testing.assert_allclose(found.estimates[0], fit.params, atol=1e-6)


def test_a_weight_serves_the_margins_the_target_and_the_likelihood():
    y = dcc_sample().to_numpy()
    theta = solved(jv.DCC(MARGIN), y[None], weight=WEIGHTS[None]).estimates[0]
    alone = [jv.fit(MARGIN, column, weights=WEIGHTS).params for column in y.T]
    np.testing.assert_allclose(theta[:9], np.ravel(alone), atol=1e-6)

    z = y / plain.margin_sigma(y, theta[:9])
    target = np.corrcoef(np.repeat(z, WEIGHTS.astype(int), axis=0).T)
    np.testing.assert_allclose(theta[9:12], target[np.triu_indices(3, 1)], atol=1e-9)

    def terms(dynamics):
        return plain.normal_terms(z, plain.correlations(z, *dynamics, target=target)[0])

    scores = approx_fprime(theta[12:], terms, centered=True)
    assert np.abs(WEIGHTS @ scores / np.sqrt(WEIGHTS @ scores**2)).max() < 1e-4


@slow
def test_weights_in_the_equations_of_the_log_models():
    y = log_sample().to_numpy()[:NOBS]
    logs = np.log(y**2)
    theta = solved(jv.MultiLogARCH(), y[None], weight=WEIGHTS[None]).estimates[0]
    for i in range(2):
        least_squares = sm.WLS(logs[1:, i], sm.add_constant(logs[:-1]), WEIGHTS[1:]).fit()
        np.testing.assert_allclose(
            theta[3 * i + 1 : 3 * i + 3], least_squares.params[1:], atol=1e-9
        )

    found = solved(jv.MultiLogGARCH(), y[None], weight=WEIGHTS[None])
    omega, alpha, beta = np.split(found.estimates[0, :10].reshape(2, 5), [1, 3], axis=1)
    point = np.r_[omega[:, 0] + (np.eye(2) - beta) @ found.elnz2[0], *(alpha + beta), *-beta]

    def errors(point):
        return plain.varma_errors(y, point[:2], *point[2:].reshape(2, 2, 2))

    u = pd.DataFrame(errors(point)).loc[np.repeat(np.arange(NOBS), WEIGHTS.astype(int))].to_numpy()
    covariance = (u.T @ u / len(u))[None]
    scores = approx_fprime(
        point, lambda x: plain.normal_terms(errors(x), covariance), centered=True
    )
    assert np.abs(WEIGHTS @ scores / np.sqrt(WEIGHTS @ scores**2)).max() < 1e-4
    np.testing.assert_allclose(found.elnz2[0], -np.log(np.exp(u - u.mean(axis=0)).mean(axis=0)))


def test_weights_count_as_frequencies_in_the_standard_errors():
    y = np.repeat(dcc_sample().to_numpy()[None], 2, axis=0)
    weight = np.array([WEIGHTS, 4 * WEIGHTS])
    once, four_times = solved(jv.DCC(MARGIN), y, weight=weight, uncertainty="std_err").uncertainty
    np.testing.assert_allclose(once, 2 * four_times, rtol=1e-4)
