import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxvol as jv
from tests.multivariate import plain
from tests.multivariate.plain import MARGIN, dcc_sample, log_sample

Y, MODEL, W = dcc_sample(), jv.DCC(MARGIN), np.array([0.5, -0.2, 0.7])
WINDOWS = {"window": 1150, "refit_every": 20}


@cache
def rolled(horizon=1):
    paths = {"horizon": horizon, "reps": 1000} if horizon > 1 else {}
    return jv.rolling(MODEL, Y, **WINDOWS, **paths)


def test_each_forecast_is_the_recursion_along_its_own_window():
    result = rolled()
    assert result.params.index.equals(Y.index[1150::20])
    assert (result.source == "own fit").all()
    np.testing.assert_allclose(result.params.iloc[0], jv.fit(MODEL, Y[:1150]).params, atol=1e-5)
    expected = []
    for number, params in enumerate(result.params.to_numpy()):
        y = Y.to_numpy()[20 * number : 1170 + 20 * number]
        sigma = plain.margin_sigma(y, params[:9])
        target = plain.correlations((y / sigma)[:1150], *params[-2:])[1]
        matrices = plain.correlations(y / sigma, *params[-2:], target=target)[0]
        expected += list((matrices * sigma[:, None] * sigma[..., None])[1150:])
    np.testing.assert_allclose(result.covariance, np.concatenate(expected), rtol=1e-9)

    ahead = jv.fit(MODEL, Y[40:1190]).update(Y).forecast()
    np.testing.assert_allclose(result.forecast().covariance, ahead.covariance, rtol=1e-4)

    portfolio, spread = result.portfolio(W), np.sqrt(np.array(expected) @ W @ W)
    assert isinstance(portfolio, jv.Rolling)
    np.testing.assert_allclose(portfolio.actual, Y[1150:] @ W)
    for tail in ("lower", "upper"):
        np.testing.assert_allclose(
            portfolio.value_at_risk(0.05, tail=tail), norm.isf(0.05) * spread
        )
        shortfall = norm.expect(lb=norm.isf(0.05), conditional=True) * spread
        np.testing.assert_allclose(portfolio.expected_shortfall(0.05, tail=tail), shortfall)


@pytest.mark.parametrize("options", [{}, {"growing": True, "horizon": 3, "reps": 1000}])
def test_changing_the_future_changes_no_earlier_forecast(options):
    changed = Y.copy()
    changed.iloc[1175:] = 3 * changed.iloc[1175:].to_numpy()[:, ::-1]
    first, second = (jv.rolling(MODEL, y, **WINDOWS, **options) for y in (Y, changed))
    # The forecast for this date is the last that was made before the change.
    last = Y.index[1174 + first.horizon]
    assert first.params[:2].equals(second.params[:2])
    assert first.covariance[:last].equals(second.covariance[:last])
    assert (first.variance[last:][1:] != second.variance[last:][1:]).all(axis=None)
    assert first.params["rho[A,C]"].iloc[2] != second.params["rho[A,C]"].iloc[2]
    risks = (x.portfolio(W).value_at_risk(0.05, method="historical") for x in (first, second))
    pd.testing.assert_series_equal(*(x[:last] for x in risks), check_exact=True)


