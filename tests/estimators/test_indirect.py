"""Indirect inference, on a model whose answer is known and on COGARCH."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from experiments import interval_coverage
from tests.support import S


class Nothing(NamedTuple):
    zero: jax.Array


class Lognormal(jv.Model):
    """Independent lognormal draws, with no likelihood."""

    default_burn = 0

    def parameters(self, regressors):
        return jv.Parameter("location"), jv.Parameter("spread", 0.0, margin=1e-6)

    def candidates(self, summary):
        return [{"location": 0.0, "spread": 0.5}]

    def begin(self, params, series, summary):
        raise NotImplementedError

    observe = begin

    def noise(self, params, key, nobs):
        return jax.random.normal(key, (nobs,))

    def begin_simulation(self, params, first, regressor_means):
        return Nothing(jnp.zeros(()))

    def generate(self, params, state, row, noise):
        return state, jnp.exp(params["location"] + params["spread"] * noise) - 1, jnp.ones(())


class Moments(jv.Model):
    """A normal likelihood, whose scores are the first two moments."""

    def parameters(self, regressors):
        return jv.Parameter("mean", units=1), jv.Parameter("variance", 0.0, units=2, margin=1e-12)

    def candidates(self, summary):
        return [{"mean": 0.0, "variance": 1.0}]

    def begin(self, params, series, summary):
        return Nothing(jnp.zeros(()))

    def observe(self, params, state, row):
        resid, variance = row.y - params["mean"], params["variance"]
        density = jax.scipy.stats.norm.logpdf(resid, scale=jnp.sqrt(variance))
        return Nothing(0 * state.zero), jv.Output(density, resid, variance)


N = 4000
Y = np.exp(0.1 + 0.2 * np.random.default_rng(0).standard_normal(N)) - 1


@cache
def result(seed=0, **fixed):
    return jv.indirect_inference(
        Lognormal(), Y, auxiliary=Moments(), seed=seed, fixed=fixed or None
    )


def by_moments(first, second):
    square = np.log(second / first**2)
    return np.array([np.log(first) - square / 2, np.sqrt(square)])


def test_it_is_the_method_of_moments_but_for_the_simulation():
    powers = np.array([1 + Y, (1 + Y) ** 2])
    means = powers.mean(axis=1)
    slopes = (
        np.transpose([by_moments(*means + h) - by_moments(*means - h) for h in 1e-6 * np.eye(2)])
        / 2e-6
    )
    errors = np.sqrt(np.diag(slopes @ np.cov(powers) @ slopes.T / N))
    assert result().converged
    # Sixteen paths leave a quarter of a standard error.
    assert (np.abs(result().params - by_moments(*means)) < 4 * errors / 4).all()
    # The block covariance and the paths' Jacobian each have an error of about 2%.
    np.testing.assert_allclose(result().std_err, errors * np.sqrt(17 / 16), rtol=0.08)
    np.testing.assert_allclose(result().auxiliary_params, [Y.mean(), Y.var()], rtol=1e-6)


def test_the_seed_decides_the_paths():
    again = jv.indirect_inference(Lognormal(), Y, auxiliary=Moments(), seed=0)
    assert again.params.equals(result().params)
    assert 0 < (result(1).params - again.params).abs().max() < 2 * again.std_err.max()


def test_one_restriction_too_many_gives_the_wald_statistic():
    value = result().params["spread"] + 2 * result().std_err["spread"]
    test = result(spread=value).overidentification_test()
    # The two differ by the curvature over two standard errors, which are 2% of the spread.
    assert (test.statistic, test.df) == (pytest.approx(4, rel=0.1), 1)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    assert "χ²(1)" in str(result(spread=value))
    with pytest.raises(jv.InputError, match="no restriction is left"):
        result().overidentification_test()


def test_saving(tmp_path):
    result(spread=0.2).save(tmp_path / "result")
    loaded = jv.load(tmp_path / "result", Lognormal())
    assert str(loaded) == str(result(spread=0.2))
    assert loaded.auxiliary_params.equals(result(spread=0.2).auxiliary_params)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(jv.ConvergenceWarning, match="iteration limit"):
        short = jv.indirect_inference(Lognormal(), Y, auxiliary=Moments(), seed=0, max_iterations=1)
    assert "Do not rely" in short.summary().notes[1]


@pytest.mark.slow
def test_cogarch_is_consistent_where_its_pseudo_likelihood_is_not():
    plain, cured = (interval_coverage.long_sample(x, 40_000) for x in ("likelihood", "indirect"))
    assert plain["distance"].min() < -4
    assert cured["distance"].abs().max() < 3


@pytest.mark.slow
def test_the_method_serves_a_panel_in_any_units(tmp_path):
    model, dt = jv.COGARCH(), interval_coverage.gaps(1500)
    y = jv.simulate(model, [0.05, 0.15, 0.1], 1500, seed=0, dt=dt).returns
    fit = jv.fit(model, y, dt=dt, method="indirect")
    assert "inconsistent" not in str(fit)
    assert fit.loglikelihood == pytest.approx(
        jv.fit(model, y, dt=dt, fixed=fit.params).loglikelihood
    )
    fit.save(tmp_path / "fit")
    assert str(jv.load(tmp_path / "fit")) == str(fit)
    with pytest.warns(jv.ConvergenceWarning, match="1 of 2"):
        fits = jv.fit_many(model, np.c_[0 * y, 10 * y], dt=dt, method="indirect")
    np.testing.assert_allclose(fits.params.loc[1], fit.params * [100, 1, 1], rtol=1e-5)
    np.testing.assert_allclose(fits.std_err.loc[1], fit.std_err * [100, 1, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (jv.GARCH(), {}, "cannot identify the 4"),
        (Lognormal(), {"auxiliary": "GARCH"}, "auxiliary must be a univariate model"),
        (Lognormal(), {"paths": 0}, "paths must be at least 1"),
        (Lognormal(), {"paths": 10**9}, "Lower paths"),
        (Lognormal(), {"dt": 1.0}, "dt has no effect"),
        (Lognormal(), {"fixed": [0.0, 1.0]}, "nothing to estimate"),
        (Moments(), {}, "cannot be simulated"),
    ],
)
def test_mistaken_calls(model, options, words):
    with pytest.raises(jv.InputError, match=words):
        jv.indirect_inference(model, S, **{"auxiliary": Moments(), "seed": 0} | options)


class Idle(Lognormal):
    """Its second parameter moves the paths just as the first does."""

    def generate(self, params, state, row, noise):
        return state, params["location"] + params["spread"] + noise, jnp.ones(())


def test_a_parameter_that_the_scores_do_not_determine_is_no_estimate():
    with pytest.warns(jv.ConvergenceWarning, match="not identified"):
        found = jv.indirect_inference(Idle(), S + 3, auxiliary=Moments(), seed=0)
    assert found.std_err.isna().all()


@pytest.mark.slow
def test_the_shape_of_cogarchs_jumps_must_be_held():
    model, truth = jv.COGARCH(dist="ged"), [0.05, 0.15, 0.1, 1.5]
    y = jv.simulate(model, truth, 1000, seed=0, dt=1).returns
    with pytest.raises(jv.InputError, match="nothing of nu"):
        jv.fit(model, y, dt=1, method="indirect")
    fit = jv.fit(model, y, dt=1, method="indirect", fixed={"nu": 1.5})
    assert ((fit.params - truth).abs() < 3 * fit.std_err).iloc[:3].all()
