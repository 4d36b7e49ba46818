"""Second derivatives of the pure functions, and derivatives of a batch in which a series fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from tests.support import dax

pytestmark = pytest.mark.usefixtures("float64")


def rows():
    y = dax().to_numpy()
    return np.stack([y[:1000], y[100:1100], np.zeros(1000)])


@pytest.mark.slow
def test_the_second_derivative_of_an_estimate():
    y = dax().to_numpy()
    d = np.sign(y) * np.minimum(y**2, 4)
    second = jax.grad(jax.grad(lambda t: jv.estimate(jv.GARCH(), y + t * d)[2]))(0.0)
    values = [
        jv.fit(jv.GARCH(), y + t * d, tolerance=1e-9).params.iloc[2] for t in (-2e-3, 0, 2e-3)
    ]
    assert second == pytest.approx(np.diff(values, 2)[0] / 4e-6, rel=1e-3)
    assert second == pytest.approx(0.11753, abs=5e-6)


@pytest.mark.parametrize(
    ("model", "method"),
    [(jv.ARCH(), "linear"), pytest.param(jv.GARCH(), "likelihood", marks=pytest.mark.slow)],
)
def test_a_failed_series_spoils_no_gradient_from_which_it_is_masked(model, method):
    def omegas(s):
        return jax.vmap(lambda y: jv.estimate(model, y * s, method=method))(rows())[:, 1]

    # Omega is proportional to s², so its derivative at 1 is twice its value.
    value, slope = map(float, jax.value_and_grad(lambda s: jnp.nanmean(omegas(s)))(1.0))
    assert slope == pytest.approx(2 * value, rel=1e-6)
    if method == "likelihood":
        assert slope == pytest.approx(0.08474, abs=5e-6)
    else:
        assert np.isnan(jax.grad(lambda s: omegas(s).sum())(1.0))


def test_nor_does_a_likelihood_that_is_not_finite():
    data = rows()
    data[2, 5] = np.nan

    def logliks(omega, data):
        return jax.vmap(lambda y: jv.loglik(jv.ARCH(), [0, omega, 0.3], y))(data)

    def slope(data):
        return jax.grad(lambda omega: jnp.nansum(logliks(omega, data)))

    right = [float(logliks(omega, data)[:2].sum()) for omega in (1.999, 2.0, 2.001)]
    assert slope(data)(2.0) == pytest.approx((right[2] - right[0]) / 0.002, rel=1e-5)
    assert jax.grad(slope(data))(2.0) == pytest.approx(np.diff(right, 2)[0] / 1e-6, rel=1e-4)
