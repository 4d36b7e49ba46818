"""The moments of z against SciPy's integrals, and Theorem 1 after statsmodels' estimators."""

import math

import numpy as np
import pandas as pd
import pytest
from arch.univariate import SkewStudent
from scipy import integrate, special, stats
from statsmodels.tsa.api import ARIMA, AutoReg

import jaxvol as jv
from tests.multivariate.plain import log_sample

GED_SCALE = math.sqrt(special.gamma(1 / 1.1) / special.gamma(3 / 1.1))


def skewed(z):
    return math.exp(SkewStudent().loglikelihood([7, -0.4], np.array([z]), np.ones(1)))


def expectation(density, function, power=0.0):
    """E[function(|z|) |z|^power], with the power's singularity left to QUADPACK's weight."""

    def folded(z):
        return function(z) * (density(z) + density(-z))

    near = integrate.quad(folded, 0, 1, weight="alg", wvar=(power, 0))[0] if power else 0.0
    near = near or integrate.quad(folded, 0, 1)[0]
    return near + integrate.quad(lambda z: folded(z) * z**power, 1, np.inf)[0]


@pytest.mark.parametrize(
    ("dist", "shape", "density"),
    [
        ("normal", None, stats.norm.pdf),
        ("t", {"nu": 5}, stats.t(5, scale=0.6**0.5).pdf),
        ("ged", [1.1], stats.gennorm(1.1, scale=GED_SCALE).pdf),
        pytest.param("skewt", [7, -0.4], skewed, marks=pytest.mark.slow),
    ],
)
def test_the_moments_are_the_integrals(dist, shape, density):
    powers = [-0.95, -0.3, 0.1, 1, 4]
    found = jv.error_moments(dist, shape, powers=powers)
    expected = [expectation(density, lambda z: 1.0, power) for power in powers]
    np.testing.assert_allclose(found.absolute, expected, rtol=1e-6)
    assert found.kurtosis == pytest.approx(expected[-1], rel=1e-6)
    elnz2 = expectation(density, lambda z: 2 * math.log(z))
    assert found.elnz2 == pytest.approx(elnz2, rel=1e-6)
    spread = expectation(density, lambda z: (2 * math.log(z) - elnz2) ** 2)
    assert found.var_lnz2 == pytest.approx(spread, rel=1e-6)
    zeta2 = expectation(density, lambda z: (z * z - 1 - 2 * math.log(z) + elnz2) ** 2)
    assert found.zeta2 == pytest.approx(zeta2, rel=1e-6)


def test_a_moment_that_does_not_exist_is_infinite():
    found = jv.error_moments("t", [4], powers=[-2, -1, 2, 4, 6])
    np.testing.assert_allclose(found.absolute, [np.inf, np.inf, 1, np.inf, np.inf])
    assert (found.zeta2, found.kurtosis, found.tail_index) == (np.inf, np.inf, 4)
    assert "inf" in str(found)


def test_theorem_1_after_an_exact_arma_likelihood():
    y = jv.simulate(jv.LogGARCH(), [0.1, 0.2, 0.6], 2000, seed=0).returns
    arma = ARIMA(np.log(y**2), order=(1, 0, 1)).fit()
    found, u = jv.estimate_elnz2(arma.resid), arma.resid - arma.resid.mean()
    assert found["elnz2"] == pytest.approx(-np.log(np.exp(u).mean()), rel=1e-12)
    # Equation 13, term by term, in the sample's moments.
    logs = u + found["elnz2"]
    squares = np.exp(logs)
    zeta2 = logs.var() + (squares**2).mean() - 1 - 2 * (logs * squares).mean() + 2 * logs.mean()
    assert found["zeta2"] == pytest.approx(zeta2 * 2000 / 1999, rel=1e-12)
    assert abs(found["elnz2"] + 1.27036) < 3 * found["std_err"]

    # The exact and the conditional estimator differ by O(1/n), which is 1/√n standard errors.
    params = jv.LogGARCH().from_arma(
        arma.arparams, arma.maparams, mean=arma.params[0], elnz2=found["elnz2"]
    )
    fit = jv.fit(jv.LogGARCH(), y)
    assert (abs(pd.Series(params) - fit.params) < 5 / 2000**0.5 * fit.std_err).all()


def test_after_least_squares_it_is_the_fits_own_estimate():
    y = log_sample()["A"].to_numpy()
    ar, fit = AutoReg(np.log(y**2), 2).fit(), jv.fit(jv.LogARCH(2), y)
    found = jv.estimate_elnz2(ar.resid + 1000)
    np.testing.assert_allclose(found[["elnz2", "std_err"]], [fit.elnz2, fit.elnz2_std_err])
    for power in (2, 1):
        model = jv.LogGARCH(2, 0, power=power)
        params = model.from_arma(ar.params[1:], intercept=ar.params[0], elnz2=found["elnz2"])
        np.testing.assert_allclose(list(params.values()), fit.params * [power / 2, 1, 1])


def test_a_table_is_taken_column_by_column():
    u = np.log(log_sample() ** 2)
    u.iloc[5, 1] = np.nan
    found = jv.estimate_elnz2(u, missing="drop")
    assert found["nobs"].to_dict() == {"A": 2000, "B": 1999}
    pd.testing.assert_series_equal(found.loc["B"], jv.estimate_elnz2(u["B"].dropna()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.error_moments("cauchy"), "is not known"),
        (lambda: jv.error_moments("t"), "shape lacks 'nu'"),
        (lambda: jv.error_moments("t", [2]), "outside its range"),
        (lambda: jv.error_moments("normal", {"nu": 5}), "names no parameter"),
        (lambda: jv.error_moments("normal", powers="2"), "powers must be a number"),
        (lambda: jv.estimate_elnz2([0.1, np.nan, 0.3]), "resid .* position 1"),
        (lambda: jv.estimate_elnz2([0.1, -np.inf, 0.3]), "resid .* position 1"),
        (lambda: jv.estimate_elnz2([0.1, 0.1]), "two values that differ"),
        (lambda: jv.LogGARCH().from_arma([0.9], elnz2=-1, mean=0), "ma has 0 coefficients"),
        (lambda: jv.LogGARCH().from_arma(0.9, -0.8, elnz2=-1), "intercept or its mean"),
        (lambda: jv.LogGARCH().from_arma(np.nan, -0.8, elnz2=-1, mean=0), "ar must be a finite"),
        (lambda: jv.LogGARCH(leverage=1).from_arma(0.9, -0.8, elnz2=-1, mean=0), "plain equation"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
