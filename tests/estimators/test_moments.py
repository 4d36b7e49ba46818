"""``method="moments"`` against the paper's formulas in NumPy."""

from functools import cache

import jax
import numpy as np
import pytest
from arch.bootstrap import MovingBlockBootstrap

import jaxvol as jv

MODEL, DT = jv.GARCHDiffusion(), 0.25


def by_hand(m):
    """From the means of X², X⁴ and X²[t] X²[t-1]."""
    m2, m4, e1 = m[0] / DT, m[1] / (3 * DT**2), m[2] / DT**2
    theta, r = np.log((m4 - m2**2) / (e1 - m2**2)) / DT, m2**2 / m4
    return np.array([theta, m2 * theta, np.sqrt(np.log(np.exp(2 * theta * DT) * (1 - r) + r) / DT)])


def means(y):
    return np.array([(y**2).mean(0), (y**4).mean(0), (y[1:] ** 2 * y[:-1] ** 2).mean(0)])


def fit(y, **options):
    return jv.fit(MODEL, y, method="moments", **{"dt": DT} | options)


@cache
def rough():
    """A sample whose variance decays fast enough for the estimator to be well inside its domain."""
    return jv.simulate(MODEL, [3, 2, 1.6], 4000, seed=0, dt=DT).returns


@pytest.mark.parametrize("dt", [1 / 252, 0.25, 1])
@pytest.mark.parametrize("params", [[0.6, 0.5, 0.4], [0.6, 0.5, 0.2], [2, 1e-4, 1.9]])
def test_population_moments_give_back_the_parameters(params, dt):
    found = MODEL.from_moments(MODEL.moments(params, dt), dt)
    np.testing.assert_allclose(list(found.values()), params, rtol=1e-10)


def test_a_batch_matches_the_formulas_and_names_each_failed_inequality():
    panel = jv.simulate(MODEL, [0.6, 0.5, 0.2], 2000, reps=200, seed=0, dt=DT).returns
    with pytest.warns(jv.ConvergenceWarning):
        fits = jv.fit_many(MODEL, panel, dt=DT, method="moments")
    m = means(panel)
    first, second = m[1] / 3 - m[0] ** 2, m[2] - m[0] ** 2
    failures = ["gamma(0) > 0 fails", "gamma(1) > 0 fails", "gamma(0) > gamma(1) fails"]
    expected = np.select([first <= 0, second <= 0, first <= second], failures, "converged")
    assert len(set(expected)) == 4
    assert all(word in status for word, status in zip(expected, fits.status, strict=True))
    good = fits.converged.to_numpy()
    assert (good == (expected == "converged")).all()
    np.testing.assert_allclose(fits.params[good], by_hand(m[:, good]).T, rtol=1e-8)
    assert fits.params[~good].isna().all(axis=None)
    assert (fits.std_err.notna().all(axis=1) == good).all()
    one = int(np.argmax(good))
    np.testing.assert_allclose(fits.std_err.loc[one], fit(panel[:, one]).std_err, rtol=1e-8)


def test_an_undefined_estimate_is_a_fit_that_says_why():
    y = jv.to_returns(jv.datasets.dax())
    with pytest.warns(jv.ConvergenceWarning, match=r"gamma\(0\) > gamma\(1\) fails"):
        result = fit(y)
    assert not result.converged
    assert result.params.isna().all()
    assert "gamma(0) > gamma(1) fails" in str(result.summary())
    params, status = jv.estimate(MODEL, y, dt=DT, method="moments", return_status=True)
    assert np.isnan(params).all()
    assert status == jv.Status.NO_DECAY
    with pytest.raises(jv.InputError, match=r"gamma\(0\) > gamma\(1\) > 0"):
        MODEL.from_moments({"M2": 1, "M4": 1.1, "E1": 1.2}, DT)


def test_standard_errors_match_the_gradient_formula_on_archs_draws():
    y, draws = rough(), 5000
    rows = np.column_stack([y[1:] ** 2, y[1:] ** 4, y[1:] ** 2 * y[:-1] ** 2])
    m = means(y)
    gradient = np.transpose([by_hand(m + 1e-20j * step).imag / 1e-20 for step in np.eye(3)])
    length = jv.smooth_function(y, [(2,), (4,), (2, 2)], lambda m: gradient @ m).block_length
    found = MovingBlockBootstrap(length, rows, seed=0).apply(lambda r: gradient @ r.mean(0), draws)
    np.testing.assert_allclose(fit(y).std_err, found.std(axis=0), rtol=4 / np.sqrt(2 * draws))


def test_units_weights_and_the_likelihood():
    base = fit(rough())
    moved, units = fit(1e-6 * rough(), dt=DT / 100), np.array([100, 1e-8, 10])
    np.testing.assert_allclose(moved.params / units, base.params)
    np.testing.assert_allclose(moved.std_err / units, base.std_err)
    np.testing.assert_allclose(fit(rough(), weights=4).std_err, base.std_err / 2)
    early = fit(rough(), weights=np.arange(4000) < 3000)
    np.testing.assert_allclose(early.params, by_hand(means(rough()[:3000])))
    evaluated = jv.fit(MODEL, rough(), dt=DT, fixed=base.params)
    assert base.loglikelihood == pytest.approx(evaluated.loglikelihood)


def test_a_drift_is_the_sample_mean():
    y = rough() + 0.3
    found = jv.fit(jv.GARCHDiffusion(mean="constant"), y, dt=DT, method="moments")
    np.testing.assert_allclose(found.params, [y.mean() / DT, *by_hand(means(y - y.mean()))])


def test_the_pure_estimator_has_the_formulas_derivative(float64):
    y = rough()
    slope = jax.jacrev(lambda y: jv.estimate(MODEL, y, dt=DT, method="moments"))(y)[:, 7]
    expected = by_hand(means(y + 1e-20j * (np.arange(len(y)) == 7))).imag / 1e-20
    np.testing.assert_allclose(slope, expected, rtol=1e-8)


def test_what_it_cannot_serve_is_refused():
    for model, dt in [(jv.GARCH(), None), (jv.GARCHDiffusion(equal_gaps=False), 1)]:
        with pytest.raises(jv.InputError, match="is for GARCHDiffusion at equal gaps"):
            jv.fit(model, rough(), dt=dt, method="moments")
    with pytest.raises(jv.InputError, match="takes no fixed"):
        fit(rough(), fixed={"theta": 1})
    with pytest.raises(jv.InputError, match="takes equal gaps"):
        fit(rough(), dt=np.arange(1, 4001))
