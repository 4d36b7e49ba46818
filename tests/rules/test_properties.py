"""What must hold for any data. Each property runs on a few shapes, so that it compiles once."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import jaxvol as jv
from tests.support import garch_paths

QUICK = settings(max_examples=25, deadline=None, database=None)
SEEDS = st.integers(0, 2**32)
SERIES = st.builds(
    lambda nobs, key: garch_paths(nobs, 1, key, alpha=0.2, beta=0.7)[:, 0],
    st.integers(600, 1500),
    SEEDS,
)
FACTORS = st.floats(-6, 6).map(lambda power: 10**power)
# Each of two certified points is within 1e-6 standard errors of the maximum, and those are below 1.
CERTIFIED = 1e-5


@pytest.mark.parametrize("model", [jv.GARCH(), jv.GJR(), jv.LogARCH(lags=2)], ids=repr)
@seed(0)
@QUICK
@given(y=SERIES, factor=FACTORS)
def test_units_do_not_matter(model, y, factor):
    plain, scaled = jv.fit(model, y), jv.fit(model, factor * y)
    shift = plain.nobs * np.log(factor)
    assert scaled.loglikelihood + shift == pytest.approx(plain.loglikelihood, abs=1e-7)
    np.testing.assert_allclose(
        scaled.conditional_volatility / factor, plain.conditional_volatility, rtol=CERTIFIED
    )


@seed(0)
@QUICK
@given(SERIES, FACTORS)
def test_a_log_asymmetry_term_is_in_the_users_units(y, factor):
    """The exception: it is a regression on 1(e < 0) ln e² of the data as they were passed."""
    y = factor * y
    logs = np.log(y**2)
    design = np.column_stack([np.ones(len(y) - 1), logs[:-1], (y[:-1] < 0) * logs[:-1]])
    slopes = np.linalg.lstsq(design, logs[1:])[0][1:]
    fit = jv.fit(jv.LogARCH(asymmetry=1), y)
    np.testing.assert_allclose(fit.params[["alpha[1]", "gamma[1]"]], slopes, atol=1e-8)


@seed(0)
@QUICK
@given(SEEDS, st.permutations(range(200)), st.sampled_from([1, 2, 23, 24, 72, 73, 150]))
def test_the_order_and_size_of_a_batch_do_not_matter(key, order, count):
    panel = pd.DataFrame(garch_paths(1000, 200, key, alpha=0.2, beta=0.7))
    whole, part = jv.fit_many(jv.GARCH(), panel), jv.fit_many(jv.GARCH(), panel[order[:count]])
    np.testing.assert_allclose(part.params, whole.params.loc[order[:count]], atol=CERTIFIED)


@seed(0)
@QUICK
@given(SERIES)
def test_weights_of_one_change_nothing(y):
    plain, weighted = jv.fit(jv.GARCH(), y), jv.fit(jv.GARCH(), y, weights=np.ones(len(y)))
    assert weighted.loglikelihood == pytest.approx(plain.loglikelihood, abs=1e-9)
    np.testing.assert_allclose(weighted.params, plain.params, atol=CERTIFIED)
    np.testing.assert_allclose(weighted.std_err, plain.std_err, rtol=CERTIFIED)


@pytest.mark.parametrize("kind", [jv.GARCH, jv.GJR, jv.EGARCH, jv.APARCH])
@seed(0)
@QUICK
@given(shares=st.lists(st.floats(0.1, 1), min_size=6, max_size=6), key=SEEDS)
def test_filtering_a_simulated_path_returns_its_variances(kind, shares, key):
    model = kind(presample=1.5)
    most = {"mu": 1, "omega": 0.5, "alpha[1]": 0.15, "gamma[1]": 0.1, "beta[1]": 0.75, "delta": 2}
    params = {name: x * most[name] for name, x in zip(model.parameter_names, shares, strict=False)}
    path = jv.simulate(model, params, 200, seed=key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.DataWarning)
        found = jv.fit(model, path.returns, fixed=params).conditional_volatility
    # Taking mu off again loses digits of a small shock, which a delta of 0.2 magnifies.
    np.testing.assert_allclose(found**2, path.variance, rtol=1e-7)


@seed(0)
@QUICK
@given(SERIES, FACTORS, st.none() | st.text(max_size=8), st.sampled_from([None, "B", "h"]))
def test_a_saved_fit_loads_whole(tmp_path_factory, y, factor, name, step):
    index = step and pd.date_range("2020-01-01", periods=len(y), freq=step, tz="Europe/Paris")
    fit = jv.fit(jv.GARCH(), pd.Series(factor * y, index, name=name))
    fit.save(path := tmp_path_factory.getbasetemp() / "any.jaxvol")
    loaded = jv.load(path)
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.param_cov.equals(fit.param_cov)
    assert loaded.resid.equals(fit.resid)
    assert loaded.forecast(3).variance.equals(fit.forecast(3).variance)