def check_against_fit(model, y, w, horizon, **options):
    """Compare the last forecast, and that past the end, with those of the last window's fit."""
    start, cut = len(y) - 1170, len(y) - 10
    data = {name: x for name, x in options.items() if name.endswith("_x")}
    y, paths = y[start:], {"reps": 1000, "seed": 3}
    result = jv.rolling(model, y, window=1150, refit_every=10, horizon=horizon, **paths, **options)
    fit = jv.fit(model, y[10 : cut - start], **options)
    np.testing.assert_allclose(result.params.iloc[-1], fit.params, atol=1e-4)
    ahead = fit.update(y[:-horizon], **data).forecast(horizon, **paths, **data)
    close = {"rtol": 1e-4, "atol": 1e-5}
    np.testing.assert_allclose(result.mean.iloc[-1], ahead.mean.loc[horizon], **close)
    for step in (1, horizon):
        found = result.step(step).covariance.loc[y.index[step - horizon - 1]]
        np.testing.assert_allclose(found, ahead.covariance.loc[step], **close)
    ours, theirs = result.portfolio(w), ahead.portfolio(w)
    for name in ("variance", "cumulative_mean", "cumulative_variance"):
        np.testing.assert_allclose(
            getattr(ours, name).iloc[-1], getattr(theirs, name)[horizon], **close
        )
    for kind in ({}, {"cumulative": True, "tail": "upper"}):
        found, expected = (x.expected_shortfall(0.05, **kind) for x in (ours, theirs))
        np.testing.assert_allclose(found.iloc[-1], expected[horizon], **close)
    for weights in (w, -np.eye(len(w))[0]):
        found = result.step(1).portfolio(weights).value_at_risk(0.05).iloc[-horizon]
        np.testing.assert_allclose(found, ahead.value_at_risk(0.05, weights=weights)[1], **close)
    if not data:
        # A refit is due after the last date.
        past_the_end = jv.fit(model, y[20:]).forecast(horizon, **paths)
        np.testing.assert_allclose(result.forecast().covariance, past_the_end.covariance, **close)


@pytest.mark.slow
def test_many_steps_are_those_of_the_windows_own_fit():
    check_against_fit(jv.DCC(MARGIN, corrected=True), Y, W, 3)


WAVE = pd.Series(np.cos(np.arange(2000)), log_sample().index, name="wave")
UNLIKE = [
    jv.GARCH(mean=jv.ARMA(ar=1), dist="t"),
    jv.GARCH(mean=jv.ARMA(in_mean="variance")),
    MARGIN,
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jv.CCC(UNLIKE), {}),
        (jv.MultiLogGARCH(), {}),
        (jv.DCC(jv.MultiLogARCH(1, 1, [5], mean=jv.ARMA(ar=1))), {"variance_x": WAVE}),
    ],
    ids=["unlike margins", "log-GARCH", "log-ARCH"],
)
def test_every_kind_of_model_forecasts_as_its_fit_does(model, options):
    y = Y if isinstance(model, jv.CCC) else log_sample().copy()
    if isinstance(model, jv.MultiLogGARCH):
        y.iloc[[1500, -5], 0] = 0.0
    check_against_fit(model, y, W[: y.shape[1]], 3, **options)


