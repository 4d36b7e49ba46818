import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as distributions
from scipy import stats

import jaxvol as jv
from experiments import data_cloning
from tests.bayes.support import assert_means
from tests.support import S, dax, needs_data

FAR_OFF = {
    "mu": distributions.Normal(-1, 0.5),
    "omega": distributions.Gamma(2.0, 1.0),
    "alpha[1]": distributions.Beta(3.0, 3.0),
    "beta[1]": distributions.Beta(2.0, 4.0),
}


class TwoIntercepts(jv.VarianceModel):
    """ARCH(1) whose intercept is a sum, of which the data can tell only the total."""

    def variance_parameters(self):
        return [*(jv.Parameter(name, 0, units=2) for name in "ab"), jv.Parameter("alpha", 0)]

    def starts(self, kurtosis):
        return [{"a": 0.4, "b": 0.4, "alpha": 0.2}]

    def news(self, params, shock, level):
        return shock**2

    def step(self, params, news, levels):
        return params["a"] + params["b"] + params["alpha"] * news[0]

    def persistence(self, params):
        return params["alpha"]


@pytest.fixture(scope="module")
def cloned():
    return jv.data_clone(jv.GARCH(), dax(), clones=(400, 1, 10), seed=0)


def assert_agrees(result, fit):
    assert result.converged
    np.testing.assert_array_less((result.params - fit.params).abs(), 0.1 * fit.std_err)
    np.testing.assert_allclose(result.std_err, fit.std_err, rtol=0.1)


@pytest.mark.slow
def test_cloning_agrees_with_fit_under_two_different_priors(cloned):
    fit = jv.fit(jv.GARCH(), dax(), covariance="hessian")
    assert_agrees(cloned, fit)
    assert_agrees(jv.data_clone(jv.GARCH(), dax(), clones=400, priors=FAR_OFF, seed=0), fit)
    reach = cloned.conf_int(0.1)["upper"] - cloned.params
    np.testing.assert_allclose(reach, stats.norm.ppf(0.95) * cloned.std_err)
    assert cloned.verdict == "The parameters are identified, and K = 400 is large enough."


@pytest.mark.slow
def test_too_few_clones_are_reported_with_the_distance_that_is_left():
    fit = jv.fit(jv.GARCH(), dax(), covariance="hessian")
    with pytest.warns(jv.ConvergenceWarning, match="K = 3 is too small"):
        result = jv.data_clone(jv.GARCH(), dax(), clones=3, priors=FAR_OFF, seed=0)
    assert result.identified
    assert not result.enough_clones
    assert not result.converged
    assert ((result.params - fit.params).abs() / fit.std_err).max() > 0.1


@pytest.mark.slow
def test_the_sandwich_is_the_fits_under_fat_tails():
    y = jv.simulate(jv.GARCH(dist="t"), [0, 0.1, 0.1, 0.8, 5], 3000, seed=1).returns
    result = jv.data_clone(jv.GARCH(), y, clones=400, covariance="robust", draws=2000, seed=0)
    assert_agrees(result, jv.fit(jv.GARCH(), y))
    plain = jv.fit(jv.GARCH(), y, covariance="hessian")
    assert result.std_err["alpha[1]"] > 1.25 * plain.std_err["alpha[1]"]


def test_the_diagnostics_follow_their_definitions(cloned):
    table = cloned.diagnostics
    assert table.index.tolist() == [1, 10, 400]
    assert list(table) == ["lambda_max", "ms_error", "r_squared", "r_hat", "ess", "divergences"]
    for k, row in table.iterrows():
        draws = cloned.posteriors[k].draws.to_numpy()
        away, spread = draws - draws.mean(axis=0), np.cov(draws.T)
        distances = np.sort(np.einsum("bi,ij,bj->b", away, np.linalg.inv(spread), away))
        quantiles = stats.chi2.ppf((np.arange(len(draws)) + 0.5) / len(draws), 4)
        assert row["lambda_max"] == pytest.approx(max(np.linalg.eigvals(spread).real))
        assert row["ms_error"] == pytest.approx(np.mean((distances - quantiles) ** 2))
        assert row["r_squared"] == pytest.approx(1 - stats.pearsonr(distances, quantiles)[0] ** 2)
    assert len(cloned.plot().axes) == 6
    assert "large enough" in cloned._repr_html_()


def test_draws_depend_on_the_seed_and_on_k_alone(cloned):
    before = np.random.get_state()[1].copy()
    same, other = (jv.data_clone(jv.GARCH(), dax(), clones=400, seed=seed) for seed in (0, 1))
    pd.testing.assert_frame_equal(same.draws, cloned.draws)
    assert not np.isin(other.draws, cloned.draws).any()
    assert same.draws.groupby("chain").first()["omega"].is_unique
    np.testing.assert_array_equal(np.random.get_state()[1], before)


