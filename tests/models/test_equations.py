"""The documented equations, worked by hand or in plain NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.models import elementary
from jaxvol.models.base import with_constants
from jaxvol.models.distributions import Normal
from jaxvol.models.theory import fourth_moment
from tests.support import S, backcast, garch_variances, normal_terms

pytestmark = pytest.mark.usefixtures("float64")
Y = S[:300]


def test_order_2_1_on_three_points_by_hand():
    model = jv.GARCH(2, 1, mean="zero", presample="sample")
    fit = jv.fit(model, [1, -2, 0.5], fixed=[0.1, 0.2, 0.1, 0.5])
    # Earlier squares and variances are (1 + 4 + 0.25) / 3 = 1.75.
    # 0.1 + 0.8 * 1.75;  0.1 + 0.2 * 1 + 0.1 * 1.75 + 0.5 * 1.5;  0.1 + 0.2 * 4 + 0.1 + 0.5 * 1.225
    variances = np.array([1.5, 1.225, 1.6125])
    np.testing.assert_allclose(fit.conditional_volatility**2, variances, rtol=1e-14)
    assert fit.loglikelihood == pytest.approx(normal_terms(fit.resid, variances).sum(), rel=1e-14)
    assert fit.status == "evaluated at fixed parameters"


@pytest.mark.parametrize(
    ("presample", "first"),
    [
        ("backcast", 0.2 + 0.9 * backcast(Y - Y.mean())),
        ("sample", 0.2 + 0.9 * np.mean((Y - 0.3) ** 2)),
        ("unconditional", 2.0),
        (9.0, 9.0),
    ],
)
def test_start_up_rules(presample, first):
    expected = normal_terms(Y - 0.3, garch_variances(Y - 0.3, 0.2, 0.1, 0.8, first)).sum()
    found = jv.loglik(jv.GARCH(presample=presample), [0.3, 0.2, 0.1, 0.8], Y)
    assert found == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("kind", "params"),
    [
        (jv.GJR, [0.1, 0.1, 0.1, 0.7]),
        (jv.EGARCH, [0.0, 0.1, -0.1, 0.9]),
        (jv.APARCH, [0.1, 0.1, 0.3, 0.8, 1.2]),
    ],
)
def test_a_number_is_the_first_variance_whatever_the_equation_and_regressors(kind, params):
    first_only = np.eye(len(Y))[0]
    model = kind(mean="zero", presample=9)
    found = jv.loglik(model, [*params, 0.02], Y, first_only, variance_x=1 + Y**2)
    assert found == pytest.approx(stats.norm.logpdf(Y[0], scale=3), rel=1e-13)


@pytest.mark.parametrize("presample", ["backcast", "sample"])
def test_arma_x_in_mean_with_variance_regressors(presample):
    x, v = np.random.default_rng(3).uniform(size=(2, len(Y)))

    def linear(t, shocks):
        return 0.1 + 0.3 * Y[t - 2] - 0.2 * shocks[-1] + 0.15 * shocks[-3] + 0.5 * x[t]

    if presample == "backcast":
        design = np.c_[np.ones(len(Y) - 2), Y[:-2], x[2:]]
        start = backcast(Y[2:] - design @ np.linalg.lstsq(design, Y[2:])[0])
    else:
        plain = [0.0] * 3
        for t in range(2, len(Y)):
            plain.append(Y[t] - linear(t, plain))
        start = np.mean(np.square(plain[3:]))
    shocks, square, variance, total = [0.0] * 3, start, start, 0.0
    for t in range(2, len(Y)):
        variance = 0.1 + 0.1 * square + 0.7 * variance + 0.4 * v[t]
        shocks.append(Y[t] - linear(t, shocks) - 0.25 * np.sqrt(variance))
        square, total = shocks[-1] ** 2, total + normal_terms(shocks[-1], variance)

    model = jv.GARCH(mean=jv.ARMA([2], [1, 3], in_mean="volatility"), presample=presample)
    params = {"mu": 0.1, "ar[2]": 0.3, "ma[1]": -0.2, "ma[3]": 0.15, "mean[x0]": 0.5, "kappa": 0.25}
    params |= {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.7, "variance[x0]": 0.4}
    assert jv.loglik(model, params, Y, mean_x=x, variance_x=v) == pytest.approx(total, rel=1e-12)


@pytest.mark.parametrize("form", ["variance", "volatility", "log"])
@pytest.mark.parametrize(
    ("kind", "own"),
    [
        (jv.GJR, [0.1, 0.1, 0.1, 0.7]),
        (jv.EGARCH, [0.02, 0.1, -0.1, 0.9]),
        (jv.APARCH, [0.1, 0.1, 0.3, 0.8, 1.2]),
    ],
)
def test_rescale_describes_the_scaled_data(kind, own, form):
    model, x = kind(mean=jv.ARMA(1, 1, in_mean=form), presample="unconditional"), np.abs(S[300:600])
    params = dict(zip(model.parameter_names, [0.1, 0.2, -0.1, 0.05, *own], strict=True))
    params = jax.tree.map(jnp.asarray, params | {"mean[x0]": 0.3, "variance[x0]": 0.05})
    scaled = model.rescale(with_constants(model, params), jnp.asarray(0.01))
    scaled = {name: scaled[name] for name in params}
    before = jv.loglik(model, params, Y, mean_x=x, variance_x=x)
    after = jv.loglik(model, scaled, 0.01 * Y, mean_x=x, variance_x=x)
    assert after == pytest.approx(float(before) - (len(Y) - 1) * np.log(0.01), rel=1e-12)


def test_fourth_moment_radius_against_eigenvalues_of_the_usual_companion_matrix():
    (a1, a2), (b1, b2) = alpha, beta = np.array([[0.1, 0.15], [0.4, 0.3]])
    # The state is (e², lagged e², σ², lagged σ²), and A = steady + z² random.
    steady = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [a1, a2, b1, b2], [0, 0, 1, 0]])
    random = np.outer([1, 0, 0, 0], steady[2])
    mean = steady + random
    expected = np.abs(np.linalg.eigvals(np.kron(mean, mean) + 2 * np.kron(random, random))).max()
    found = fourth_moment.linear_radius(Normal(), {}, alpha, np.zeros(2), beta)
    assert found == pytest.approx(expected, rel=1e-12)
    # A second lag alone is two interleaved ARCH(1) processes, whose eigenvalues tie in modulus.
    found = fourth_moment.linear_radius(Normal(), {}, np.array([0, 0.5]), np.zeros(2), np.zeros(2))
    assert found == pytest.approx(np.sqrt(3 * 0.25), rel=1e-7)


def test_our_logarithm_is_accurate_to_rounding_and_refuses_the_rest():
    rng = np.random.default_rng(0)
    x = np.r_[np.exp(rng.uniform(-700, 700, 10**5)), 1 + rng.uniform(-0.4, 0.5, 10**5), 1.0]
    np.testing.assert_allclose(elementary.log(jnp.asarray(x)), np.log(x), rtol=7e-16)
    assert np.isnan(elementary.log(jnp.array([0.0, -1.0, np.inf, np.nan]))).all()


def test_models_are_immutable_descriptions():
    assert jv.GARCH(1, 1, dist="t") == jv.GARCH(p=1, q=1, dist="t")
    assert (
        len({jv.GARCH(), jv.GARCH(), jv.IGARCH(), jv.GARCH(mean=jv.ARMA([1, 2])), jv.ARCH()}) == 4
    )
    assert jv.ARMA(2) == jv.ARMA([2, 1])
    assert repr(jv.ARCH(2, dist="t")) == "ARCH(p=2, dist='t')"
    with pytest.raises(dataclasses.FrozenInstanceError):
        jv.GARCH().p = 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jv.GARCH(0, 1), "no shock term"),
        (lambda: jv.GARCH(-1), "p must be at least 0"),
        (lambda: jv.GARCH(1.5), "p must be a whole number"),
        (lambda: jv.GARCH(q=10**9), "q is limited to 100"),
        (lambda: jv.GARCH(dist="student"), "Choose from 'normal', 't'"),
        (lambda: jv.GARCH(mean="Zero"), "Did you mean 'zero'"),
        (lambda: jv.GARCH(presample=0), "presample must be positive"),
        (lambda: jv.GARCH(presample="first"), "presample='first' is not known"),
        (lambda: jv.GARCH(max_persistence=np.nan), "max_persistence must be a finite"),
        (lambda: jv.IGARCH(presample="unconditional"), "no long-run variance"),
        (lambda: jv.IGARCH(max_persistence=0.9), "holds the persistence at 1"),
        (lambda: jv.APARCH(1, 2, 1), "needs an alpha"),
        (lambda: jv.ARMA([1, 1]), "repeats a lag"),
        (lambda: jv.ARMA([0]), "at least 1"),
        (lambda: jv.ARMA(in_mean=True), "in_mean=True is not known"),
        (lambda: jv.Parameter("omega", 0.1, units=2), "changes with the data's units"),
        (lambda: jv.fit(jv.GARCH, S), r"Call it, as in GARCH\(\)"),
        (lambda: jv.fit(S, jv.GARCH()), "It goes first"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(jv.InputError, match=message):
        make()
