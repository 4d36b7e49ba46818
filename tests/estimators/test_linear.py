"""The linear estimator against plain NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxvol as jv

MODEL, TRUTH = jv.ARCH(3, mean="zero"), [0.01, 0.1, 0.2, 0.2]


def paths(nobs, reps=None):
    return jv.simulate(MODEL, TRUTH, nobs, reps=reps, seed=0).returns


def design(y):
    squares = y**2
    return np.c_[np.ones(len(y) - 3), squares[2:-1], squares[1:-2], squares[:-3]], squares[3:]


def two_stages(y, weights=None, solve=lambda *system: np.linalg.lstsq(*system)):
    (z, target), root = design(y), np.sqrt(np.ones(len(y)) if weights is None else weights)[3:]
    first = solve(z * root[:, None], target * root)[0]
    root = root / np.abs(z @ first)
    return solve(z * root[:, None], target * root)[0]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("nobs", [53, 500])
def test_both_forms_match_numpy(nobs, weighted):
    panel = paths(nobs, 200)
    weights = np.random.default_rng(0).poisson(2, panel.shape) if weighted else None
    columns = list(zip(panel.T, weights.T if weighted else [None] * 200, strict=True))
    raw = jv.fit_many(MODEL, panel, method="linear_unconstrained", weights=weights)
    expected = [two_stages(y, w) for y, w in columns]
    np.testing.assert_allclose(raw.params, expected, rtol=0, atol=1e-10)
    assert (raw.params < 0).any(axis=None)
    held = jv.fit_many(MODEL, panel, method="linear", weights=weights)
    expected = np.array([two_stages(y, w, nnls) for y, w in columns])
    np.testing.assert_allclose(held.params, expected, rtol=0, atol=1e-10)
    assert np.array_equal(held.params.to_numpy()[:, 1:] == 0, expected[:, 1:] == 0)
    series, lag = np.argwhere(expected[:, 1:] == 0)[0]
    assert f"alpha[{lag + 1}] >= 0" in held[series].active_constraints


@pytest.mark.parametrize("c", [1e-6, 1, 1e6])
def test_a_constant_mean_and_the_asymptotic_covariance(c):
    y = paths(2000) + 0.3
    fit, resid = jv.fit(jv.ARCH(3), c * y, method="linear"), y - y.mean()
    beta, (z, target), units = two_stages(resid), design(resid), np.array([c, c**2, 1, 1, 1])
    np.testing.assert_allclose(fit.params / units, [y.mean(), *beta], rtol=1e-10)
    scaled = z / (z @ beta)[:, None]
    expected = np.var(target / (z @ beta)) * np.linalg.inv(scaled.T @ scaled)
    found = fit.param_cov.to_numpy() / np.outer(units, units)
    np.testing.assert_allclose(found[1:, 1:], expected, rtol=1e-9)
    assert found[0, 0] == pytest.approx(y.var() / len(y))
    assert fit.loglikelihood == jv.fit(jv.ARCH(3), c * y, fixed=fit.params).loglikelihood
    assert "Method: linear" in str(fit)


def test_fixed_and_bounds_hold_in_both_stages():
    y = paths(2000)
    fit = jv.fit(MODEL, y, method="linear", fixed={"alpha[3]": 0}, bounds={"omega": (0.02, None)})
    z, target = design(y)
    first = np.linalg.lstsq(z[:, 1:3], target - 0.02)[0]
    h = 0.02 + z[:, 1:3] @ first
    second = np.linalg.lstsq(z[:, 1:3] / h[:, None], (target - 0.02) / h)[0]
    np.testing.assert_allclose(fit.params, [0.02, *second, 0], atol=1e-12)
    assert fit.active_constraints == ["omega >= 0.02"]


def test_estimate_maps_and_differentiates(float64):
    panel, direction = paths(500, 5), np.random.default_rng(0).standard_normal(500)

    def estimate(y):
        return jv.estimate(MODEL, y, method="linear")

    expected = [two_stages(y, solve=nnls) for y in panel.T]
    np.testing.assert_allclose(jax.vmap(estimate, 1)(panel), expected, atol=1e-10)
    up, down = (two_stages(panel[:, 0] + h * direction, solve=nnls) for h in (1e-7, -1e-7))
    found = jax.jacrev(estimate)(panel[:, 0]) @ direction
    np.testing.assert_allclose(found, (up - down) / 2e-7, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jv.GARCH(), {}, r"is for ARCH\(p\)"),
        (jv.EGARCH(q=0), {}, r"is for ARCH\(p\)"),
        (jv.ARCH(dist="t"), {}, "no shape to estimate"),
        (jv.ARCH(mean=jv.ARMA(1)), {}, "zero or constant mean"),
        (jv.ARCH(max_persistence=0.5), {}, "cannot impose"),
        (MODEL, {"variance_x": np.arange(100)}, "takes no mean_x or variance_x"),
        (MODEL, {"start": TRUTH}, "takes no start"),
        (MODEL, {"constraints": "finite_kurtosis"}, "takes no constraints"),
        (MODEL, {"covariance": "opg"}, "takes no covariance"),
        (MODEL, {"method": "linear_unconstrained", "bounds": {"omega": (0, 1)}}, "no bounds"),
        (MODEL, {}, "collinear"),
    ],
)
def test_what_it_cannot_do_is_refused(model, options, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit(model, np.resize([1.0, -1.0], 100), **{"method": "linear"} | options)