# Chains along a ridge may also mix poorly, and are right to say so.
@pytest.mark.filterwarnings("ignore:.*pile up", "ignore:.*poor mixing")
@pytest.mark.parametrize("clones", [(5, 20), 20])
@pytest.mark.slow
def test_a_users_model_made_unidentifiable_is_reported_so(clones):
    with pytest.warns(jv.ConvergenceWarning, match="Not identified.* for a, b\\."):
        result = jv.data_clone(TwoIntercepts(mean="zero"), S[:200], clones=clones, seed=0)
    assert not result.identified
    assert not result.converged
    assert result.rates["alpha"] > 0.7


@pytest.mark.slow
def test_an_equality_and_fixed_values_hold_in_every_draw():
    options = {"fixed": {"mu": 0.01}, "covariance": "hessian"}
    result = jv.data_clone(jv.IGARCH(), dax(), clones=400, seed=0, **options)
    np.testing.assert_allclose(result.draws["alpha[1]"] + result.draws["beta[1]"], 1, atol=1e-14)
    assert (result.draws["mu"] == 0.01).all()
    fit = jv.fit(jv.IGARCH(), dax(), **options)
    np.testing.assert_allclose(result.std_err, fit.std_err, rtol=0.1)
    assert ((result.params - fit.params).abs() < 0.1 * fit.std_err).drop("mu").all()
    assert "Fixed: mu" in str(result)


@pytest.mark.slow
def test_a_kinked_model_with_a_shape_and_a_regressor_in_small_units():
    model, y = jv.EGARCH(dist="t"), dax()
    x = pd.Series(1e3 * (y.index.day_of_week == 0), y.index, name="monday")
    fit = jv.fit(model, 1e-5 * y, variance_x=x, fixed={"nu": 12})
    result = jv.data_clone(model, 1e-5 * y, variance_x=x, fixed={"nu": 12}, clones=200, seed=0)
    assert ((result.params - fit.params).abs() < 0.1 * fit.std_err).drop("nu").all()


@needs_data
@pytest.mark.slow
def test_tables_7_and_8():
    result = data_cloning.weekly_garch(paper=True)
    assert_means(result.posteriors[40], [7.81e-5, 0.1943, 0.7424], [2e-7, 3e-4, 3e-4])
    assert_means(result.posteriors[1], [8.33e-5, 0.2033, 0.7337], [6e-7, 1e-3, 1e-3])
    np.testing.assert_allclose(result.std_err, [1.845e-5, 0.03116, 0.02895], rtol=0.1)


@needs_data
@pytest.mark.slow
def test_tables_9_and_10_rest_on_a_bound_of_the_prior():
    with pytest.warns(jv.BoundaryWarning, match="the prior's bound phi <= 0.05"):
        result = data_cloning.daily_cogarch(paper=True)
    assert_means(result.posteriors[40], [9.06, 0.0553, 0.04985], [0.01, 5e-5, 1e-5])
    assert_means(result.posteriors[1], [9.63, 0.0538, 0.0466], [0.07, 2e-4, 1e-4])
    assert not result.converged
    assert 'covariance="robust"' in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clones": 0}, "at least 1"),
        ({"clones": 2.5}, "whole number"),
        ({"clones": (5, 5)}, "different ones"),
        ({"clones": 10**7}, "limited to"),
        ({"seed": None}, "seed"),
        ({"sampler": "hmc"}, "not known"),
        ({"covariance": "opg"}, "not known"),
        ({"draws": 10**12}, "Lower draws"),
        ({"sampler": "gibbs", "target_acceptance": 0.9}, "no effect"),
        ({"target_acceptance": 1}, "between 0 and 1"),
        ({"dt": 1}, "no effect"),
        ({"priors": [distributions.Normal()]}, "must map names"),
        ({"priors": {"alpha": distributions.Normal()}}, r"Did you mean 'alpha\[1\]'"),
        ({"priors": {"mu": stats.norm()}}, "numpyro distribution"),
        ({"priors": {"mu": distributions.Normal}}, "numpyro distribution"),
        ({"priors": {"mu": distributions.Poisson(1.0)}}, "continuous distribution of one number"),
        (
            {"priors": {"mu": distributions.Normal(np.zeros(2))}},
            "continuous distribution of one number",
        ),
        ({"priors": {"omega": distributions.Uniform(-2, -1)}}, "outside the parameter's range"),
        ({"priors": {"mu": lambda p: distributions.Normal(p["nu"])}}, "unknown parameter 'nu'"),
        ({"priors": {"mu": lambda p: distributions.Normal(float(p["omega"]))}}, "jax.numpy only"),
        ({"priors": {"mu": lambda p: distributions.Normal(p["mu"])}}, "read one another"),
        ({"priors": {"mu": distributions.Normal()}, "fixed": {"mu": 0}}, "mu is fixed"),
        ({"fixed": [0, 0.1, 0.1, 0.8]}, "No parameter is left"),
        ({"bounds": {"alpha[1]": (0.5, 1), "beta[1]": (0.6, 1)}}, "leave room"),
        ({"constraints": jv.Equality(lambda p: p["mu"] ** 2 - 0.01)}, "cannot hold the equality"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jv.InputError, match=message):
        jv.data_clone(jv.GARCH(), S, **{"seed": 0} | options)
