"""Mistakes that people make get a warning or an error that names the cause."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from tests.support import S, dax

MODEL = jv.GARCH()


@pytest.fixture(scope="module")
def fit():
    return jv.fit(MODEL, dax()[:1100])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda fit: fit.update(dax()[1100:] / 100), "new_data may have other units"),
        (lambda fit: fit.update(dax()[1100:] * 100), "new_data may have other units"),
        (lambda fit: jv.backtest(S / 100, np.full(len(S), 2.3), 0.01), "other units"),
        (lambda fit: jv.backtest(S, np.full(len(S), 0.023), 0.01), "other units"),
        (lambda fit: jv.fit(MODEL, 1 + dax() / 100), "or their ratios"),
        (lambda fit: fit.conf_int(0.95), "5% interval. For 95%, pass 0.05"),
        (lambda fit: fit.forecast().interval(0.9), "10% interval"),
    ],
)
def test_a_likely_mistake_is_warned_of(fit, mistake, words):
    with pytest.warns(jv.DataWarning, match=words):
        mistake(fit)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda fit: jv.GARCH(mean="AR"), r"mean=jaxvol.ARMA\(ar=1\)"),
        (lambda fit: jv.GARCH(dax()), r"got data \(Series\)\.$"),
        (lambda fit: jv.simulate(MODEL, fit, 9, seed=0), "got a Fit, whose model and params"),
        (lambda fit: jv.rolling(fit, S, window=999), "got a Fit, whose model.* attributes.$"),
        (lambda fit: jv.fit("garch", S), "got 'garch'.$"),
        (lambda fit: jv.bootstrap(fit), "seed is required"),
        (lambda fit: jv.rolling(MODEL, S, window=1998).summary(0.99), "level"),
    ],
)
def test_a_wrong_argument_is_named_in_one_line(fit, mistake, words):
    with pytest.raises(jv.InputError, match=words) as caught:
        mistake(fit)
    assert "\n" not in str(caught.value)


def test_a_model_points_to_the_function():
    with pytest.raises(AttributeError, match=r"Call jaxvol\.fit"):
        MODEL.fit(S)


def test_the_risk_of_several_series_needs_their_weights():
    ahead = jv.fit(jv.CCC(MODEL), {"a": S[:1000], "b": S[1000:]}).forecast()
    with pytest.raises(jv.InputError, match="weights is required"):
        ahead.value_at_risk()
    with pytest.raises(jv.InputError, match="no series 'A'"):
        ahead.portfolio({"A": 1})


def test_a_constraint_is_read_anew_when_an_inner_jit_holds_another_array():
    for limit in (0.02, 0.05):
        cap = jax.jit(lambda p, limit=np.array([limit]): limit - p["alpha[1]"])  # noqa: B008
        assert jv.fit(jv.ARCH(), S, constraints=cap).params["alpha[1]"] == pytest.approx(limit)


def test_a_forecast_has_dates_whatever_the_unit_of_the_index():
    index = pd.DatetimeIndex(pd.date_range("2000-01-07", periods=len(S), freq="7D").to_list())
    ahead = jv.fit(MODEL, pd.Series(S, index.as_unit("s"))).forecast()
    assert ahead.dates[0] == index[-1] + pd.Timedelta(days=7)
