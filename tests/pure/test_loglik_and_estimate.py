"""``loglik`` and ``estimate`` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from experiments import hard_problems
from tests.support import WILD, S, dax, garch_paths, garch_terms

MODEL, Y = jv.GARCH(), S[:600]


def test_loglik_takes_names_or_a_vector_and_differentiates(float64):
    params = np.array([0.05, 0.12, 0.1, 0.75])
    named = dict(zip(MODEL.parameter_names, params, strict=True))
    assert jv.loglik(MODEL, named, Y) == pytest.approx(garch_terms(Y, *params).sum(), rel=1e-13)
    gradient = jax.jit(jax.grad(lambda p, y: jv.loglik(MODEL, p, y)))(params, Y)
    # A complex step differentiates the NumPy code to rounding error.
    expected = [garch_terms(Y + 0j, *(params + 1e-30j * e)).sum().imag * 1e30 for e in np.eye(4)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-10)
    terms = jax.grad(lambda w: jv.loglik(MODEL, params, Y, w))(jnp.zeros(len(Y)))
    np.testing.assert_allclose(terms, garch_terms(Y, *params), rtol=1e-12)


def test_both_follow_the_callers_precision():
    fit = jv.fit(MODEL, dax() / 100)
    estimate, loglik = jv.estimate(MODEL, dax() / 100), jv.loglik(MODEL, fit.params, dax() / 100)
    assert estimate.dtype == loglik.dtype == np.float32
    assert (np.abs(np.asarray(estimate) - fit.params) < 0.02 * fit.std_err).all()
    assert loglik == pytest.approx(fit.loglikelihood, rel=1e-5)


@pytest.mark.slow
def test_estimate_equals_fit_alone_and_under_nested_vmap(float64):
    panel = garch_paths(600, 30, seed=0)
    expected = jv.fit_many(MODEL, panel).params.to_numpy()
    constant = jax.jit(lambda: jv.estimate(MODEL, panel[:, 0]))()
    np.testing.assert_allclose(constant, expected[0], atol=1e-7)
    mapped = jax.jit(jax.vmap(jax.vmap(lambda y: jv.estimate(MODEL, y))))(
        panel.T.reshape(5, 6, 600)
    )
    np.testing.assert_allclose(mapped.reshape(30, 4), expected, atol=1e-7)


def test_vmap_over_weights_alone(float64):
    weights = np.random.default_rng(0).exponential(size=(3, len(Y)))
    mapped = jax.vmap(lambda w: jv.estimate(MODEL, Y, w))(weights)
    np.testing.assert_allclose(mapped[2], jv.fit(MODEL, Y, weights=weights[2]).params, atol=1e-7)


def at_a_kink():
    series = [y[:250] for _, y in hard_problems.problems(60, ("t(3) errors",))]
    with pytest.warns(jv.ConvergenceWarning):
        fits = jv.fit_many(jv.EGARCH(), np.transpose(series))
    return series[fits.status.str.contains("kink").argmax()]


@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (MODEL, lambda: 0.01 * Y, {}),
        (MODEL, lambda: Y, {"bounds": {"alpha[1]": (0.3, None)}, "fixed": {"mu": 0.1}}),
        (MODEL, lambda: WILD, {"constraints": "finite_kurtosis"}),
        (jv.EGARCH(), at_a_kink, {}),
    ],
    ids=["interior", "bound", "curved constraint", "kink"],
)
@pytest.mark.slow
def test_gradients_through_estimate_equal_finite_differences(model, data, options, float64):
    y, rng = data(), np.random.default_rng(0)
    point = np.stack([y, np.ones(len(y))])
    direction = rng.standard_normal(point.shape) * [[y.std()], [1]]

    def estimate(point):
        return jv.estimate(model, *point, tolerance=1e-9, **options)

    found = jnp.tensordot(jax.jacrev(estimate)(jnp.asarray(point)), direction)
    expected = (estimate(point + 1e-5 * direction) - estimate(point - 1e-5 * direction)) / 2e-5
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-10)


@pytest.mark.slow
def test_failures_are_nan_with_a_status_and_harm_no_other(float64):
    rows = np.stack([Y, np.where(np.arange(600) == 9, np.nan, Y), np.ones(600)])
    params, status = jax.vmap(lambda y: jv.estimate(MODEL, y, return_status=True))(rows)
    assert status.tolist() == [jv.Status.CONVERGED, jv.Status.BAD_INPUT, jv.Status.BAD_INPUT]
    assert np.isnan(params).all(axis=1).tolist() == [False, True, True]
    params, status = jv.estimate(MODEL, Y, return_status=True, max_iterations=1)
    assert status == jv.Status.ITERATION_LIMIT
    assert np.isnan(params).all()


def test_traced_and_dated_arguments_mix(float64):
    x, params = S[: len(dax())], [0.0, 0.2, 0.04, 0.09, 0.89]
    expected = jv.loglik(MODEL, params, dax().to_numpy(), mean_x=x)
    found = jax.jit(lambda x: jv.loglik(MODEL, params, dax()[::-1], mean_x={"a": x}))(x[::-1])
    assert found == pytest.approx(float(expected), rel=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.loglik(MODEL, [0.1, 0.1, 0.8], Y), "4 values"),
        (lambda: jv.loglik(MODEL, np.ones((4, 2)), Y), "Use jax.vmap"),
        (lambda: jv.loglik(MODEL, np.ones(4), jnp.ones((9, 2))), "use jax.vmap"),
        (lambda: jv.loglik(MODEL, np.ones(4), Y, jnp.ones(5)), "weights has 5 rows"),
        (lambda: jv.loglik(MODEL, np.ones(4), []), "0 observations"),
        (lambda: jv.loglik(MODEL, [0, 0.1, "a", 0.8], Y), "must be a number"),
        (lambda: jax.jit(lambda x: jv.estimate(MODEL, Y, fixed={"mu": x}))(0.0), "be traced"),
        (lambda: jv.estimate(MODEL, Y[:5]), "at least 8"),
    ],
)
def test_names_and_shapes_are_checked(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
