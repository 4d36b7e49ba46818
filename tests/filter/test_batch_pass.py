"""The forward-mode pass against reverse mode through the plain scan."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.data.series import Row, Series
from jaxvol.filter import batch_pass, evaluation, likelihood, single_pass
from jaxvol.filter.problem import Problem
from jaxvol.models.distributions import Normal
from jaxvol.models.elementary import Product, written_exp
from jaxvol.runtime import lanes
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import native
from tests.support import S, garch_paths, garch_terms

pytestmark = pytest.mark.usefixtures("float64")

LENGTHS = [130, 77, 101]


@pytest.mark.parametrize(
    ("model", "params"),
    [
        # So few parameters have their Hessian from one pass.
        (jv.GJR(dist="t", presample="unconditional"), [0.1, 0.1, 0.05, 0.1, 0.7, 6.0]),
        (jv.EGARCH(mean="zero"), [0.0, 0.1, -0.1, 0.9]),
        (jv.GJR(2, 1, 2, dist="t"), [0.1, 0.1, 0.05, 0.04, 0.1, 0.4, 0.3, 6.0]),
        (jv.EGARCH(mean=jv.ARMA(1, 1, in_mean="log")), [0.1, 0.2, 0.1, 0.1, 0.0, 0.1, -0.1, 0.9]),
        pytest.param(
            jv.APARCH(2, 2, 1, mean=jv.ARMA(0, 2), dist="ged", presample="sample"),
            [0.1, 0.2, -0.1, 0.1, 0.05, 0.05, 0.3, -0.2, 0.8, 1.4, 1.6],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_weighted_ragged_derivatives(model, params):
    theta, y = np.array(params), garch_paths(140, 3, seed=0).T.copy()
    weights = np.random.default_rng(0).integers(0, 3, y.shape).astype(float)
    for i, length in enumerate(LENGTHS):
        y[i, length:] = weights[i, length:] = 0
    batch = Series(Row(y, weights, {}, {}, None), np.array(LENGTHS, np.int32))
    thetas = np.tile(theta, (3, 1))
    found = jax.jit(likelihood.derivatives, static_argnums=(0, 1))(
        Problem(model), True, batch, thetas
    )

    @jax.jit
    def passed(batch):
        summary = jax.vmap(model.summarize)(batch)
        return batch_pass.loss_and_derivatives(
            model, model.parameter_names, thetas.T, lanes.series_last(batch), summary
        )

    own, w = y[1, : LENGTHS[1]], weights[1, : LENGTHS[1]]

    def loglik(theta, weights=w):
        return jv.loglik(model, theta, own, weights)

    scores = jax.vmap(jax.grad(loglik), (None, 0))(theta, jnp.eye(len(own)))
    assert -passed(batch).loss[1] == pytest.approx(float(loglik(theta)), rel=1e-13)
    np.testing.assert_allclose(-passed(batch).gradient[:, 1], w @ scores, atol=1e-10)
    np.testing.assert_allclose(found.information[1], scores.T * w @ scores, atol=1e-9)
    hessian = jax.hessian(loglik)(theta)
    np.testing.assert_allclose(-found.hessian[1], hessian, atol=1e-8)

    # The passes for one series, whose tangents are stacked.
    one = jax.tree.map(lambda x: x[1], batch)
    arguments = (
        Problem(model),
        True,
        theta,
        one,
        call(evaluation.sample_statistics, Problem(model), one, static=1),
    )
    alone = call(single_pass.loss_and_derivatives, *arguments, static=2)
    for ours, in_lanes in zip(alone, passed(batch), strict=True):
        np.testing.assert_allclose(ours, in_lanes[..., 1], rtol=1e-9)
    second, information = call(single_pass.hessian_and_information, *arguments, static=2)
    np.testing.assert_allclose(information, scores.T * w @ scores, atol=1e-9)
    np.testing.assert_allclose(-second, hessian, atol=1e-8)


@pytest.mark.parametrize("body", [lambda x: 0.5 * x, lambda x: jnp.sort(x) / 2])
def test_native_calls_survive_unread_operands_and_library_calls(body):
    def loop(x, unread):
        return jax.lax.fori_loop(0, 3, lambda _, pair: (body(pair[0]), pair[1]), (x, unread))[0]

    run = jax.jit(lambda x: native(loop, x, x + 1, cpu=True))
    np.testing.assert_allclose(run(jnp.arange(8.0)), np.arange(8) / 8)


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_a_product_of_variances_neither_overflows_nor_loses_digits(scale, float64):
    factors = scale * np.random.default_rng(0).lognormal(size=(5000, 3))
    factors[4000:, 1] = factors[:, 2] = 0
    start = Product(jnp.ones(3), jnp.zeros(3, int))
    blocks = factors.reshape(-1, 8, 3)
    product = jax.lax.scan(lambda product, x: (product.times(list(x)), None), start, blocks)[0]
    exact = [math.fsum(np.log(column[column > 0])) for column in factors.T]
    # Each factor adds one rounding error to the logarithm.
    found = product.log((factors > 0).sum(axis=0))
    np.testing.assert_allclose(found, exact, atol=5000 * 2.3e-16, rtol=4e-16)


def test_a_pass_has_no_loss_where_a_variance_is_negative_or_infinite():
    model, y = jv.GARCH(mean="zero"), 1e3 * garch_paths(140, 1, seed=0).T.repeat(4, axis=0)
    # Sound; negative at times; overflowing; and overflowing only in the padding.
    theta = np.array([[1e5, 0.1, 0.8], [1e5, -0.4, 0.8], [1e5, 0.1, 1e3], [1e5, 0.1, 1e3]])
    batch = Series(Row(y, None, {}, {}, None), np.array([131, 140, 140, 50], np.int32))
    found = call(likelihood.batch_logliks, Problem(model), True, batch, theta.T, static=2)
    assert np.isnan(found[1:3]).all()
    for i in (0, 3):
        expected = jv.loglik(model, theta[i], y[i, : batch.length[i]])
        assert found[i] == pytest.approx(float(expected), rel=1e-13)


def test_a_variance_of_zero_is_not_taken_for_padding():
    model, y = jv.ARCH(1, mean="zero"), np.array([[1.0, 1], [2, 0], [1, 1], [0, 0]])
    series = Series(Row(y, None, {}, {}, None), np.array([3, 3], np.int32))

    def lowest(series):
        summary = lanes.over_lanes(model.summarize)(series)
        arguments = model.parameter_names, jnp.array([[0.0, 0], [4, 4]]), series, summary
        return batch_pass.loss_and_derivatives(model, *arguments).lowest_variance

    np.testing.assert_allclose(jax.jit(lowest)(series), [4, 0], atol=1e-300)


def test_the_exponential_is_exact_to_rounding():
    x = np.concatenate([np.linspace(-708, 709, 20_001), np.linspace(-1, 1, 2001)])
    np.testing.assert_allclose(written_exp(jnp.array(x)), np.exp(x), rtol=7e-16)
    assert np.isnan(written_exp(jnp.array(np.nan)))


class _Wider(Normal):
    def logpdf(self, params, z):
        return super().logpdf(params, z) + z


class _Tilted(jv.GARCH):
    def observe(self, params, state, row):
        state, output = super().observe(params, state, row)
        return state, output._replace(loglik=output.loglik + output.resid / output.variance**0.5)


@pytest.mark.parametrize(
    "model", [jv.GARCH(dist=_Wider()), _Tilted()], ids=["distribution", "step"]
)
def test_the_short_cuts_give_way_to_a_subclass(model):
    params = [0.0, 0.1, 0.1, 0.8]
    plain = jv.fit(jv.GARCH(), S, fixed=params)
    expected = garch_terms(S, *params).sum() + plain.std_resid.sum()
    assert jv.fit(model, S, fixed=params).loglikelihood == pytest.approx(expected, rel=1e-12)
