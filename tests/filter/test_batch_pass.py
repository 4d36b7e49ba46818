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
from jaxvol.models.elementary import Product
from jaxvol.runtime import lanes
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import native
from tests.support import S, garch_paths, garch_terms

pytestmark = pytest.mark.usefixtures("float64")

LENGTHS = [130, 77, 101]


@pytest.mark.parametrize(
    ("model", "params"),
    [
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
    factors[17, 1], factors[4000, 2] = -1.0, np.inf
    start = Product(jnp.ones(3), jnp.zeros(3, int))
    found = jax.lax.scan(lambda product, x: (product.times(x), None), start, factors)[0].log()
    exact = math.fsum(np.log(factors[:, 0]))
    # Each factor adds one rounding error to the logarithm.
    assert found[0] == pytest.approx(exact, abs=5000 * 2.3e-16, rel=4e-16)
    assert np.isnan(found[1:]).all()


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
