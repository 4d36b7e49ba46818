import numpy as np
import pytest
from scipy import integrate, stats

import jaxvol as jv
from tests.support import S, garch_paths


def expected_log(slope, distribution=stats.norm):
    halves = [(-np.inf, 0), (0, np.inf)]
    return sum(
        integrate.quad(lambda z: np.log(slope(z)) * distribution.pdf(z), *h)[0] for h in halves
    )


def exponent(model, values):
    fixed = dict(zip(model.parameter_names, values, strict=True))
    return jv.fit(model, S, fixed=fixed).lyapunov_exponent


def test_the_exponent_against_quadrature_and_closed_forms():
    garch = jv.GARCH(max_persistence=None)
    assert exponent(garch, [0, 1, 0.3, 0.72]) == pytest.approx(
        expected_log(lambda z: 0.3 * z**2 + 0.72), abs=1e-8
    )
    # The paper's limit for ARCH(1): alpha < 2 exp(Euler's constant).
    assert exponent(garch, [0, 1, 2 * np.exp(np.euler_gamma), 0]) == pytest.approx(0, abs=1e-8)
    assert exponent(jv.GJR(dist="t"), [0, 1, 0.05, 0.1, 0.8, 5]) == pytest.approx(
        expected_log(lambda z: (0.05 + 0.1 * (z < 0)) * z**2 + 0.8, stats.t(5, scale=0.6**0.5))
    )
    assert exponent(jv.APARCH(), [0, 1, 0.1, 0.3, 0.8, 1.2]) == pytest.approx(
        expected_log(lambda z: 0.1 * (abs(z) - 0.3 * z) ** 1.2 + 0.8)
    )
    assert exponent(jv.EGARCH(), [0, 0, 0.1, -0.05, 0.9]) == pytest.approx(np.log(0.9))
    assert np.isnan(exponent(jv.GARCH(p=2), [0, 1, 0.1, 0.1, 0.5]))


def test_the_constraint_binds_on_an_explosive_series():
    y, model = garch_paths(1000, 1, seed=1)[:, 0], jv.GARCH(max_persistence=None, mean="zero")
    y = y * np.exp(np.arange(1000) / 150)
    free = jv.fit(model, y)
    assert free.lyapunov_exponent > 0
    assert "not strictly stationary" in str(free.summary())
    fit = jv.fit(model, y, constraints="strict_stationarity")
    _, alpha, beta = fit.params
    assert fit.active_constraints == ["strict_stationarity"]
    assert expected_log(lambda z: alpha * z**2 + beta) == pytest.approx(0, abs=1e-7)
    assert fit.persistence > 1 > 0 > fit.lyapunov_exponent
    with pytest.raises(jv.InputError, match="not available"):
        jv.fit(jv.GARCH(p=2), y, constraints="strict_stationarity")
