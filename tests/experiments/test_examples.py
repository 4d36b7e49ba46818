"""The three worked examples of differentiation, at a small size."""

import numpy as np
import pytest

import jaxvol as jv
from experiments import neural_volatility, option_pricing, var_influence
from tests.support import dax

pytestmark = pytest.mark.slow


def test_the_network_starts_as_gjr_and_is_judged_on_later_rows(float64, tmp_path):
    gjr = jv.fit(neural_volatility.GJR, dax())
    first = neural_volatility.first_params(gjr.params.tolist())
    assert jv.loglik(neural_volatility.NeuralGJR(), first, dax()) == pytest.approx(
        gjr.loglikelihood
    )
    terms, variances, step = neural_volatility.compare(dax(), steps=40)
    assert terms.index.equals(dax().index[837:])
    assert 0 <= step < 40
    expected = -0.5 * (
        np.log(2 * np.pi * variances) + (1 / variances).mul(dax()[837:] ** 2, axis=0)
    )
    np.testing.assert_allclose(terms, expected)
    assert neural_volatility.draw(terms, variances, "DAX", tmp_path).exists()


def test_at_constant_variance_the_paths_give_black_scholes(tmp_path):
    strikes = np.array([90.0, 100.0, 110.0])
    found, errors = option_pricing.simulated(option_pricing.CONSTANT, strikes, 20_000)
    exact = option_pricing.black_scholes(strikes)
    assert ((found - exact).abs() < 4 * errors).all(axis=None)
    assert (errors < 0.03 * exact).all(axis=None)
    assert option_pricing.draw(exact, found, found, tmp_path).exists()


def test_the_influence_is_what_a_refit_without_the_term_shows(tmp_path):
    returns = dax()[-500:]
    level, table = var_influence.influence(returns)
    assert level == pytest.approx(jv.fit(jv.GARCH(), returns).forecast().value_at_risk(0.01)[1])
    # They differ in the second order of one observation's share.
    assert (table["derivative"] - table["refit"]).std() < 0.1 * table["refit"].std()
    assert var_influence.draw(returns, level, table, tmp_path).exists()
