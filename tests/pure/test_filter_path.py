"""``filter_path`` and pointwise log-likelihoods, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from tests.support import S, backcast, garch_terms, garch_variances

pytestmark = pytest.mark.usefixtures("float64")
Y, THETA = S[:200], np.array([0.05, 0.1, 0.12, 0.8])


def plain_variances(theta, y=Y):
    mu, omega, alpha, beta = theta
    first = omega + (alpha + beta) * backcast(y - y.mean())
    return garch_variances(y - mu, omega, alpha, beta, first)


def differences(function, x, step=1e-6):
    moves = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in moves], axis=-1)


def test_the_path_is_that_of_a_plain_loop():
    mean, variance, resid = jv.filter_path(jv.GARCH(), THETA, Y)
    np.testing.assert_allclose(variance, plain_variances(THETA), rtol=1e-12)
    np.testing.assert_allclose([mean, resid], [np.full(200, 0.05), Y - 0.05], atol=1e-14)


def test_the_terms_are_weighted_and_their_jacobian_is_the_scores():
    weights = np.arange(200) % 3

    def terms(theta):
        return jv.loglik(jv.GARCH(), theta, Y, weights, pointwise=True)

    np.testing.assert_allclose(terms(THETA), weights * garch_terms(Y, *THETA), rtol=1e-12)
    scores = differences(lambda x: weights * garch_terms(Y, *x), THETA)
    np.testing.assert_allclose(jax.jacrev(terms)(THETA), scores, atol=1e-6)


def test_rows_that_serve_as_lags_keep_their_place():
    model, theta = jv.ARCH(mean=jv.ARMA(ar=2)), [0.1, 0.3, -0.2, 1.0, 0.2]
    path, terms = jv.filter_path(model, theta, Y), jv.loglik(model, theta, Y, pointwise=True)
    assert np.isnan(np.array(path)[:, :2]).all()
    np.testing.assert_allclose(path.mean[2:], 0.1 + 0.3 * Y[1:-1] - 0.2 * Y[:-2], atol=1e-14)
    assert terms.shape == (200,)
    assert terms[:2].tolist() == [0, 0] != terms[2:4].tolist()


def test_second_derivatives_under_jit_and_vmap():
    def last(theta, y):
        return jv.filter_path(jv.GARCH(), theta, y).variance[-1]

    both = np.stack([Y, S[200:400]])
    found = jax.jit(jax.vmap(jax.jacrev(jax.grad(last)), (None, 0)))(THETA, both)
    for y, hessian in zip(both, found, strict=True):

        def slope(x, y=y):
            return differences(lambda x: plain_variances(x, y)[-1], x, 1e-4)

        np.testing.assert_allclose(hessian, differences(slope, THETA, 1e-4), rtol=1e-4, atol=1e-5)


def test_a_derivative_in_the_data_and_in_a_value_that_the_model_holds():
    class Scaled(jv.GARCH):
        def news(self, params, shock, level):
            return (held["factor"] * shock**2,)

    def last(factor, y):
        held["factor"] = factor
        return jv.filter_path(Scaled(presample=1.0), THETA, y).variance[-1]

    held = {}
    by_factor, by_data = jax.grad(last, (0, 1))(1.0, jnp.asarray(Y))
    decay = 0.12 * 0.8 ** np.arange(199)[::-1]
    assert by_factor == pytest.approx(decay @ (Y[:-1] - 0.05) ** 2)
    np.testing.assert_allclose(by_data, [*(2 * decay * (Y[:-1] - 0.05)), 0], atol=1e-14)


def test_a_gap_that_is_not_positive_gives_nan():
    path = jv.filter_path(jv.COGARCH(), [0.1, 0.1, 0.05], Y, dt=jnp.arange(200.0))
    assert np.isnan(path.variance).all()
