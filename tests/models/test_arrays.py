"""Parameters with a shape, and models with more parameters than forward mode suits."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxvol as jv
from experiments.benchmarks import weights
from tests.support import S

Y = jv.simulate(jv.GJR(), [0.0, 0.1, 0.08, 0.1, 0.75], 1500, seed=2).returns


class Sided(jv.VarianceModel):
    """GJR, with one slope for each sign of the shock."""

    def variance_parameters(self):
        omega = jv.Parameter("omega", lower=0, units=2, margin=1e-12)
        return [omega, jv.Parameter("a", lower=0, shape=(1, 2)), jv.Parameter("beta", lower=0)]

    def starts(self, kurtosis):
        return [
            {"omega": 0.1, "a": [[0.05, 0.15]], "beta": 0.8},
            {"omega": 0.4, "a": 0.2, "beta": 0.4},
        ]

    def news(self, params, shock, level):
        return shock**2 * jnp.stack([shock > 0, shock <= 0])

    def step(self, params, news, levels):
        return params["omega"] + (params["a"] @ news[0])[0] + params["beta"] * levels[0]

    def persistence(self, params):
        return params["a"].mean() + params["beta"]


def as_sided(gjr):
    mu, omega, alpha, gamma, beta = gjr
    return [mu, omega, alpha, alpha + gamma, beta]


@cache
def fits():
    return jv.fit(Sided(), Y), jv.fit(jv.GJR(), Y)


def test_a_fit_lists_the_entries():
    own, gjr = fits()
    assert list(own.params.index) == ["mu", "omega", "a[0,0]", "a[0,1]", "beta"]
    np.testing.assert_allclose(own.params, as_sided(gjr.params), atol=1e-6)
    np.testing.assert_allclose(
        own.std_err.iloc[[0, 1, 2, 4]], gjr.std_err.iloc[[0, 1, 2, 4]], rtol=1e-5
    )
    assert jv.wald_test(own, lambda p: jnp.diff(p["a"][0])).statistic == pytest.approx(
        gjr.tvalues["gamma[1]"] ** 2, rel=1e-4
    )


def test_options_take_the_whole_or_an_entry():
    held = jv.fit(Sided(), Y, fixed={"a": [[0.05, 0.2]], "a[0,1]": 0.1}).params
    assert held[["a[0,0]", "a[0,1]"]].tolist() == [0.05, 0.1]
    capped = jv.fit(Sided(), Y, bounds={"a": (0.3, None)}, start={"a": 0.4})
    assert capped.active_constraints == ["a[0,0] >= 0.3", "a[0,1] >= 0.3"]


def test_pure_functions_take_an_array_or_its_entries(float64):
    own, gjr = fits()
    whole = {**own.params.iloc[[0, 1, 4]], "a": own.params.iloc[2:4].to_numpy()[None]}
    for params in (whole, own.params, own.params.to_numpy()):
        assert jv.loglik(Sided(), params, Y) == pytest.approx(gjr.loglikelihood, abs=1e-7)
    paths = jv.simulate(Sided(), whole, 20, seed=0), jv.simulate(jv.GJR(), gjr.params, 20, seed=0)
    np.testing.assert_allclose(paths[0].returns, paths[1].returns, atol=1e-5)


@pytest.mark.slow
def test_the_other_methods_take_arrays(tmp_path, monkeypatch):
    own, gjr = fits()
    same = jv.fit(Sided(), Y, constraints=jv.Equality(lambda p: p["a"][0, 0] - p["a[0,1]"]))
    assert same.loglikelihood == pytest.approx(jv.fit(jv.GARCH(), Y).loglikelihood, abs=1e-7)
    same.save(tmp_path / "fit")
    assert str(jv.load(tmp_path / "fit", Sided())) == str(same)
    np.testing.assert_allclose(own.forecast(1).variance, gjr.forecast(1).variance, rtol=1e-5)
    draws = jv.bootstrap(own, scheme="exponential", draws=3, seed=0).estimates
    expected = jv.bootstrap(gjr, scheme="exponential", draws=3, seed=0).estimates
    np.testing.assert_allclose(draws.T, as_sided(expected.to_numpy().T), atol=1e-5)
    design = {"nobs": 50, "reps": 1, "seed": 0, "truth": {"a": [[0.1, 0.2]]}}
    study = jv.monte_carlo(
        Sided(),
        own.params,
        statistic=lambda y, params: {"a[0,0]": params["a"][0, 0], "a[0,1]": 0.0},
        **design,
    )
    assert study.estimates.at[0, "a[0,0]"] == own.params["a[0,0]"]
    monkeypatch.setenv("JAXVOL_ROUTE", "medium")
    both = jv.fit_many(Sided(), np.c_[Y, -Y]).params
    np.testing.assert_allclose(both.iloc[1, [3, 2]], own.params.iloc[2:4], atol=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jv.Parameter("w", shape=(2, 0)), "positive whole numbers"),
        (lambda: jv.Parameter("w", shape=2.5), "positive whole numbers"),
        (lambda: jv.fit(Sided(), Y, fixed={"a": [0.1, 0.2]}), r"shape \(1, 2\); got \(2,\)"),
        (lambda: jv.fit(Sided(), Y, fixed={"a[0,2]": 0.1}), r"no parameter 'a\[0,2\]'"),
        (lambda: jv.fit(Sided(), Y, constraints=lambda p: p["a[0,2]"]), "unknown parameter"),
        (lambda: jv.loglik(Sided(), {"mu": 0, "omega": 1, "a": 0.1, "beta": 0}, Y), "shape"),
        (lambda: jv.loglik(Sided(), {"mu": 0, "omega": 1, "beta": 0}, Y), "lacks"),
        (lambda: jv.fit(jv.GARCH(p=2), Y, fixed={"alpha": 0.1}), "no parameter 'alpha'"),
    ],
)
def test_mistaken_calls(call, words):
    with pytest.raises(jv.InputError, match=words):
        call()


class Lags(NamedTuple):
    returns: jax.Array


class Autoregression(jv.Model):
    """Eighty lags with a constant variance, so that least squares gives the maximum."""

    def parameters(self, regressors):
        return jv.Parameter("ar", shape=(80,)), jv.Parameter("variance", 0, units=2, margin=1e-12)

    def candidates(self, summary):
        return [{"ar": 0.01, "variance": 1.0}]

    def begin(self, params, series, summary):
        return Lags(jnp.zeros(80))

    def observe(self, params, state, row):
        resid, variance = row.y - params["ar"] @ state.returns, params["variance"]
        density = jax.scipy.stats.norm.logpdf(resid, scale=jnp.sqrt(variance))
        return Lags(jnp.append(row.y, state.returns[:-1])), jv.Output(density, resid, variance)


@pytest.mark.slow
def test_reverse_mode_ends_at_a_certified_maximum():
    y = 0.01 * S[:1000]
    lags = np.array([np.r_[np.zeros(i), y[:-i]] for i in range(1, 81)]).T
    free = jv.fit(Autoregression(), y, covariance="hessian")
    slopes, squares = np.linalg.lstsq(lags, y)[:2]
    np.testing.assert_allclose(free.params.iloc[:80], slopes, atol=1e-6)
    errors = np.sqrt(squares / 1000 * np.linalg.inv(lags.T @ lags).diagonal())
    np.testing.assert_allclose(free.std_err.iloc[:80], errors, rtol=1e-5)
    bounded = jv.fit(Autoregression(), y, bounds={"ar": (0, 0.04)})
    expected = lsq_linear(lags, y, (0, 0.04), "bvls").x
    np.testing.assert_allclose(bounded.params.iloc[:80], expected, atol=1e-6)
    assert (free.converged, bounded.converged) == (True, True)
    assert len(bounded.active_constraints) == np.isin(expected, [0, 0.04]).sum() > 30


@pytest.mark.slow
def test_a_network_of_400_weights_gets_no_certificate(float64):
    y, first = S[:900], weights.first_weights()
    ours = jax.grad(lambda w: jv.loglik(weights.Network(), w, y))(first)
    for name, plain in jax.grad(weights.plain_loglik)(first, y).items():
        np.testing.assert_allclose(ours[name], plain, rtol=1e-9, atol=1e-10)

    with pytest.warns(jv.ConvergenceWarning, match="no certificate"):
        fit = jv.fit(weights.Network(), y, max_iterations=40)
    assert fit.loglikelihood > weights.plain_loglik(first, y) + 10
    assert fit.std_err.isna().all()


@pytest.mark.slow
def test_more_than_64_scalars():
    """A pass with so many regressors can abort the compiler, if its constants are operands."""
    x = np.random.default_rng(0).standard_normal((600, 66))
    fit = jv.fit(jv.ARCH(mean="zero"), S[:600], mean_x=x, fixed={"alpha[1]": 0})
    assert fit.converged
    np.testing.assert_allclose(fit.params.iloc[:66], np.linalg.lstsq(x, S[:600])[0], atol=1e-6)