@pytest.mark.slow
def test_the_compiled_paths_of_a_large_job_are_the_same(monkeypatch):
    expected = rolled(3).covariance
    monkeypatch.setattr("jaxvol.studies.joint_rolling.window_filter._STEPS_TO_COMPILE", 0)
    found = jv.rolling(MODEL, Y, **WINDOWS, horizon=3, reps=1000).covariance
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_dated_weights_meet_each_dates_own_returns():
    result = rolled(3)
    weights = pd.DataFrame({"C": np.linspace(-1, 1, len(Y)) ** 9, "A": 0.5}, Y.index)
    portfolio = result.portfolio(weights)
    returns = (Y * weights).sum(axis=1)
    np.testing.assert_allclose(portfolio.cumulative_actual, returns.rolling(3).sum()[1152:])
    terms = [
        w @ result.step(step).covariance.loc[date].loc[w.index, w.index] @ w
        for step, (date, w) in enumerate(weights[-3:].iterrows(), 1)
    ]
    assert portfolio.cumulative_variance.iloc[-1] == pytest.approx(sum(terms))
    for bad, message in [
        (weights.drop(Y.index[1151]), r"weights\['C'\] is missing or infinite at 2019-05-31"),
        (weights.assign(D=1.0), "no series 'D'"),
        (weights * 0, "all zero at 2019-05-30"),
        (np.ones((50, 2)), "2 columns"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            result.portfolio(bad)


def test_a_window_that_cannot_be_fitted_takes_the_last_certified_estimates():
    y = Y[:950].copy()
    y.iloc[300:600, 2] = y.iloc[300:600, 0]
    with pytest.warns(jv.ConvergenceWarning, match="1 failed: bad input.*300 of 650 dates"):
        result = jv.rolling(jv.CCC(MARGIN), y, window=300, refit_every=300)
    assert result.source.tolist() == ["own fit"] * 300 + ["carried"] * 300 + ["own fit"] * 50
    sigma = plain.margin_sigma(y[300:900], result.params.iloc[0, :9])
    np.testing.assert_allclose(result.volatility[300:600], sigma[300:])
    assert result.portfolio(W).source.equals(result.source)
    assert "300 of 650" in " ".join(result.summary().notes)
    figure = result.plot()
    assert "300 carried" in figure.get_suptitle()
    plt.close(figure)


def test_it_is_saved_pickled_resumed_and_split_without_change(tmp_path):
    result, paths = rolled(3), {"horizon": 3, "reps": 1000, "checkpoint": tmp_path / "run"}
    result.save(tmp_path / "table")
    result.portfolio(W).save(tmp_path / "portfolio")
    with ThreadPoolExecutor(2) as executor:
        split = jv.rolling(MODEL, Y, **WINDOWS, **paths, executor=executor, chunk_size=2)
    resumed = jv.rolling(MODEL, Y, **WINDOWS, **paths)
    for other in (
        jv.load(tmp_path / "table", MODEL),
        pickle.loads(pickle.dumps(result)),
        split,
        resumed,
    ):
        pd.testing.assert_frame_equal(other.covariance, result.covariance, rtol=1e-6)
    expected = result.portfolio(W).to_frame(0.05, cumulative=True)
    assert jv.load(tmp_path / "portfolio").to_frame(0.05, cumulative=True).equals(expected)
    with pytest.raises(jv.InputError, match="seed"):
        jv.rolling(MODEL, Y, **WINDOWS, **paths, seed=1)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y.mask(Y.iloc[5, 2] == Y), {}, r"y\['C'\] is missing \(NaN\) at 2015-01-08"),
        (Y, {"window": 1199, "horizon": 2}, "leaves none of the 1,200 rows"),
        (Y, {"window": 5, "refit_every": 500}, "No window of 5 rows"),
        (Y["A"], {}, "at least two series"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises(jv.InputError, match=message):
        jv.rolling(MODEL, y, **(WINDOWS | options))


def test_a_long_table_may_not_lack_a_row_and_serves_update_too():
    long = Y.rename_axis("date").reset_index().melt("date", var_name="name")
    with pytest.raises(jv.InputError, match="is missing"):
        jv.rolling(MODEL, long.drop(1170), id="name", **WINDOWS)
    fit = jv.fit(MODEL, Y[:1150])
    assert fit.update(long, id="name").resid.equals(fit.update(Y).resid)


def test_a_series_that_ends_early_ends_the_study_with_a_warning():
    y = Y.copy()
    y.iloc[1190:, 2] = np.nan
    with pytest.warns(jv.DataWarning, match="the 10 later rows"):
        result = jv.rolling(MODEL, y, **WINDOWS)
    with pytest.raises(jv.InputError, match="no common origin"):
        result.forecast()


def test_a_name_has_one_weight():
    with pytest.raises(jv.InputError, match="2 times"):
        rolled().portfolio(pd.Series([1, 2], Y.columns[[0, 0]]))


@pytest.mark.slow
def test_steps_past_the_data_need_regressors_that_are_not_known():
    x = np.arange(len(Y)) % 5 / 5
    result = jv.rolling(jv.CCC(MARGIN), Y, **WINDOWS, horizon=2, reps=100, variance_x=x)
    last = result.portfolio(W).by_origin(variance_x=0.5)["variance"].tail(3)
    assert last.isna().to_numpy().tolist() == [[False, False], [False, True], [False, False]]
