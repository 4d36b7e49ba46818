"""``fit.forecast(h, start=)``, against arch and against a forecast from each origin alone."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model

import jaxvol as jv
from tests.support import S, dax

FIGURES = ["mean", "variance", "return_variance", "cumulative_mean", "cumulative_variance"]


@pytest.fixture(scope="module")
def fit():
    return jv.fit(jv.GARCH(), dax())


@pytest.mark.parametrize(
    ("model", "theirs"),
    [
        (jv.GARCH(), {}),
        pytest.param(
            jv.GJR(mean=jv.ARMA(ar=2), dist="t"),
            {"mean": "AR", "lags": 2, "o": 1, "dist": "t"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["GARCH", "AR-GJR-t"],
)
def test_every_origin_equals_archs(model, theirs):
    fitted = jv.fit(model, dax())
    ours = fitted.forecast(10, start="2002-10-05")
    found = arch_model(dax(), **theirs).fix(fitted.params.to_numpy())
    found = found.forecast(horizon=10, start="2002-10-05")
    assert ours.variance.index.equals(found.variance.index)
    assert ours.variance.columns.tolist() == list(range(1, 11))
    assert ours.method == "exact"
    np.testing.assert_allclose(ours.mean, found.mean, atol=1e-12)
    np.testing.assert_allclose(ours.variance, found.residual_variance, rtol=1e-10)
    np.testing.assert_allclose(ours.return_variance, found.variance, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (jv.GARCH(), "auto"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (jv.GARCH(), "historical"),
                (jv.APARCH(), "auto"),
                (jv.EGARCH(dist="t"), "auto"),
                (jv.GARCH(mean=jv.ARMA(in_mean="variance")), "auto"),
            ]
        ),
    ],
    ids=str,
)
def test_a_row_is_the_forecast_from_that_origin_alone(model, method):
    y, options = dax(), {"method": method, "reps": 1000, "seed": 3}
    early = jv.fit(model, y[:-6])
    every, alone = early.update(y[-6:]).forecast(4, start=-7, **options), early.update(y[-6:-3])
    for row, one in [(0, early.forecast(4, **options)), (3, alone.forecast(4, **options))]:
        for name in FIGURES:
            np.testing.assert_allclose(getattr(every, name).iloc[row], getattr(one, name), 1e-9)
        for risk in ("value_at_risk", "expected_shortfall"):
            keywords = {"cumulative": bool(row), "tail": "upper" if row else "lower"}
            ours, theirs = (getattr(x, risk)(0.05, **keywords) for x in (every, one))
            np.testing.assert_allclose(ours.iloc[row], theirs, rtol=1e-9)
    assert every.method == one.method
    np.testing.assert_allclose(every.interval()["upper"].iloc[3], one.interval()["upper"])


def test_each_origin_takes_the_regressors_that_follow_it():
    x = np.random.default_rng(0).uniform(size=503)
    fitted = jv.fit(jv.GARCH(), S[:500], mean_x=x[:500])
    ahead = fitted.forecast(3, start=496, mean_x=x[500:])
    mu, slope = fitted.params[["mu", "mean[x0]"]]
    np.testing.assert_allclose(ahead.mean, [mu + slope * x[t + 1 : t + 4] for t in range(496, 500)])


@pytest.mark.parametrize(
    ("start", "count"),
    [(0, 1197), (-1, 1), (np.int64(1190), 7), ("2004-09", 13), (pd.Timestamp("2004-09-11"), 5)],
)
def test_start_is_a_position_or_a_date(fit, start, count):
    assert fit.forecast(2, start=start).variance.index.equals(dax().index[-count:])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"start": "2005"}, "after the last observation at 2004-09-17"),
        ({"start": 1197}, "limited to 1196"),
        ({"start": "soon"}, "a label like the data's 2004-09-17"),
        ({"start": 0.5}, "must be a position"),
        ({"start": [1, 2]}, "must be a position"),
        ({"start": 5, "shocks": [1.0]}, "no effect with shocks"),
    ],
)
def test_bad_input(fit, keywords, message):
    with pytest.raises(jv.InputError, match=message):
        fit.forecast(**keywords)


def test_it_is_saved_and_shown(fit, tmp_path):
    ahead = fit.forecast(5, start=pd.Timestamp("2004-01-01"))
    ahead.save(tmp_path / "ahead")
    assert jv.load(tmp_path / "ahead").to_frame().equals(ahead.to_frame())
    assert "2004-01-02" in str(ahead)
    branch = ahead.plot(every=100).axes[0].lines[2].get_ydata()
    np.testing.assert_allclose(branch, ahead.volatility.iloc[100])
