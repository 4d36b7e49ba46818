"""Simulations and forecasts that are driven by the caller's shocks."""

import pickle
from functools import cache

import numpy as np
import pytest

import jaxvol as jv
from tests.support import S, garch_from_shocks

THETA = [0.05, 0.1, 0.1, 0.8]
Z = np.random.default_rng(0).standard_normal((12, 600))


@cache
def fitted():
    return jv.fit(jv.GARCH(), S[:300], fixed=THETA)


@pytest.mark.parametrize("z", [Z, Z[:, 0]], ids=["many", "one"])
def test_a_simulation(z):
    paths = jv.simulate(jv.GARCH(), THETA, 10, shocks=z, burn=2)
    expected = np.array(garch_from_shocks(z, *THETA))[:, 2:]
    np.testing.assert_allclose([paths.returns, paths.variance], expected, rtol=1e-12)


def test_a_multivariate_simulation_correlates_them():
    z, params = (
        Z[:, :6].reshape(12, 2, 3),
        {"omega": 4.0, "alpha[1]": 0.0, "rho": [[1, 0.6], [0.6, 1]]},
    )
    model = jv.CCC(jv.ARCH(mean="zero"))
    mixing = np.linalg.lstsq(
        z[..., 0], jv.simulate(model, params, 12, shocks=z[..., 0], burn=0).returns
    )[0]
    np.testing.assert_allclose(mixing.T @ mixing, [[4, 2.4], [2.4, 4]], rtol=1e-12)
    paths = jv.simulate(model, params, 12, shocks=z, burn=0)
    np.testing.assert_allclose(paths.returns, np.einsum("tir,ij->tjr", z, mixing), atol=1e-12)


def test_every_figure_of_a_forecast_comes_from_their_paths():
    ahead = fitted().forecast(12, shocks=Z - 1)
    y, variance = garch_from_shocks(Z - 1, *THETA, first=fitted().forecast().variance[1])
    np.testing.assert_allclose([ahead.paths, ahead.variance_paths], [y, variance], rtol=1e-12)
    np.testing.assert_allclose([ahead.mean, ahead.variance], [y.mean(1), variance.mean(1)])
    np.testing.assert_allclose(ahead.cumulative_variance, y.cumsum(0).var(1))
    assert (np.abs((y < -ahead.value_at_risk(0.05).to_numpy()[:, None]).sum(1) - 30) <= 1).all()
    assert ahead.method == "shocks"


def test_one_scenario_prints_and_pickles_but_has_no_risk():
    ahead = pickle.loads(pickle.dumps(fitted().forecast(12, shocks=Z[:, 0])))
    assert ahead.variance_paths.shape == (12, 1)
    assert "too few paths" in str(ahead)
    with pytest.raises(jv.InputError, match="Give more shocks"):
        ahead.value_at_risk()


def test_the_variances_of_drawn_paths_follow_from_their_returns():
    ahead = fitted().forecast(4, reps=200)
    y, variance = ahead.paths, ahead.variance_paths
    np.testing.assert_allclose(variance[0], ahead.variance[1])
    np.testing.assert_allclose(variance[1:], 0.1 + 0.1 * (y[:-1] - 0.05) ** 2 + 0.8 * variance[:-1])


@pytest.mark.slow
def test_a_hidden_variance_is_drawn_and_then_driven():
    fit = jv.fit(jv.GARCHDiffusion(), S[:300], dt=1, fixed=[0.1, 0.1, 0.3])
    z = Z.reshape(12, 2, 300)
    ahead = fit.forecast(12, shocks=z, seed=1)
    variance = ahead.variance_paths
    np.testing.assert_allclose(ahead.paths, np.sqrt(variance) * z[:, 0])
    growth = np.exp(-0.1 - 0.045 + 0.3 * z[1:, 1])
    np.testing.assert_allclose(variance[1:], growth * variance[:-1] - np.expm1(-0.1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shocks": Z, "seed": 1}, "seed has no effect"),
        ({"shocks": Z, "reps": 600}, "reps has no effect"),
        ({"shocks": Z.T}, r"shape \(12,\), or \(12, paths\)"),
        ({"shocks": np.where(Z > 3, np.nan, Z)}, r"has nan at \[0, "),
        ({"shocks": "normal"}, "array of numbers"),
        ({"shocks": 1e200 * Z}, "overflows|explosive"),
    ],
)
def test_mistaken_calls(options, words):
    with pytest.raises(jv.InputError, match=words):
        jv.simulate(jv.GARCH(), THETA, 12, burn=0, **options)
    with pytest.raises(jv.InputError, match=words):
        fitted().forecast(12, **options)
