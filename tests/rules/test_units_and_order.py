"""Changing the units, or the order of columns or regressors, changes nothing else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.rules.everything import (
    MULTIVARIATE,
    UNIVARIATE,
    beside,
    data_for,
    fitted,
    gaps,
    name,
    table,
)

pytestmark = pytest.mark.slow
# Each fit is within 1e-6 standard errors of its maximum.
CLOSE = {"rtol": 1e-4, "atol": 1e-7}
X = pd.DataFrame(np.random.default_rng(0).uniform(size=(700, 2)), columns=["u", "v"])


@pytest.mark.parametrize("model", UNIVARIATE + MULTIVARIATE, ids=name)
def test_units(model):
    small = data_for(model) / 100
    one, other = fitted(model), jv.fit(model, small, **beside(model, small))
    assert other.status == one.status
    terms = one.nobs * data_for(model).size // 700
    assert other.loglikelihood == pytest.approx(one.loglikelihood + terms * np.log(100), abs=1e-5)
    assert_allclose(100 * other.conditional_volatility, one.conditional_volatility, **CLOSE)
    free = np.isclose(one.params, other.params, **CLOSE)
    assert_allclose(other.std_err[free], one.std_err[free], rtol=1e-3)
    ahead = [fit.forecast(3, reps=1000) for fit in (one, other)]
    if model in MULTIVARIATE:
        ahead = [x.portfolio([1, 2, -1]) for x in ahead]
    assert_allclose(100 * ahead[1].value_at_risk(0.05), ahead[0].value_at_risk(0.05), **CLOSE)
    assert_allclose(1e4 * ahead[1].cumulative_variance, ahead[0].cumulative_variance, **CLOSE)


@pytest.mark.parametrize("model", UNIVARIATE, ids=name)
def test_order_of_a_panel(model):
    panel = table()[["a", "b"]]
    one, other = (jv.fit_many(model, x, **beside(model, x)) for x in (panel, panel.iloc[:, ::-1]))
    assert other.params.iloc[::-1].equals(one.params)


@pytest.mark.parametrize("model", UNIVARIATE + MULTIVARIATE, ids=name)
def test_order_and_units_of_regressors(model):
    def fit(x):
        return jv.fit(model, data_for(model), variance_x=x, **beside(model, data_for(model)))

    if gaps(model) or isinstance(model, jv.GARCHMIDAS | jv.MarkovSwitching | jv.BEKK):
        with pytest.raises(jv.InputError, match=r"no place for the regressor|takes no regressors"):
            fit(X)
        return
    one, other = fit(X), fit(1000 * X[["v", "u"]])
    factor = np.where(one.params.index.str.contains("variance"), 1000, 1)
    assert other.loglikelihood == pytest.approx(one.loglikelihood, abs=1e-5)
    assert_allclose(factor * other.params[one.params.index], one.params, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("model", MULTIVARIATE, ids=name)
@pytest.mark.parametrize("method", ["simulation", "historical"])
def test_order_of_a_joint_models_columns(model, method):
    one, other = fitted(model), jv.fit(model, table()[list("cab")])
    assert other.loglikelihood == pytest.approx(one.loglikelihood, abs=1e-5)
    assert_allclose(other.rho.loc[list("abc"), list("abc")], one.rho, **CLOSE)
    assert_allclose(other.conditional_volatility[list("abc")], one.conditional_volatility, **CLOSE)
    weights = {"a": 1, "b": -2, "c": 3}
    ahead = [fit.forecast(3, method=method).portfolio(weights) for fit in (one, other)]
    # Resampled rows are the same in any order. Drawn errors are dealt to the columns in turn.
    noise = 4 * 2**0.5 * ahead[0].simulation_error(0.05)["value_at_risk"] * (method == "simulation")
    assert (
        (ahead[0].value_at_risk(0.05) - ahead[1].value_at_risk(0.05)).abs() < noise + 1e-4
    ).all()
