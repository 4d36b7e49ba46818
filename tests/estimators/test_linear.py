"""The linear estimator against plain NumPy and SciPy."""

import pickle

import jax
import numpy as np
import pytest
import statsmodels.api as sm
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


def test_the_preliminary_estimator_is_least_squares_with_whites_errors():
    y = paths(2000) + 0.3
    fit = jv.fit(jv.ARCH(3), y, method="preliminary")
    ols = sm.OLS(*design(y - y.mean())[::-1]).fit(cov_type="HC0")
    np.testing.assert_allclose(fit.params, [y.mean(), *ols.params], rtol=1e-10)
    np.testing.assert_allclose(fit.param_cov.iloc[1:, 1:], ols.cov_params(), rtol=1e-9)
    assert fit.std_err["mu"] == pytest.approx(y.std() / np.sqrt(len(y)))
    assert "White's standard errors" in str(fit)


@pytest.mark.filterwarnings("ignore::jaxvol.BoundaryWarning")
def test_a_draw_of_the_preliminary_estimator_solves_equation_1_6():
    y, weights = paths(53), np.random.default_rng(0).exponential(size=(53, 40))
    (z, target), roots = design(y), np.sqrt(weights[3:].T)
    for method, solve in (("preliminary_unconstrained", np.linalg.lstsq), ("preliminary", nnls)):
        fit = jv.fit(MODEL, y, method=method)
        expected = np.array([solve(z * w[:, None], target * w)[0] for w in roots])
        found = jv.bootstrap(fit, scheme=weights).estimates
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
        assert (expected <= 0).any()


@pytest.mark.parametrize("method", ["linear", "preliminary"])
def test_the_normal_approximation_with_a_given_v(method, tmp_path):
    y = paths(2000) + 0.3
    fit, (z, _) = jv.fit(jv.ARCH(3), y, method=method), design(y - y.mean())
    h = (z @ fit.params[1:].to_numpy())[:, None]
    expected = np.linalg.inv((z / h).T @ (z / h))
    if method == "preliminary":
        expected = np.linalg.pinv(z) * h.T**2 @ np.linalg.pinv(z).T
    given = fit.normal_approximation(3.5)
    np.testing.assert_allclose(given.param_cov.iloc[1:, 1:], 3.5 * expected, rtol=1e-9)
    assert given.std_err["mu"] == pytest.approx(y.std() / np.sqrt(len(y)))
    assert "var(z²) = 3.5" in str(given)

    normal = jv.fit(jv.ARCH(3), y, method=method, covariance="hessian")
    normal.save(tmp_path / "fit")
    for again in (normal, jv.load(tmp_path / "fit"), pickle.loads(pickle.dumps(normal))):
        np.testing.assert_allclose(again.param_cov.iloc[1:, 1:], 2 * expected, rtol=1e-9)
        np.testing.assert_allclose(again.normal_approximation(3.5).param_cov, given.param_cov)
        assert f"Method: {method}" in str(again)


def test_the_preliminary_covariances_of_a_panel_take_the_weights():
    panel, weights = paths(500, 200), np.random.default_rng(0).poisson(2, 500)
    fits = jv.fit_many(MODEL, panel, method="preliminary_unconstrained", weights=weights)
    for r in (0, 199):
        z, target = (np.repeat(x, weights[3:], axis=0) for x in design(panel[:, r]))
        np.testing.assert_allclose(fits.std_err.loc[r], sm.OLS(target, z).fit().HC0_se, rtol=1e-9)


def test_a_given_v_must_be_positive_and_have_an_effect():
    with pytest.raises(jv.InputError, match="var_z2 must be positive"):
        jv.fit(MODEL, paths(500), method="linear").normal_approximation(0)
    with pytest.raises(jv.InputError, match="method is 'likelihood'"):
        jv.fit(MODEL, paths(500), fixed=TRUTH).normal_approximation(2)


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
